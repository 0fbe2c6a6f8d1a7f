//! Redis's patterns, on bytes: `*`, `?`, `[a-z]`, `[^a]`, and `\` to escape.

/// Whether the pattern matches the whole text.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Backtracking to the last `*` is enough, so this is never exponential.
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((rest, text)));
        } else if pattern.is_empty() && text.is_empty() {
            return true;
        } else if let Some(rest) = text.first().and_then(|&byte| match_one(pattern, byte)) {
            (pattern, text) = (rest, &text[1..]);
        } else if let Some((after_star, [_, later @ ..])) = retry {
            (pattern, text, retry) = (after_star, later, Some((after_star, later)));
        } else {
            return false;
        }
    }
}

/// A pattern that matches only this text.
pub fn escape(text: &[u8]) -> Vec<u8> {
    text.iter().flat_map(|&byte| b"*?[\\".contains(&byte).then_some(b'\\').into_iter().chain([byte])).collect()
}

/// Returns the literal bytes that every match begins with, and whether they are the whole pattern.
pub fn fixed_start(mut pattern: &[u8]) -> (Vec<u8>, bool) {
    let mut start = Vec::new();
    loop {
        pattern = match pattern {
            [] => return (start, true),
            [b'*' | b'?' | b'[', ..] => return (start, false),
            [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
                start.push(*literal);
                rest
            }
        }
    }
}

/// For each item of the pattern, the set of bytes that it matches, or `None` for a `*`.
pub fn items(mut pattern: &[u8]) -> Vec<Option<Vec<u8>>> {
    let mut items = Vec::new();
    while let Some((&first, rest)) = pattern.split_first() {
        if first == b'*' {
            items.push(None);
            pattern = rest;
        } else {
            let bytes: Vec<_> = (0..=u8::MAX).filter(|&byte| match_one(pattern, byte).is_some()).collect();
            pattern = bytes.first().and_then(|&byte| match_one(pattern, byte)).unwrap_or_default();
            items.push(Some(bytes));
        }
    }
    items
}

/// The rest of the pattern, if its first item matches the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(match_class(class, byte)).filter(|(found, _)| !found).map(|(_, rest)| rest),
        [b'[', class @ ..] => Some(match_class(class, byte)).filter(|(found, _)| *found).map(|(_, rest)| rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

/// `class` starts after the `[` or `[^`. Returns whether it holds the byte, and the pattern after its `]`.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        (found, class) = (found || (from..=to).contains(&&byte), rest);
    }
}
