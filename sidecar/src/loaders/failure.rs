//! The ways in which a load can fail.

use fenceline_core::{Refusal, Shed};

/// Why the sidecar could not load a value. The names are part of both protocols and of the metrics.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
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

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Reason::BadKey => "bad_key",
            Reason::Shed(shed) => shed.name(),
            Reason::Busy => "busy",
            Reason::BreakerOpen => "breaker_open",
            Reason::Timeout => "timeout",
            Reason::Unreachable => "unreachable",
            Reason::Status => "status",
            Reason::Redirect => "redirect",
            Reason::BadValue => "bad_value",
            Reason::Repository => "repository",
        }
    }

    /// The error's code in both protocols.
    pub fn code(self) -> &'static str {
        match self {
            Reason::BadKey => "INVALID",
            Reason::Shed(_) | Reason::Busy => "SHED",
            _ => "ORIGIN",
        }
    }
}

/// A failed load, with the message for the client.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    pub reason: Reason,
    pub message: String,
}

impl Failure {
    pub fn new(reason: Reason, message: impl Into<String>) -> Failure {
        Failure { reason, message: message.into() }
    }

    pub fn shed(shed: Shed) -> Failure {
        let message = match shed {
            Shed::Pod => "this pod has used up its `origin_budget`; try again later",
            Shed::Key => "this key has used up its `key_budget`; try again later",
            Shed::Brownout => "the origin is slow, and this namespace is not `critical`; try again later",
        };
        Failure::new(Reason::Shed(shed), message)
    }

    pub fn busy(message: &str) -> Failure {
        Failure::new(Reason::Busy, message)
    }

    pub fn timeout(message: &str) -> Failure {
        Failure::new(Reason::Timeout, message)
    }

    pub fn invalid(refusal: Refusal) -> Failure {
        Failure::new(Reason::BadValue, format!("the origin's answer is refused: {}", refusal.advice()))
    }
}
