//! Splits a JSON object into its members, 64 bytes at a time.
//!
//! Most of a change is its `source` block and its schema, which are seldom needed. A general parser
//! spends three quarters of the invalidator's time on stepping over them. This one finds the quotes and
//! brackets with vector compares and does not look inside nested values, so it does not validate them:
//! whoever uses a member checks it.

use wide::u8x16;

const BLOCK: usize = 64;

/// One bit for each byte of a block, by the kind of byte.
#[derive(Default)]
struct Bitmasks {
    quotes: u64,
    backslashes: u64,
    opening: u64,
    closing: u64,
    separators: u64,
}

#[inline]
fn masks(block: &[u8; BLOCK]) -> Bitmasks {
    let mut masks = Bitmasks::default();
    for (index, &bytes) in block.as_chunks::<16>().0.iter().enumerate() {
        let bytes = u8x16::new(bytes);
        // `[` and `]` differ from `{` and `}` in this bit alone.
        let folded = bytes | u8x16::splat(0x20);
        let is = |bytes: u8x16, wanted: u8| bytes.simd_eq(u8x16::splat(wanted));
        let bits = |found: u8x16| u64::from(found.to_bitmask()) << (16 * index);
        masks.quotes |= bits(is(bytes, b'"'));
        masks.backslashes |= bits(is(bytes, b'\\'));
        masks.opening |= bits(is(folded, b'{'));
        masks.closing |= bits(is(folded, b'}'));
        masks.separators |= bits(is(bytes, b':') | is(bytes, b','));
    }
    masks
}

/// Whether the next block starts inside a string, and with an escaped byte.
#[derive(Default)]
struct StringState {
    first_is_escaped: bool,
    open: bool,
}

impl StringState {
    /// The bytes of the block that lie inside a string.
    #[inline]
    fn inside(&mut self, masks: &Bitmasks) -> u64 {
        let mut escaped = u64::from(std::mem::take(&mut self.first_is_escaped));
        let mut backslashes = masks.backslashes & !escaped;
        while backslashes != 0 {
            let backslash = backslashes & backslashes.wrapping_neg();
            escaped |= backslash << 1;
            self.first_is_escaped = backslash >> 63 == 1;
            backslashes &= !(backslash | backslash << 1);
        }
        // Each bit becomes the parity of the quotes up to it.
        let parity = [1, 2, 4, 8, 16, 32].into_iter().fold(masks.quotes & !escaped, |bits, shift| bits ^ bits << shift);
        let inside = if self.open { !parity } else { parity };
        self.open = inside >> 63 == 1;
        inside
    }
}

/// Calls `visit` with the text of every name and value. Returns `None` unless `text` is one object and `visit` accepts
/// all its members.
pub fn split<'a>(text: &'a str, mut visit: impl FnMut(&'a str, &'a str) -> Option<()>) -> Option<()> {
    let text = text.trim_ascii();
    let bytes = text.as_bytes();
    if bytes.first() != Some(&b'{') || bytes.last() != Some(&b'}') {
        return None;
    }
    let (whole, rest) = bytes.as_chunks::<BLOCK>();
    let mut last = [b' '; BLOCK];
    last[..rest.len()].copy_from_slice(rest);
    let (mut strings, mut depth, mut start, mut colon) = (StringState::default(), 0_usize, 1, None);
    for (number, block) in whole.iter().chain([&last]).enumerate() {
        let masks = masks(block);
        let mut ahead = !strings.inside(&masks);
        loop {
            let wanted = (masks.opening | masks.closing | if depth == 1 { masks.separators } else { 0 }) & ahead;
            if wanted == 0 {
                break;
            }
            let bit = wanted & wanted.wrapping_neg();
            ahead &= !(bit | (bit - 1));
            let at = number * BLOCK + bit.trailing_zeros() as usize;
            match (bytes[at], depth, colon) {
                (b'{' | b'[', ..) => depth += 1,
                (b'}' | b']', 2.., _) => depth -= 1,
                (b':', _, None) => colon = Some(at),
                (end @ (b',' | b'}'), _, Some(middle)) => {
                    visit(text[start..middle].trim_ascii(), text[middle + 1..at].trim_ascii())?;
                    if end == b'}' {
                        return (at + 1 == bytes.len()).then_some(());
                    }
                    (start, colon) = (at + 1, None);
                }
                _ => return text[1..].trim_ascii().eq("}").then_some(()),
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Map, Value};

    use super::*;

    fn parse(text: &str) -> Option<Map<String, Value>> {
        let mut members = Map::new();
        split(text, |name, value| {
            members.insert(serde_json::from_str(name).ok()?, serde_json::from_str(value).ok()?);
            Some(())
        })?;
        Some(members)
    }

    fn objects() -> impl Strategy<Value = Value> {
        let text = r#"[\\"{}\[\]:, aé\n]{0,70}"#;
        let object = move |values: BoxedStrategy<Value>| {
            prop::collection::btree_map(text, values, 0..5)
                .prop_map(|members| Value::Object(members.into_iter().collect()))
        };
        let leaf = prop_oneof![Just(Value::Null), any::<i64>().prop_map(Value::from), text.prop_map(Value::from)];
        object(
            leaf.prop_recursive(3, 20, 4, move |inner| {
                prop_oneof![prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from), object(inner)]
            })
            .boxed(),
        )
    }

    proptest! {
        #[test]
        fn split_agrees_with_a_general_parser(object in objects(), pretty: bool, at: prop::sample::Index, byte in prop::sample::select(&b"\\\"{}[]:, a"[..])) {
            let mut text = if pretty { format!(" {object:#}\n") } else { object.to_string() }.into_bytes();
            prop_assert_eq!(parse(std::str::from_utf8(&text).unwrap()).map(Value::Object), Some(object));
            let at = at.index(text.len());
            text[at] = byte;
            if let Ok(damaged) = std::str::from_utf8(&text) {
                prop_assert_eq!(parse(damaged), serde_json::from_str(damaged).ok());
            }
        }
    }
}
