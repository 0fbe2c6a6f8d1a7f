//! Splits the next command off the input.

const MAX_ARGUMENTS: usize = 1 << 16;
const MAX_LINE_BYTES: usize = 16 << 10;

/// An argument, or `None` if it was too large for any namespace and was discarded as it arrived.
pub type Argument<'a> = Option<&'a [u8]>;

/// Called `words` where the command's name comes first, and `arguments` where it is left out.
pub type Arguments<'a> = &'a [Argument<'a>];

/// What the input starts with.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// A whole command of this many bytes.
    Command(usize),
    /// An incomplete command of at least this many bytes.
    Need(usize),
    /// A command with an oversized argument, whose bytes the caller must cut out before it parses again.
    Cut { at: usize, length: usize },
    /// A protocol error.
    Invalid(&'static str),
}

/// Parses a command from its start on each call, and remembers only which arguments were cut out.
#[derive(Clone)]
pub struct Parser {
    max_argument_bytes: usize,
    max_command_bytes: usize,
    /// In the command under way, oversized arguments up to here have been cut out.
    cut_through: usize,
}

/// The number after a type byte, and where its line ends.
fn number(input: &[u8], start: usize) -> Result<(usize, usize), Parsed> {
    let mut value = 0_usize;
    for at in start..start + 13 {
        match input.get(at..) {
            Some([digit @ b'0'..=b'9', ..]) => value = value * 10 + usize::from(digit - b'0'),
            Some([b'\r', b'\n', ..]) if at > start => return Ok((value, at + 2)),
            Some([] | [b'\r']) | None => return Err(Parsed::Need(0)),
            Some(_) => break,
        }
    }
    Err(Parsed::Invalid("invalid length"))
}

impl Parser {
    pub fn new(max_argument_bytes: usize, max_command_bytes: usize) -> Parser {
        Parser { max_argument_bytes, max_command_bytes, cut_through: 0 }
    }

    /// Whether the command under way has had no argument cut out.
    pub fn is_idle(&self) -> bool {
        self.cut_through == 0
    }

    /// Passes each argument to `on_argument`, even if the command then turns out to be incomplete.
    pub fn parse<'a>(&mut self, input: &'a [u8], on_argument: impl FnMut(Argument<'a>)) -> Parsed {
        let parsed = if input.first() == Some(&b'*') {
            self.array(input, on_argument).unwrap_or_else(|other| other)
        } else {
            inline(input, on_argument)
        };
        if matches!(parsed, Parsed::Command(_)) {
            self.cut_through = 0;
        }
        parsed
    }

    fn array<'a>(&mut self, input: &'a [u8], mut on_argument: impl FnMut(Argument<'a>)) -> Result<Parsed, Parsed> {
        let (count, mut at) = number(input, 1)?;
        if count > MAX_ARGUMENTS {
            return Err(Parsed::Invalid("over 65536 arguments; split the command"));
        }
        for _ in 0..count {
            if *input.get(at).ok_or(Parsed::Need(0))? != b'$' {
                return Err(Parsed::Invalid("expected '$'"));
            }
            let (length, start) = number(input, at + 1)?;
            let oversized = length > self.max_argument_bytes;
            if oversized && start > self.cut_through {
                self.cut_through = start;
                return Err(Parsed::Cut { at: start, length });
            }
            at = start + if oversized { 0 } else { length } + 2;
            if at > self.max_command_bytes {
                return Err(Parsed::Invalid("the command is larger than a sixteenth of `memory`; split it"));
            }
            let argument = input
                .get(start..at)
                .ok_or(Parsed::Need(at))?
                .strip_suffix(b"\r\n")
                .ok_or(Parsed::Invalid("an argument is longer than it said"))?;
            on_argument((!oversized).then_some(argument));
        }
        Ok(Parsed::Command(at))
    }
}

/// If the input starts with a whole GET, its key and its length. Pipelines are mostly made of these.
#[inline]
pub fn plain_get(input: &[u8]) -> Option<(&[u8], usize)> {
    const UPPER: &[u8; 14] = b"*2\r\n$3\r\nGET\r\n$";
    const LOWER: &[u8; 14] = b"*2\r\n$3\r\nget\r\n$";
    input.first_chunk().filter(|&start| start == UPPER || start == LOWER)?;
    let (length, start) = number(input, UPPER.len()).ok()?;
    let key = input.get(start..start + length + 2)?.strip_suffix(b"\r\n")?;
    Some((key, start + length + 2))
}

/// Parses an inline command: words on a line, as typed into `nc`.
fn inline<'a>(input: &'a [u8], on_argument: impl FnMut(Argument<'a>)) -> Parsed {
    let Some(end) = input.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') else {
        return if input.len() < MAX_LINE_BYTES { Parsed::Need(0) } else { Parsed::Invalid("too big inline request") };
    };
    let line = input[..end].trim_ascii();
    if line.ends_with(b"HTTP/1.1") || line.ends_with(b"HTTP/1.0") {
        return Parsed::Invalid("this socket speaks RESP; HTTP is on http.sock");
    }
    if line.contains(&b'"') || line.contains(&b'\'') {
        return Parsed::Invalid("inline commands take no quotes; use a Redis client");
    }
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(Some).for_each(on_argument);
    Parsed::Command(end + 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Feeds the bytes in pieces, as a connection does.
    fn commands(mut stream: &[u8], piece: usize) -> Result<Vec<Vec<Option<Vec<u8>>>>, &'static str> {
        let (mut parser, mut input, mut commands) = (Parser::new(8, 200), Vec::new(), Vec::new());
        loop {
            let mut arguments = Vec::new();
            match parser.parse(&input, |argument| arguments.push(argument.map(Vec::from))) {
                Parsed::Command(length) => (commands.push(arguments), input.drain(..length)).0,
                Parsed::Invalid(why) => return Err(why),
                Parsed::Need(_) if stream.is_empty() => return Ok(commands),
                Parsed::Need(_) => input.extend(stream.split_off(..piece.min(stream.len())).unwrap()),
                Parsed::Cut { at, length } => {
                    let here = input.drain(at..input.len().min(at + length)).count();
                    stream = &stream[(length - here).min(stream.len())..];
                }
            }
        }
    }

    proptest! {
        #[test]
        fn commands_survive_any_split_and_oversized_arguments_are_cut(sent in prop::collection::vec(prop::collection::vec("[a$*1\r\n]{0,12}", 0..5), 0..5), piece in 1..40_usize) {
            let bulk = |argument: &String| format!("${}\r\n{argument}\r\n", argument.len());
            let stream: String = sent.iter().map(|command| format!("*{}\r\n{}", command.len(), command.iter().map(bulk).collect::<String>())).collect();
            let kept = |argument: &String| (argument.len() <= 8).then(|| argument.clone().into_bytes());
            prop_assert_eq!(commands(stream.as_bytes(), piece), Ok(sent.iter().map(|command| command.iter().map(kept).collect()).collect()));
        }

        #[test]
        fn noise_is_read_the_same_however_it_is_split(noise in "([*$][0-9-]{0,3}\r\n|[a\r\n ]{0,4}){0,12}") {
            prop_assert_eq!(commands(noise.as_bytes(), 1), commands(noise.as_bytes(), 1000));
        }
    }

    #[test]
    fn input_past_a_limit_is_refused_before_it_is_buffered() {
        let many = format!("*30\r\n{}", "$4\r\nabcd\r\n".repeat(20));
        for stream in [
            "*65537\r\n",
            "*1\r\n$99999999999999",
            "*-1\r\n",
            "*1\r\n+OK\r\n",
            "GET / HTTP/1.1\r\n",
            &many,
            &"x".repeat(MAX_LINE_BYTES),
        ] {
            assert!(commands(stream.as_bytes(), 4096).is_err(), "{stream:.20}");
        }
    }
}
