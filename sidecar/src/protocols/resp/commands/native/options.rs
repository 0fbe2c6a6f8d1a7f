//! The one parser for the options of all `FL.` commands.

use std::time::Duration;

use fenceline_core::{Inputs, Lease, Refusal};
use fenceline_schemas::{Position, Version};

use crate::protocols::resp::wire::{
    Argument, Arguments, ErrorReply, SYNTAX, integer, key, lower, parsed, refused, time_to_live,
};

/// The options that one command takes.
pub struct Syntax {
    keywords: &'static [&'static str],
    /// What the error for a bad TTL calls the command.
    ttl_error_name: &'static str,
}

pub const GET: Syntax = Syntax { keywords: &["minversion", "after", "since", "receipt"], ttl_error_name: "fl.get" };
pub const SET: Syntax = Syntax {
    keywords: &["lease", "version", "ex", "px", "depends", "earlier", "uses", "ends", "tags", "complete", "receipt"],
    ttl_error_name: "fl.set",
};
/// FL.SET with an empty value, which alone may be ABSENT.
pub const SET_EMPTY: Syntax = Syntax {
    keywords: &[
        "lease", "version", "ex", "px", "depends", "earlier", "uses", "ends", "tags", "complete", "receipt", "absent",
    ],
    ..SET
};
pub const TOUCH: Syntax = Syntax { keywords: &["px"], ttl_error_name: "px" };
pub const FILL: Syntax =
    Syntax { keywords: &["px", "depends", "earlier", "uses", "ends", "tags", "complete", "receipt"], ..TOUCH };
pub const WRITE: Syntax = Syntax { keywords: &["px", "nx", "lease", "keep"], ..TOUCH };
pub const COUNT: Syntax = Syntax { keywords: &["px", "xx"], ..TOUCH };

/// If an option is given twice the last one counts, except that DEPENDS, USES, ENDS and TAGS add up.
#[derive(Default)]
pub struct Options {
    pub min_version: Option<Version>,
    pub after: Option<Position>,
    pub lease: Option<Lease>,
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
    pub depends: Vec<Vec<u8>>,
    pub inputs: Inputs,
    /// SINCE. Zero if it is not given.
    pub since_unix_ms: i64,
    pub wants_receipt: bool,
    pub is_kept: bool,
    pub absent: bool,
    /// NX.
    pub must_not_exist: bool,
    /// XX.
    pub must_exist: bool,
}

impl Options {
    pub fn parse(arguments: Arguments<'_>, syntax: &Syntax) -> Result<Options, ErrorReply> {
        let (mut options, mut words) = (Options::default(), arguments.iter().copied());
        while let Some(word) = words.next().map(lower) {
            let mut value = || words.next().ok_or(SYNTAX);
            match word.as_str() {
                other if !syntax.keywords.contains(&other) => return Err(SYNTAX.into()),
                "minversion" => options.min_version = Some(Version(integer(value()?)?)),
                "after" => options.after = Some(position(value()?)?),
                "since" => options.since_unix_ms = integer(value()?)?,
                "lease" => options.lease = Some(lease(value()?)?),
                "version" => options.version = Some(Version(integer(value()?)?)),
                "ex" => options.ttl = Some(time_to_live(value()?, 1000, syntax.ttl_error_name)?),
                "px" => options.ttl = Some(time_to_live(value()?, 1, syntax.ttl_error_name)?),
                "earlier" => {
                    options.inputs.earlier = Duration::from_millis(integer(value()?)?.try_into().map_err(|_| SYNTAX)?)
                }
                "depends" => options.depends.extend(counted(&mut words)?.map(|name| key(name).to_vec())),
                "ends" => options.inputs.ends_with.extend(counted(&mut words)?.map(|name| key(name).to_vec())),
                "tags" => options.inputs.tags.extend(counted(&mut words)?.map(|name| key(name).to_vec())),
                "complete" => options.inputs.is_complete = true,
                "uses" => {
                    for receipt in counted(&mut words)? {
                        options.inputs.uses.push(parsed(receipt).ok_or("INVALID pass each receipt unchanged")?);
                    }
                }
                "receipt" => options.wants_receipt = true,
                "keep" => options.is_kept = true,
                "absent" => options.absent = true,
                "nx" => options.must_not_exist = true,
                "xx" => options.must_exist = true,
                _ => return Err(SYNTAX.into()),
            }
        }
        Ok(options)
    }
}

/// A count, and then that many words.
fn counted<'a>(
    words: &mut impl ExactSizeIterator<Item = Argument<'a>>,
) -> Result<impl Iterator<Item = Argument<'a>>, ErrorReply> {
    let count = usize::try_from(integer(words.next().ok_or(SYNTAX)?)?).ok().filter(|&count| count <= words.len());
    Ok(words.take(count.ok_or(SYNTAX)?))
}

pub fn position(argument: Argument<'_>) -> Result<Position, ErrorReply> {
    Ok(parsed(argument).ok_or("INVALID pass the position from FL.DEL unchanged")?)
}

pub fn lease(argument: Argument<'_>) -> Result<Lease, ErrorReply> {
    parsed(argument).ok_or_else(|| refused(Refusal::ForgedLease))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str, syntax: &Syntax) -> Result<Options, String> {
        let words: Vec<_> = line.split(' ').map(|word| Some(word.as_bytes())).collect();
        Options::parse(&words, syntax).map_err(|error| error.to_string())
    }

    #[test]
    fn a_command_refuses_the_options_of_the_others() {
        for (line, syntax) in [("PX 5", GET), ("ABSENT", SET), ("EX 5", FILL), ("XX", WRITE), ("NX", COUNT)] {
            assert_eq!(parse(line, &syntax).err().as_deref(), Some(SYNTAX), "{line}");
        }
    }

    #[test]
    fn dependencies_add_up_and_must_match_their_count() {
        let options = parse("depends 2 a px DEPENDS 1 b PX 5", &FILL).unwrap();
        assert_eq!(options.depends, [&b"a"[..], b"px", b"b"]);
        assert_eq!(options.ttl, Some(Duration::from_millis(5)));
        for line in ["DEPENDS", "DEPENDS 2 a", "DEPENDS -1"] {
            assert_eq!(parse(line, &SET).err().as_deref(), Some(SYNTAX), "{line}");
        }
    }
}
