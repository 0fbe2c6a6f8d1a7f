//! Tokens, which carry a user's last write to that user's later reads.

use std::{
    fmt,
    time::{SystemTime, UNIX_EPOCH},
};

const COMMIT_LIFE_MS: u64 = 10 * 60 * 1000;
/// Short, because a position from another cell is never reached, and every read with it misses.
const POSITION_LIFE_MS: u64 = 30 * 1000;
/// The clients that cache queries end a token with `~` and a set of tables, in hexadecimal.
const MAX_TABLE_DIGITS: usize = 64;

/// Stands for a user's writes, so that reads under [`Scope::with_token`](crate::Scope::with_token) show them in any pod.
/// It lapses after ten minutes. The default stands for no writes.
///
/// Its text is safe in a cookie, a header or a URL, and every Fenceline client reads it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Token {
    /// Milliseconds since 1970, or zero.
    committed_ms: u64,
    position: Option<Position>,
}

impl Token {
    pub(crate) const NONE: Token = Token { committed_ms: 0, position: None };

    /// A token for all that has been committed so far. Call it after the commit returns. It covers values that have a
    /// rule or dependencies.
    pub fn committed() -> Token {
        Token { committed_ms: unix_ms(), position: None }
    }

    /// Adds the position that `invalidate` returned, which covers the key that it was given and that key's dependants.
    /// A malformed position adds nothing.
    #[must_use]
    pub fn with_position(self, position: Option<&str>) -> Token {
        self.merge(Token { committed_ms: 0, position: position.and_then(|text| Position::parse(text, unix_ms())) })
    }

    /// Reads a token's text, which need not be trusted: if it is malformed the result is the default, and a time in the
    /// future counts as now. If it names the tables that were written, it is taken to stand for all tables.
    pub fn parse(text: &str) -> Token {
        Token::parse_at(text, unix_ms()).unwrap_or_default().unexpired()
    }

    fn parse_at(text: &str, now_ms: u64) -> Option<Token> {
        let (text, tables) = text.split_once('~').unwrap_or((text, "0"));
        if !(1..=MAX_TABLE_DIGITS).contains(&tables.len()) || !tables.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return None;
        }
        let (mut fields, time) = (text.splitn(3, '_'), |text| Some(number(text, 10)?.min(now_ms)));
        let committed_ms = time(fields.next()?)?;
        let Some(position) = fields.next() else { return Some(Token { committed_ms, position: None }) };
        let noted_ms = fields.next().map_or(Some(if committed_ms == 0 { now_ms } else { committed_ms }), time)?;
        Some(Token { committed_ms, position: Some(Position::parse(position, noted_ms)?) })
    }

    /// A token for the writes of both.
    #[must_use]
    pub fn merge(self, other: Token) -> Token {
        let (a, b) = (self.unexpired(), other.unexpired());
        let position = a.position.into_iter().chain(b.position).reduce(Position::later);
        Token { committed_ms: a.committed_ms.max(b.committed_ms), position }
    }

    pub(crate) fn unexpired(self) -> Token {
        if self == Token::NONE {
            return self;
        }
        let now_ms = unix_ms();
        Token {
            committed_ms: if now_ms > self.committed_ms + COMMIT_LIFE_MS { 0 } else { self.committed_ms },
            position: self.position.filter(|position| now_ms <= position.noted_ms + POSITION_LIFE_MS),
        }
    }

    /// The options of `FL.GET` that ask for the token's writes.
    pub(crate) fn options(self) -> Vec<String> {
        let since = (self.committed_ms > 0).then(|| ["SINCE".to_owned(), self.committed_ms.to_string()]);
        let after = self.position.map(|position| ["AFTER".to_owned(), position.to_string()]);
        since.into_iter().chain(after).flatten().collect()
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Token { committed_ms, position } = self.unexpired();
        match position {
            Some(position) => write!(f, "{committed_ms}_{position}_{}", position.noted_ms),
            None => write!(f, "{committed_ms}"),
        }
    }
}

/// A place on the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Position {
    bus: u64,
    offset: u64,
    noted_ms: u64,
}

impl Position {
    fn parse(text: &str, noted_ms: u64) -> Option<Position> {
        let (bus, offset) = text.split_once('-').filter(|(bus, _)| bus.len() == 16)?;
        Some(Position { bus: number(bus, 16)?, offset: number(offset, 10)?, noted_ms })
    }

    fn later(self, other: Position) -> Position {
        let newer = if self.noted_ms > other.noted_ms { self } else { other };
        if self.bus == other.bus { Position { offset: self.offset.max(other.offset), ..newer } } else { newer }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.bus, self.offset)
    }
}

fn number(text: &str, radix: u32) -> Option<u64> {
    u64::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'))
}

/// Rounded up, so that it is never before a commit that has returned.
fn unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64 + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUS: &str = "00000000000000ab";

    #[test]
    fn malformed_or_ancient_token_is_ignored() {
        let texts = "|soon|-5|+MS| MS|1|99999999999999999999|MS_|MS_ab-7|MS_BUS-|MS_BUS-7_|MS_BUS-7_MS_1|MS_BUS-7\r\n|1_BUS-7|0_BUS-7_1";
        for text in texts.replace("MS", &unix_ms().to_string()).replace("BUS", BUS).split('|') {
            assert_eq!(Token::parse(text), Token::default(), "{text:?}");
        }
        assert_eq!(Token::default().to_string(), "0");
    }

    #[test]
    fn token_that_names_tables_stands_for_all() {
        let now_ms = unix_ms();
        for bare in [now_ms.to_string(), format!("{now_ms}_{BUS}-7_{now_ms}")] {
            let with = |tables: &str| Token::parse(&format!("{bare}~{tables}")).to_string();
            assert_eq!(["0", "2aF", &"f".repeat(64)].map(with), [bare.as_str(); 3]);
            assert_eq!(["", "g", "1~1", &"f".repeat(65)].map(with), ["0"; 4]);
        }
    }

    #[test]
    fn time_in_the_future_counts_as_now() {
        let token = Token::parse_at(&format!("{}_{BUS}-7_{}", i64::MAX, u64::MAX), 50).unwrap();
        assert_eq!((token.committed_ms, token.position.unwrap().noted_ms), (50, 50));
    }

    #[test]
    fn tokens_merge_to_the_later_of_each_part_and_a_position_lapses_first() {
        let now_ms = unix_ms();
        let text = |age_ms: u64, bus: u64, offset: u64, noted_age_ms: u64| {
            format!("{}_{bus:016x}-{offset}_{}", now_ms - age_ms, now_ms - noted_age_ms)
        };
        for [a, b, merged] in [
            [text(5, 1, 10, 9), text(7, 1, 9, 8), text(5, 1, 10, 8)],
            [text(5, 1, 10, 9), text(7, 2, 9, 8), text(5, 2, 9, 8)],
            [text(5, 1, 10, 31_000), text(7, 1, 9, 8), text(5, 1, 9, 8)],
            [text(31_000, 1, 10, 31_000), "0".to_owned(), (now_ms - 31_000).to_string()],
            [format!("{}_{BUS}-10", now_ms - 5), (now_ms - 601_000).to_string(), text(5, 0xab, 10, 5)],
        ] {
            let (a, b) = (Token::parse(&a), Token::parse(&b));
            assert_eq!([a.merge(b).to_string(), b.merge(a).to_string()], [merged.as_str(); 2]);
        }
    }
}
