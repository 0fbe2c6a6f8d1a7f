//! A set of tables, by which an adapter tells whether a cached result may lack its user's own write.

use std::{fmt, ops::BitOr, str::FromStr};

/// A number of 256 bits. A table's bit is the CRC-32 of its name, without the schema and with ASCII letters in lower
/// case, modulo 256. Tables that share a bit only cost each other hits.
///
/// Its bytes are big-endian, and its text is hexadecimal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TableSet(pub [u8; 32]);

impl TableSet {
    pub const NONE: TableSet = TableSet([0; 32]);
    pub const ALL: TableSet = TableSet([0xff; 32]);

    pub fn of(table_name: &str) -> TableSet {
        let (bit, mut set) = (crc32fast::hash(table_name.to_ascii_lowercase().as_bytes()) as u8, TableSet::NONE);
        set.0[31 - usize::from(bit / 8)] = 1 << (bit % 8);
        set
    }

    pub fn intersects(&self, other: &TableSet) -> bool {
        self.0.iter().zip(other.0).any(|(a, b)| a & b != 0)
    }
}

impl BitOr for TableSet {
    type Output = TableSet;

    fn bitor(self, other: TableSet) -> TableSet {
        TableSet(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

impl fmt::Display for TableSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl FromStr for TableSet {
    type Err = ();

    /// Leading zeros may be left out.
    fn from_str(text: &str) -> Result<TableSet, ()> {
        let mut set = TableSet::NONE;
        for (at, digit) in text.chars().rev().enumerate() {
            let byte = 31usize.checked_sub(at / 2).ok_or(())?;
            set.0[byte] |= (digit.to_digit(16).ok_or(())? as u8) << (4 * (at % 2));
        }
        if text.is_empty() { Err(()) } else { Ok(set) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bit_and_text_are_those_that_the_clients_compute() {
        // In Python: f"{1 << zlib.crc32(b'product') % 256:x}"
        let text = "20000000000000000000000000000000000000000000";
        assert_eq!(text.parse(), Ok(TableSet::of("Product")));
        assert_eq!(TableSet::of("product").to_string(), format!("{text:0>64}"));
        assert!(["", "g", &"1".repeat(65)].iter().all(|text| text.parse::<TableSet>().is_err()));
    }
}
