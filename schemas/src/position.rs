//! Positions in the bus, and their text form, which clients pass between pods.

use std::{fmt, str::FromStr};

/// One incarnation of the bus topic. A topic that is deleted and created again gets a new id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct BusId(pub u64);

/// A place in the bus: just after the record at `offset - 1`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub bus: BusId,
    pub offset: u64,
}

impl Position {
    /// Belongs to no bus, so it neither reaches a real position nor is reached by one.
    pub const NONE: Position = Position { bus: BusId(0), offset: u64::MAX };

    /// Positions of different incarnations have no order, so neither has reached the other.
    pub fn has_reached(self, other: Position) -> bool {
        self.bus == other.bus && self.offset >= other.offset
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.bus.0, self.offset)
    }
}

/// The text is not a `Position`.
#[derive(Debug, thiserror::Error)]
#[error("not a position; pass a Fenceline-Position value unchanged")]
pub struct InvalidPosition;

impl FromStr for Position {
    type Err = InvalidPosition;

    fn from_str(text: &str) -> Result<Self, InvalidPosition> {
        let (bus, offset) = text.split_once('-').filter(|(bus, _)| bus.len() == 16).ok_or(InvalidPosition)?;
        Ok(Position {
            bus: BusId(u64::from_str_radix(bus, 16).map_err(|_| InvalidPosition)?),
            offset: offset.parse().map_err(|_| InvalidPosition)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn position_survives_its_text_form() {
        let position = Position { bus: BusId(0xab), offset: 7 };
        assert_eq!(position.to_string(), "00000000000000ab-7");
        assert_eq!("00000000000000ab-7".parse::<Position>().unwrap(), position);
        for bad in ["", "7", "ab-7", "00000000000000ab-", "00000000000000ab--7"] {
            assert!(bad.parse::<Position>().is_err(), "{bad}");
        }
    }

    #[test]
    fn position_of_another_incarnation_is_never_reached() {
        let at = |bus, offset| Position { bus: BusId(bus), offset };
        assert!(at(1, 9).has_reached(at(1, 9)));
        assert!(!at(1, 8).has_reached(at(1, 9)));
        assert!(!at(2, 99).has_reached(at(1, 9)));
    }
}
