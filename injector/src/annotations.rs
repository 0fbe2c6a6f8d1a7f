//! Reads a pod's `fenceline.io/` annotations.

use serde_json::Value;

use crate::quantity::{Cpu, Memory};

const PREFIX: &str = "fenceline.io/";
const KNOWN: [&str; 9] =
    ["memory", "cpu", "cpu-limit", "containers", "snapshot-volume", "git-volume", "git-root", "git-hook", "admin-port"];

/// What a pod asks for in its annotations.
pub struct Annotations<'a> {
    pub memory: Option<Memory>,
    pub cpu: Option<Cpu>,
    pub cpu_limit: Option<Cpu>,
    /// The containers that get the socket. `None` means all.
    pub containers: Option<Vec<&'a str>>,
    pub snapshot_volume: Option<&'a str>,
    pub git_volume: Option<&'a str>,
    pub git_root: Option<&'a str>,
    pub git_hook: bool,
    pub admin_port: u16,
}

/// The message that refuses an annotation's value.
pub fn fault(name: &str, text: &str, why: &str) -> String {
    format!("the annotation {PREFIX}{name}: {text:?} is refused: {why}")
}

/// `containers` and `volumes` are the names that the pod has.
pub fn read<'a>(pod: &'a Value, containers: &[&str], volumes: &[&str]) -> Result<Annotations<'a>, String> {
    let annotations = pod["metadata"]["annotations"].as_object();
    for (name, value) in
        annotations.into_iter().flatten().filter_map(|(name, value)| Some((name.strip_prefix(PREFIX)?, value)))
    {
        if !KNOWN.contains(&name) {
            return Err(format!(
                "the annotation {PREFIX}{name} is not known; the annotations are {}",
                KNOWN.join(", ")
            ));
        } else if !value.is_string() {
            return Err(format!("the annotation {PREFIX}{name} is not text; put its value in quotes"));
        }
    }
    let get = |name: &str| annotations?.get(&format!("{PREFIX}{name}"))?.as_str();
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
    let requested = Annotations {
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
    match requested.git_root.filter(|_| requested.git_volume.is_none()) {
        Some(root) => Err(fault("git-root", root, &format!("it needs {PREFIX}git-volume too"))),
        None => Ok(requested),
    }
}
