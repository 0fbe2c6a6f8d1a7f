//! The header `Fenceline-Depends`, of a client's PUT and of an origin's answer.

use percent_encoding::percent_decode;

pub const HEADER: &str = "Fenceline-Depends";
/// The header's syntax, for error messages.
pub const SYNTAX: &str = "keys separated by commas, with each comma, space and `%` in a key percent-encoded";

/// Parses the header, which like any list in HTTP may span several lines. `None` if any key is malformed, since a
/// misread key would never be invalidated.
pub fn parse<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Option<Vec<Vec<u8>>> {
    let items = lines.flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
    let keys = items.filter(|item| !item.is_empty()).map(|item| {
        let is_escape = |rest: &[u8]| rest.get(..2).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
        let is_whole =
            !item.iter().any(u8::is_ascii_whitespace) && item.split(|&byte| byte == b'%').skip(1).all(is_escape);
        is_whole.then(|| percent_decode(item).collect())
    });
    keys.collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn keys_are_read_exactly_or_not_at_all() {
        let parse = |lines: &[&str]| super::parse(lines.iter().map(|line| line.as_bytes()));
        let expected = [&b"ref:1/main"[..], b"a, b", b"\xff%"].map(Vec::from);
        assert_eq!(parse(&["ref:1/main,a%2C%20b , ", "%FF%25"]), Some(expected.into()));
        assert_eq!([parse(&["a b"]), parse(&["100%"]), parse(&[""])], [None, None, Some(Vec::new())]);
    }
}
