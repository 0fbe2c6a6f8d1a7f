//! Reads the Avro types that a bus record has. Every sidecar reads every invalidation, and the Avro library, which looks
//! the schema up for each field, took nearly a third of that time.

pub struct Datum<'a>(pub &'a [u8]);

pub type Read<T> = Result<T, &'static str>;

const CUT: &str = "it ends too early";

impl<'a> Datum<'a> {
    #[inline]
    pub fn long(&mut self) -> Read<i64> {
        let mut zigzag = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.0.split_off_first().ok_or(CUT)?;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err("a number is too long")
    }

    pub fn int(&mut self) -> Read<i32> {
        self.long()?.try_into().map_err(|_| "a number is too large")
    }

    /// A union of null and long.
    #[inline]
    pub fn optional_long(&mut self) -> Read<Option<i64>> {
        match self.long()? {
            0 => Ok(None),
            1 => self.long().map(Some),
            _ => Err("a union has no such branch"),
        }
    }

    #[inline]
    pub fn bytes(&mut self) -> Read<&'a [u8]> {
        let length = self.long()?.try_into().map_err(|_| "a length is negative")?;
        self.0.split_off(..length).ok_or(CUT)
    }

    pub fn string(&mut self) -> Read<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| "a string is not UTF-8")
    }

    /// Each item takes three bytes at least, so a wrong count sets little aside.
    pub fn array<T>(&mut self, item: impl Fn(&mut Self) -> Read<T>) -> Read<Vec<T>> {
        let mut items = Vec::new();
        loop {
            let count = self.long()?;
            match count {
                0 => return Ok(items),
                // The block's size follows a negative count.
                ..0 => _ = self.long()?,
                _ => {}
            }
            let count =
                usize::try_from(count.unsigned_abs()).ok().filter(|&count| count <= self.0.len() / 3).ok_or(CUT)?;
            items.reserve(count);
            for _ in 0..count {
                items.push(item(self)?);
            }
        }
    }
}
