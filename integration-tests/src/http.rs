//! The HTTP client for the servers' APIs and the admin ports.

/// An agent that uses no proxy, and returns error statuses as responses.
pub(crate) fn agent() -> ureq::Agent {
    let timeout = Some(std::time::Duration::from_secs(20));
    ureq::Agent::config_builder().timeout_global(timeout).http_status_as_error(false).proxy(None).build().into()
}
