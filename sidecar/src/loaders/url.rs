//! From a key to its URL at the origin.

use fenceline_config::{Origin, UrlPart};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::{LoadFailure, LoadFailureKind};

const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_SEGMENT.remove(b'/');

/// `rest` is the key without its namespace's prefix.
pub fn render(origin: &Origin, key: &[u8], rest: &[u8]) -> Result<String, LoadFailure> {
    let mut target = String::new();
    for part in &origin.target {
        let (text, escaped) = match part {
            UrlPart::Text(text) => {
                target.push_str(text);
                continue;
            }
            UrlPart::Key => (key, IN_SEGMENT),
            UrlPart::Rest => (rest, IN_SEGMENT),
            UrlPart::Path => (rest, IN_PATH),
        };
        if !target.contains('?') && could_traverse(text) {
            let message =
                "the key has an empty, `.` or `..` segment or a NUL, so it could name another path at the origin";
            return Err(LoadFailure::new(LoadFailureKind::BadKey, message));
        }
        target.extend(percent_encode(text, escaped));
    }
    Ok(format!("{}{target}", origin.server))
}

/// Escaping is not enough: servers decode a path before they resolve its dots, proxies in front of them
/// decode it once more, and some take `\` for `/` or drop what follows a `;`.
fn could_traverse(text: &[u8]) -> bool {
    let decoded: Vec<u8> = percent_decode(text).collect();
    let is_dots = |segment: &[u8]| matches!(segment.split(|&byte| byte == b';').next(), Some(b"" | b"." | b".."));
    decoded.contains(&0) || decoded.split(|byte| b"/\\".contains(byte)).any(is_dots)
}

#[cfg(test)]
mod tests {
    use fenceline_config::{Config, ParseContext};
    use proptest::prelude::*;

    use super::*;

    fn url(template: &str, rest: &[u8]) -> Option<String> {
        let config = format!("[[namespace]]\nprefix = 'b:'\norigin = '{template}'");
        let origin = Config::parse(&config, ParseContext::EMPTY).unwrap().namespaces.remove(0).origin.unwrap();
        render(&origin, &[b"b:", rest].concat(), rest).ok()
    }

    #[test]
    fn each_placeholder_escapes_what_could_mean_something_else() {
        let key = "a/größe?x=1#@ %".as_bytes();
        assert_eq!(url("http://h/b/{path}", key).unwrap(), "http://h/b/a/gr%C3%B6%C3%9Fe%3Fx%3D1%23%40%20%25");
        assert_eq!(url("http://h/b/{rest}/head", b"a/b").unwrap(), "http://h/b/a%2Fb/head");
        assert_eq!(url("https://h:1/?k={key}", b"../a&b").unwrap(), "https://h:1/?k=b%3A..%2Fa%26b");
    }

    #[test]
    fn key_that_could_leave_the_path_is_refused() {
        for rest in
            ["..", ".", "", "a/../../admin", "/other.example", "a//b", "a/", "..\\x", "%2e%2e/x", "..;/x", "a\0"]
        {
            assert_eq!(url("http://h/b/{path}", rest.as_bytes()), None, "{rest}");
            assert_eq!(url("http://h/b/{rest}", rest.as_bytes()), None, "{rest}");
        }
    }

    proptest! {
        #[test]
        fn no_key_changes_the_host_or_leaves_the_path(rest in r"([./\\@:?#%;a \r\n]|%2e|%2f|\.\.){0,8}") {
            if let Some(url) = url("http://h/b/{path}", rest.as_bytes()) {
                let uri: ureq::http::Uri = url.parse().unwrap();
                prop_assert_eq!((uri.authority().unwrap().as_str(), uri.query()), ("h", None));
                let path = percent_decode(uri.path().as_bytes()).decode_utf8().unwrap();
                prop_assert_eq!(&path, &format!("/b/{rest}"));
                prop_assert!(path.split(['/', '\\']).all(|segment| segment != ".."));
            }
        }
    }
}
