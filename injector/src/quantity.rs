//! Memory and CPU as Kubernetes writes them.

use std::{fmt, str::FromStr};

use fenceline_config::MIN_MEMORY_BYTES;

/// An amount of memory that is enough for a sidecar.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Memory(pub(crate) String);

impl FromStr for Memory {
    type Err = String;

    fn from_str(text: &str) -> Result<Memory, String> {
        let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let units = [
            ("", 1),
            ("k", 1000),
            ("M", 1_000_000),
            ("G", 1_000_000_000),
            ("Ki", 1 << 10),
            ("Mi", 1 << 20),
            ("Gi", 1 << 30),
        ];
        let scale = units.into_iter().find(|(name, _)| *name == unit).map(|(_, scale)| f64::from(scale));
        let bytes = scale.zip(number.parse::<f64>().ok()).map(|(scale, number)| scale * number);
        match bytes.filter(|&bytes| bytes < 1e15) {
            None => Err("it is not a size as Kubernetes writes it; write 256Mi or 1Gi".to_owned()),
            Some(bytes) if bytes < MIN_MEMORY_BYTES as f64 => {
                Err(format!("it is too little; give at least {}Mi", MIN_MEMORY_BYTES >> 20))
            }
            Some(_) => Ok(Memory(text.to_owned())),
        }
    }
}

/// An amount of CPU, in thousandths of a core.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cpu(u32);

impl FromStr for Cpu {
    type Err = String;

    fn from_str(text: &str) -> Result<Cpu, String> {
        let (number, scale) = text.strip_suffix('m').map_or((text, 1000.0), |number| (number, 1.0));
        let millis =
            number.parse::<f64>().ok().map(|number| number * scale).filter(|millis| (1.0..1e6).contains(millis));
        millis
            .map(|millis| Cpu(millis.round() as u32))
            .ok_or_else(|| "it is no number of cores; write 100m or 1.5".to_owned())
    }
}

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}m", self.0)
    }
}
