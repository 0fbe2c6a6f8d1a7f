//! A reader of Avro's binary primitives, for callers that know the schema.
//!
//! Bus records are written with `apache-avro`, but not read with it. Every sidecar reads every invalidation, and the
//! library, which looks up the schema for each field, took nearly a third of that time. This reader also borrows from
//! its input and checks every length against what is left, so a hostile length cannot make it allocate much.

/// Why the input is not valid.
pub type Malformed = &'static str;

const TRUNCATED: Malformed = "it ends too early";

/// A cursor in an Avro datum.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Reader(bytes)
    }

    /// The bytes that have not been read.
    #[inline]
    pub fn remaining(&self) -> &'a [u8] {
        self.0
    }

    /// Reads a `long`. An `int`, an enum's index, a union's branch and a block's count are encoded in the same way.
    #[inline]
    pub fn long(&mut self) -> Result<i64, Malformed> {
        let mut zigzag = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.0.split_off_first().ok_or(TRUNCATED)?;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err("a number is too long")
    }

    pub fn int(&mut self) -> Result<i32, Malformed> {
        self.long()?.try_into().map_err(|_| "a number is too large")
    }

    /// Reads the union `["null", "long"]`.
    #[inline]
    pub fn optional_long(&mut self) -> Result<Option<i64>, Malformed> {
        match self.long()? {
            0 => Ok(None),
            1 => self.long().map(Some),
            _ => Err("a union has no such branch"),
        }
    }

    /// Reads the next `length` bytes: a `fixed`, a `boolean`, a `float` or a `double`.
    #[inline]
    pub fn fixed(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(TRUNCATED)
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.long()?.try_into().map_err(|_| "a length is negative")?;
        self.fixed(length)
    }

    #[inline]
    pub fn string(&mut self) -> Result<&'a str, Malformed> {
        str::from_utf8(self.bytes()?).map_err(|_| "a string is not UTF-8")
    }

    /// Reads an array whose items each take `MIN_ITEM_BYTES` or more. A count of more items than the input can hold is
    /// refused before any room is reserved for them.
    pub fn array<const MIN_ITEM_BYTES: usize, T>(
        &mut self,
        read_item: impl Fn(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        let mut items = Vec::new();
        loop {
            let count = self.long()?;
            match count {
                0 => return Ok(items),
                // The block's size follows a negative count.
                ..0 => _ = self.long()?,
                _ => {}
            }
            let max_count = self.0.len() / MIN_ITEM_BYTES;
            let count =
                usize::try_from(count.unsigned_abs()).ok().filter(|&count| count <= max_count).ok_or(TRUNCATED)?;
            items.reserve(count);
            for _ in 0..count {
                items.push(read_item(self)?);
            }
        }
    }
}
