/// The process at the other end, as the kernel gives it.
#[derive(Clone, Copy)]
pub struct Caller {
    pub protocol: &'static str,
    /// Absent if it is in another PID namespace, as another container usually is.
    pub pid: Option<i32>,
    pub uid: u32,
    pub gid: u32,
}
