//! The ways in which a load can fail.

use fenceline_core::{Refusal, Shed};

/// Why the sidecar could not load a value. The names are part of both protocols and of the metrics.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LoadFailureKind {
    BadKey,
    Shed(Shed),
    Busy,
    BreakerOpen,
    Timeout,
    Unreachable,
    Status,
    Redirect,
    BadValue,
    Repository,
}

impl LoadFailureKind {
    pub fn name(self) -> &'static str {
        match self {
            LoadFailureKind::BadKey => "bad_key",
            LoadFailureKind::Shed(shed) => shed.name(),
            LoadFailureKind::Busy => "busy",
            LoadFailureKind::BreakerOpen => "breaker_open",
            LoadFailureKind::Timeout => "timeout",
            LoadFailureKind::Unreachable => "unreachable",
            LoadFailureKind::Status => "status",
            LoadFailureKind::Redirect => "redirect",
            LoadFailureKind::BadValue => "bad_value",
            LoadFailureKind::Repository => "repository",
        }
    }

    /// The error's code in both protocols.
    pub fn code(self) -> &'static str {
        match self {
            LoadFailureKind::BadKey => "INVALID",
            LoadFailureKind::Shed(_) | LoadFailureKind::Busy => "SHED",
            _ => "ORIGIN",
        }
    }
}

/// A failed load, with the message for the client.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LoadFailure {
    pub reason: LoadFailureKind,
    pub message: String,
}

impl LoadFailure {
    pub fn new(reason: LoadFailureKind, message: impl Into<String>) -> LoadFailure {
        LoadFailure { reason, message: message.into() }
    }

    pub fn shed(shed: Shed) -> LoadFailure {
        let message = match shed {
            Shed::Pod => "this pod has used up its `origin_budget`; try again later",
            Shed::Key => "this key has used up its `key_budget`; try again later",
            Shed::Brownout => "the origin is slow, and this namespace is not `critical`; try again later",
        };
        LoadFailure::new(LoadFailureKind::Shed(shed), message)
    }

    pub fn busy(message: &str) -> LoadFailure {
        LoadFailure::new(LoadFailureKind::Busy, message)
    }

    pub fn timeout(message: &str) -> LoadFailure {
        LoadFailure::new(LoadFailureKind::Timeout, message)
    }

    pub fn invalid(refusal: Refusal) -> LoadFailure {
        LoadFailure::new(LoadFailureKind::BadValue, format!("the origin's answer is refused: {}", refusal.advice()))
    }
}
