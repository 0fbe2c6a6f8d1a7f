//! Who made a request, for the audit log.

/// The process at the other end of a socket, as the kernel reports it.
#[derive(Clone, Copy)]
pub struct Caller {
    pub protocol: &'static str,
    /// `None` if the process is in another PID namespace, as another container usually is.
    pub pid: Option<i32>,
    pub uid: u32,
    pub gid: u32,
}

impl Caller {
    /// The sidecar's own process, for actions that no client requested.
    pub fn itself() -> Caller {
        use rustix::process::{getgid, getpid, getuid};
        Caller { protocol: "none", pid: Some(getpid().as_raw_pid()), uid: getuid().as_raw(), gid: getgid().as_raw() }
    }
}
