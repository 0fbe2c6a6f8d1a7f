//! Tags: the keys that the invalidator gives a tracked table, and that a cached query depends on.
//!
//! Every change of a row invalidates its table's tag, and one tag for each old and new value of its tag columns.
//!
//! ```text
//! fl:t:shop:public.product:           the prefix of all the table's tags
//! fl:t:shop:public.product:*          the table's tag
//! fl:t:shop:public.product:id=7       the tag of a value
//! ```

use std::fmt::Display;

/// The start of every tag.
pub const PREFIX: &str = "fl:t:";
/// The start of the key of every cached result.
pub const RESULT_PREFIX: &str = "fl:q:";

/// What the bus carries in place of a tag: the XXH3 of its text. Tags that share one invalidate each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TagHash(pub u64);

impl TagHash {
    /// `None` if the key is no tag.
    #[inline]
    pub fn of(key: &[u8]) -> Option<TagHash> {
        key.starts_with(PREFIX.as_bytes()).then(|| TagHash(xxhash_rust::xxh3::xxh3_64(key)))
    }
}

/// The start of all tags of a source.
pub fn source_prefix(source: &str) -> String {
    format!("{PREFIX}{}:", escaped(source))
}

/// The start of all tags of a table, which is given as `schema.table`.
pub fn table_prefix(source: &str, table: &str) -> String {
    format!("{}{}:", source_prefix(source), escaped(table))
}

/// The tag that every change of the table invalidates.
pub fn of_table(table_prefix: &str) -> String {
    format!("{table_prefix}*")
}

/// The tag of the rows in which the column has this value: a decimal integer, or a lower-case UUID with dashes.
pub fn of_value(table_prefix: &str, column: &str, value: impl Display) -> String {
    format!("{table_prefix}{}={value}", escaped(column))
}

/// Splits a tag after its table's prefix. `None` if the text does not begin with such a prefix.
#[inline]
pub fn split(tag: &[u8]) -> Option<(&[u8], &[u8])> {
    let (last_colon, _) =
        tag.strip_prefix(PREFIX.as_bytes())?.iter().enumerate().filter(|(_, byte)| **byte == b':').nth(1)?;
    Some(tag.split_at(PREFIX.len() + last_colon + 1))
}

/// The tag of the table that this tag belongs to. `None` if the key is no tag.
pub fn widened(tag: &[u8]) -> Option<Vec<u8>> {
    Some([split(tag)?.0, b"*"].concat())
}

/// The table's name, if this is the tag of a whole table.
pub fn whole_table(tag: &[u8]) -> Option<&str> {
    Some(str::from_utf8(tag).ok()?.strip_prefix(PREFIX)?.strip_suffix(":*")?.split_once(':')?.1)
}

/// Percent-encodes the characters that delimit a tag's parts or a template's columns.
fn escaped(name: &str) -> String {
    name.chars().map(|c| if "%:={}".contains(c) { format!("%{:02X}", c as u32) } else { c.into() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spelling_never_changes_since_snapshots_and_the_tier_hold_it() {
        let prefix = table_prefix("shop", "public.a:b");
        assert_eq!(of_value(&prefix, "x=y", -7), "fl:t:shop:public.a%3Ab:x%3Dy=-7");
        assert_eq!(widened(of_value(&prefix, "id", 7).as_bytes()), Some(of_table(&prefix).into_bytes()));
        assert_eq!([widened(b"fl:t:shop:"), widened(b"ref:1:2:3")], [None, None]);
    }
}
