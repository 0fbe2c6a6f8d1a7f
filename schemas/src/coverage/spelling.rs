//! Which texts a column can print as.
//!
//! The database finds row 1 for `01`, and under some collations `Alice` for `alice`. A change invalidates only the
//! spelling that the invalidator prints, so only that one is covered.

use serde::{Deserialize, Serialize};

/// The form in which the invalidator prints a column's values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Spelling {
    /// The column may print as anything, so no key is sure to match its printed form.
    Unknown,
    Text,
    /// Text after `lower`.
    Lower,
    /// Text that the database compares without case. Its lower-case ASCII form is invalidated too.
    Caseless,
    /// PostgreSQL's `char(n)`, with its padding.
    Padded(u32),
    Integer,
    /// A number with this many decimals, at least one.
    Decimal(u32),
    /// A number with any count of decimals.
    Number,
    Boolean,
    Uuid,
    Hex,
    UuidOrHex,
    Sha256,
    Date,
    Time,
    Timestamp,
}

/// Whether a key is sure to be the one that a change of its row invalidates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Unsure,
    Sure,
}

const UUID: &[u8] = b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";

impl Spelling {
    /// Whether a value's end can be found only from the text that follows it in the template.
    pub fn is_open_ended(self) -> bool {
        matches!(self, Spelling::Unknown | Spelling::Text | Spelling::Lower | Spelling::Caseless | Spelling::Padded(_))
    }

    /// Whether `length` would take this byte for a part of the value before it.
    pub fn runs_into(self, byte: u8) -> bool {
        match self {
            Spelling::Integer | Spelling::Decimal(_) | Spelling::Number | Spelling::Time => byte.is_ascii_digit(),
            Spelling::Hex | Spelling::UuidOrHex => is_hex(&byte),
            _ => false,
        }
    }

    /// Whether the invalidator would print this value exactly so. Only for an open-ended spelling.
    pub fn fit(self, value: &[u8]) -> Fit {
        // MySQL ignores spaces at the end.
        let is_sure = str::from_utf8(value).is_ok_and(|text| match self {
            Spelling::Padded(length) => text.chars().count() == length as usize,
            _ if text.ends_with(' ') => false,
            Spelling::Text => true,
            Spelling::Lower => !text.chars().any(char::is_uppercase),
            Spelling::Caseless => value.iter().all(|byte| (b' '..=b'~').contains(byte) && !byte.is_ascii_uppercase()),
            _ => false,
        });
        if is_sure { Fit::Sure } else { Fit::Unsure }
    }

    /// The length of the value with which `text` begins, for a spelling that is not open-ended.
    pub fn length(self, text: &[u8]) -> Option<usize> {
        match self {
            Spelling::Integer => number(text, |_| Some(0)),
            Spelling::Decimal(scale) => {
                number(text, |rest| Some(fraction(rest)).filter(|&length| length == scale as usize + 1))
            }
            Spelling::Number => number(text, |rest| Some(fraction(rest))),
            Spelling::Boolean => {
                ["true", "false"].iter().find(|word| text.starts_with(word.as_bytes())).map(|word| word.len())
            }
            Spelling::Uuid => form(UUID, text),
            Spelling::Hex => Some(text.iter().take_while(|byte| is_hex(byte)).count()).filter(|length| length % 2 == 0),
            Spelling::UuidOrHex => form(UUID, text).or_else(|| form(&[b'x'; 32], text)),
            Spelling::Sha256 => form(&[b'x'; 64], text),
            // Debezium moves MySQL's years below 100 to other centuries.
            Spelling::Date | Spelling::Timestamp if text.starts_with(b"00") => None,
            Spelling::Date => form(b"9999-99-99", text),
            Spelling::Time => time(b"99:99:99", text),
            Spelling::Timestamp => {
                time(b"9999-99-99T99:99:99", text).filter(|&end| text.get(end) == Some(&b'Z')).map(|end| end + 1)
            }
            Spelling::Unknown | Spelling::Text | Spelling::Lower | Spelling::Caseless | Spelling::Padded(_) => None,
        }
    }
}

fn is_hex(byte: &u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'a'..=b'f')
}

fn digits(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

/// The length of a leading decimal point and its digits, or zero if there is none.
fn fraction(text: &[u8]) -> usize {
    text.strip_prefix(b".").map(digits).filter(|&count| count > 0).map_or(0, |count| count + 1)
}

/// The length of a leading number in canonical form: no leading zeros, and no sign on zero. `decimals` measures what
/// follows the whole part.
fn number(text: &[u8], decimals: impl FnOnce(&[u8]) -> Option<usize>) -> Option<usize> {
    let sign = usize::from(text.starts_with(b"-"));
    let whole = Some(digits(&text[sign..])).filter(|&count| count == 1 || (count > 1 && text[sign] != b'0'))?;
    let end = sign + whole + decimals(&text[sign + whole..])?;
    (sign == 0 || text[1..end].iter().any(|byte| matches!(byte, b'1'..=b'9'))).then_some(end)
}

/// The pattern's length, if `text` begins with a match. In the pattern, `9` is a digit and `x` a lower-case hex digit.
fn form(pattern: &[u8], text: &[u8]) -> Option<usize> {
    let fits = pattern.iter().zip(text.get(..pattern.len())?).all(|(wanted, byte)| match wanted {
        b'9' => byte.is_ascii_digit(),
        b'x' => is_hex(byte),
        _ => wanted == byte,
    });
    fits.then_some(pattern.len())
}

/// Like `form`, followed by an optional fraction of a second that does not end in zero.
fn time(pattern: &[u8], text: &[u8]) -> Option<usize> {
    let end = form(pattern, text)? + fraction(&text[pattern.len()..]);
    (end == pattern.len() || text[end - 1] != b'0').then_some(end)
}

#[cfg(test)]
mod tests {
    use super::{Spelling::*, *};

    #[test]
    fn only_the_printed_form_of_a_value_is_taken() {
        let uuid = "0a1b2c3d-0000-4000-8000-00000000abcd";
        for (spelling, printed, others) in [
            (
                Integer,
                &["0", "7", "-12", "18446744073709551615"][..],
                &["", "01", "-0", "+1", "1.0", " 1", "1e3", "-"][..],
            ),
            (Decimal(2), &["0.00", "-0.05", "12.50"], &["12.5", "12", "12.500", "-0.00", ".50", "012.50"]),
            (Number, &["7", "1.5", "1.50"], &["7.", "07", "-0.0"]),
            (Boolean, &["true", "false"], &["True", "1", "t"]),
            (Uuid, &[uuid], &[&uuid.to_uppercase(), &uuid.replace('-', ""), &uuid[1..]]),
            (UuidOrHex, &[uuid, &uuid.replace('-', "")], &["00ff"]),
            (Hex, &["", "00ff10"], &["00FF", "fff"]),
            (Date, &["2026-03-04"], &["2026-3-4", "20260304", "0050-01-01"]),
            (Time, &["05:06:07", "05:06:10", "05:06:07.000089"], &["5:06:07", "05:06", "05:06:07.50"]),
            (Timestamp, &["2026-03-04T05:06:07.5Z"], &["2026-03-04 05:06:07", "2026-03-04T05:06:07+00:00"]),
            (Text, &["", "Größe/a b"], &["main "]),
            (Lower, &["größe"], &["Größe", "Émile"]),
            (Caseless, &["alice b."], &["Alice", "josé", "a\tb"]),
            (Padded(3), &["äb ", "abc"], &["ab", "ab  "]),
            (Unknown, &[], &["", "1"]),
        ] {
            let takes = |text: &str| match spelling.is_open_ended() {
                true => spelling.fit(text.as_bytes()) == Fit::Sure,
                false => spelling.length(text.as_bytes()) == Some(text.len()),
            };
            printed.iter().for_each(|text| assert!(takes(text), "{spelling:?} refuses {text:?}"));
            others.iter().for_each(|text| assert!(!takes(text), "{spelling:?} takes {text:?}"));
        }
    }
}
