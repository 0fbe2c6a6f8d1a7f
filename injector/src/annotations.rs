//! What a pod asks for.

use std::{fmt, str::FromStr};

use fenceline_config::MIN_MEMORY_BYTES;
use serde_json::Value;

const START: &str = "fenceline.io/";
const KNOWN: [&str; 9] =
    ["memory", "cpu", "cpu-limit", "containers", "snapshot-volume", "git-volume", "git-root", "git-hook", "admin-port"];

/// A Kubernetes quantity that is enough for a sidecar.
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

/// In thousandths of a core.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cpu(u32);

impl FromStr for Cpu {
    type Err = String;

    fn from_str(text: &str) -> Result<Cpu, String> {
        let (number, scale) = text.strip_suffix('m').map_or((text, 1000.0), |number| (number, 1.0));
        let millis = number.parse::<f64>().ok().map(|number| number * scale).filter(|own| (1.0..1e6).contains(own));
        millis
            .map(|own| Cpu(own.round() as u32))
            .ok_or_else(|| "it is no number of cores; write 100m or 1.5".to_owned())
    }
}

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}m", self.0)
    }
}

pub struct Wishes<'a> {
    pub memory: Option<Memory>,
    pub cpu: Option<Cpu>,
    pub cpu_limit: Option<Cpu>,
    /// Absent for all of them.
    pub containers: Option<Vec<&'a str>>,
    pub snapshot_volume: Option<&'a str>,
    pub git_volume: Option<&'a str>,
    pub git_root: Option<&'a str>,
    pub git_hook: bool,
    pub admin_port: u16,
}

pub fn fault(name: &str, text: &str, why: &str) -> String {
    format!("the annotation {START}{name}: {text:?} is refused: {why}")
}

/// `containers` and `volumes` are the names that the pod has.
pub fn read<'a>(pod: &'a Value, containers: &[&str], volumes: &[&str]) -> Result<Wishes<'a>, String> {
    let annotations = pod["metadata"]["annotations"].as_object();
    for (name, value) in
        annotations.into_iter().flatten().filter_map(|(name, value)| Some((name.strip_prefix(START)?, value)))
    {
        if !KNOWN.contains(&name) {
            return Err(format!("the annotation {START}{name} is not known; the annotations are {}", KNOWN.join(", ")));
        } else if !value.is_string() {
            return Err(format!("the annotation {START}{name} is not text; put its value in quotes"));
        }
    }
    let get = |name: &str| annotations?.get(&format!("{START}{name}"))?.as_str();
    let among = |name: &str, text: &'a str, known: &[&str], kind: &str| {
        let why = || format!("the pod has no such {kind}; it has [{}]", known.join(", "));
        known.contains(&text).then_some(text).ok_or_else(|| fault(name, text, &why()))
    };
    let volume = |name: &str| get(name).map(|text| among(name, text, volumes, "volume")).transpose();
    let port = |text: &str| {
        text.parse()
            .ok()
            .filter(|&port| port >= 1024)
            .ok_or_else(|| fault("admin-port", text, "write a number from 1024 to 65535"))
    };
    let cpu =
        |name: &str| get(name).map(|text| text.parse().map_err(|why: String| fault(name, text, &why))).transpose();
    let wishes = Wishes {
        cpu: cpu("cpu")?,
        cpu_limit: cpu("cpu-limit")?,
        memory: get("memory")
            .map(|text| text.parse().map_err(|why: String| fault("memory", text, &why)))
            .transpose()?,
        containers: get("containers")
            .map(|list| list.split(',').map(|text| among("containers", text.trim(), containers, "container")).collect())
            .transpose()?,
        snapshot_volume: volume("snapshot-volume")?,
        git_volume: volume("git-volume")?,
        git_root: get("git-root"),
        git_hook: get("git-hook").map_or(Ok(false), |text| {
            text.parse().map_err(|_| fault("git-hook", text, "write \"true\" or \"false\""))
        })?,
        admin_port: get("admin-port").map_or(Ok(9470), port)?,
    };
    match wishes.git_root.filter(|_| wishes.git_volume.is_none()) {
        Some(root) => Err(fault("git-root", root, &format!("it needs {START}git-volume too"))),
        None => Ok(wishes),
    }
}
