//! Turns the bytes of a file that a person wrote into text, and explains damage that editors and pasting leave in it.

use std::{borrow::Cow, path::Path};

use crate::fault::Fault;

/// Decodes UTF-8, or the encoding that a byte-order mark announces.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, Fault> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if is_malformed {
        let line = text.find(char::REPLACEMENT_CHARACTER).map(|offset| line_of(&text, offset));
        return Err(Fault::new(line, format!("this is not {} text", encoding.name()), "save the file as UTF-8"));
    }
    Ok(text)
}

/// Reads the configuration, or another text file that a user names. A blank file is refused.
pub fn read_text(path: &Path) -> Result<String, Fault> {
    let unreadable =
        |error| Fault::new(None, format!("cannot be read: {error}"), "give --config the path of a TOML file");
    let bytes = std::fs::read(path).map_err(unreadable)?;
    let text = decode_text(&bytes)?;
    // A failed export leaves an empty file. As a configuration it would have no source, so nothing would be fenced.
    if text.trim().is_empty() {
        return Err(Fault::new(None, "the file is empty", "fill it in, or leave out --config for the defaults"));
    }
    Ok(text.into_owned())
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub(crate) fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// For text that a parser has refused: names the cause, if it lies in how the file was saved. The parser's own message
/// would point at a character that the user cannot see.
pub fn file_format_fault(text: &str) -> Option<Fault> {
    let (offset, problem, cure) = if let Some(offset) = text.find('\0') {
        (offset, "this holds NUL bytes, as UTF-16 without a byte-order mark does", "save the file as UTF-8")
    } else {
        let (offset, _) = text.match_indices('\r').find(|(offset, _)| !text[offset + 1..].starts_with('\n'))?;
        (offset, "a carriage return (CR) stands without a line feed", "save the file with LF or CRLF line ends")
    };
    Some(Fault::new(Some(line_of(text, offset)), problem, cure))
}

/// For a line of TOML that does not parse: names the cause, if it was pasted in from a web page or a chat.
pub(crate) fn paste_fault(text: &str, line: usize) -> Option<Fault> {
    let content = text.lines().nth(line - 1)?;
    let is_invisible =
        |c: char| (c.is_whitespace() && !c.is_ascii()) || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}');
    let (problem, cure) = if ["```", "~~~"].iter().any(|fence| content.trim_start().starts_with(fence)) {
        ("this is a Markdown fence, not TOML".to_owned(), "remove the line, and any text outside the fences")
    } else {
        let found = content.chars().find(|&c| is_invisible(c))?;
        let name = if matches!(found, '\u{a0}' | '\u{202f}') { "a no-break space" } else { "an invisible character" };
        (
            format!("this line holds {name} (U+{:04X})", u32::from(found)),
            "replace each with an ordinary space, also between quotes",
        )
    };
    Some(Fault::new(Some(line), problem, cure))
}
