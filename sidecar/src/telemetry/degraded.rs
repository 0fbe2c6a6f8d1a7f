//! Settings that this pod cannot honour.
//!
//! A sidecar that does not start keeps its application down. So it starts without any feature whose absence costs only
//! misses or failed loads, and reports that. `--dry-run` fails on the same list, before an upgrade.

use std::fmt;

use fenceline_config::{Config, Selector};
use serde::{Serialize, Serializer};

/// A setting that the sidecar can start without.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    AuditPath,
    MaxValue,
    OriginAuth,
    SnapshotDir,
    ValueSchema,
}

impl Setting {
    pub const ALL: [Setting; 5] =
        [Setting::AuditPath, Setting::MaxValue, Setting::OriginAuth, Setting::SnapshotDir, Setting::ValueSchema];

    pub fn name(self) -> &'static str {
        match self {
            Setting::AuditPath => "audit.path",
            Setting::MaxValue => "max_value",
            Setting::OriginAuth => "origin_auth",
            Setting::SnapshotDir => "snapshot.dir",
            Setting::ValueSchema => "value_schema",
        }
    }

    /// What happens while the setting is not honoured.
    fn meanwhile(self) -> &'static str {
        match self {
            Setting::AuditPath => "the audit log goes to standard output",
            Setting::MaxValue => "larger values are not cached",
            Setting::OriginAuth => "that namespace's loads fail",
            Setting::SnapshotDir => "a restart begins with an empty cache",
            Setting::ValueSchema => "that namespace stores no value",
        }
    }

    /// `why` names the cause and the cure.
    pub fn unmet(self, why: impl fmt::Display) -> Degraded {
        Degraded { setting: self, why: format!("{why:#}"), meanwhile: self.meanwhile() }
    }
}

impl Serialize for Setting {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// A setting that is not honoured, with the cause and the effect.
#[derive(Debug, Clone, Serialize)]
pub struct Degraded {
    pub setting: Setting,
    pub why: String,
    pub meanwhile: &'static str,
}

/// The namespaces whose `max_value` is too large. Only a sidecar can check this, since in a pod its `memory` is not the
/// file's.
pub fn of_max_values(config: &Config) -> impl Iterator<Item = Degraded> {
    let too_large =
        config.namespaces.iter().filter(|namespace| namespace.max_value_bytes > config.sidecar.largest_value_bytes());
    too_large.map(|namespace| {
        let (Selector::Prefix(name) | Selector::Pattern(name)) = &namespace.selector;
        Setting::MaxValue.unmet(format_args!(
            "`max_value` of the namespace {name:?} is more than a sixteenth of this sidecar's `memory`, {} MiB; lower it, or \
             give the sidecar {} MiB",
            config.sidecar.memory_bytes >> 20,
            namespace.max_value_bytes.div_ceil(1 << 16),
        ))
    })
}
