//! Child processes that cannot outlive the tests.

use std::{
    ffi::OsStr,
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};

use crate::wait::eventually;

type Launch = (Command, mpsc::Sender<std::io::Result<Child>>);

/// The parent-death signal fires when the *thread* that started a child ends, so one permanent thread starts them all.
static LAUNCHER: LazyLock<mpsc::Sender<Launch>> = LazyLock::new(|| {
    let (sender, launches) = mpsc::channel::<Launch>();
    thread::spawn(move || launches.into_iter().for_each(|(mut command, reply)| drop(reply.send(command.spawn()))));
    sender
});

/// A child that is killed when it is dropped, or when this process ends for any reason.
pub struct Process {
    child: Child,
    pub log: PathBuf,
    last_signal: Signal,
}

impl Process {
    /// A command whose process is killed when this one ends.
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL", "--"]).arg(program);
        command
    }

    /// Like `command`, under another UID. Only root can switch to it, so anyone else gets it in a user namespace.
    pub fn command_as(uid: u32, program: impl AsRef<OsStr>) -> Command {
        let (mut command, uid) = (Command::new("setpriv"), uid.to_string());
        if rustix::process::geteuid().is_root() {
            command.args(["--reuid", &uid, "--regid", &uid, "--clear-groups", "--pdeathsig", "KILL", "--"]);
        } else {
            command.args(["--pdeathsig", "KILL", "--", "unshare", "--map-user", &uid]);
        }
        command.arg(program).current_dir("/");
        command
    }

    /// For a server that refuses to run as root, and that needs SIGQUIT to stop its own children.
    pub(crate) fn unprivileged_command(user: &str, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        if rustix::process::geteuid().is_root() {
            command.args(["--reuid", user, "--regid", user, "--init-groups"]);
        }
        command.args(["--pdeathsig", "QUIT", "--"]).arg(program).current_dir("/");
        command
    }

    /// Appends the child's output to `log`.
    pub fn start(mut command: Command, log: &Path) -> Process {
        let file = File::options().create(true).append(true).open(log).expect("the log can be opened");
        command.stdin(Stdio::null()).stdout(file.try_clone().expect("a file can be shared")).stderr(file);
        // Ctrl-C must reach only this process, which then stops its children in order.
        command.process_group(0);
        let last_signal = if command.get_args().any(|arg| arg == "QUIT") { Signal::QUIT } else { Signal::KILL };
        let (reply, started) = mpsc::channel();
        LAUNCHER.send((command, reply)).expect("the launcher runs");
        let child = started.recv().expect("the launcher answers").expect("setpriv runs; `make test` installs it");
        Process { child, log: log.to_owned(), last_signal }
    }

    pub(crate) fn run(command: Command, log: &Path) {
        let mut process = Process::start(command, log);
        assert!(process.wait().success(), "a set-up step failed:\n{}", process.log());
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The processor time that all its threads have used.
    pub fn cpu_time(&self) -> Duration {
        cpu_time(self.id())
    }

    /// A field of `/proc/PID/status`: `VmRSS` for resident memory, or `VmHWM` for its peak.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).expect("the process runs");
        let kib =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse::<u64>().ok());
        kib.expect("the kernel reports it") << 10
    }

    /// Confines all its threads to one core.
    pub fn pin(&self, core: usize) {
        pin(self.id(), core);
    }

    pub fn signal(&mut self, sent: Signal) {
        if self.exited().is_none() {
            signal(self.id(), sent);
        }
    }

    /// Sends SIGSTOP, and waits until all threads have stopped.
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        };
        eventually("the process stops", || {
            let mut threads = fs::read_dir(format!("/proc/{}/task", self.id())).expect("the process runs").flatten();
            threads.all(is_stopped).then_some(()).ok_or("a thread runs")
        });
    }

    /// Makes writes past this file size fail, as on a full disk.
    pub fn limit_file_size(&self, bytes: u64) {
        let limit = Rlimit { current: Some(bytes), maximum: Some(bytes) };
        prlimit(Pid::from_raw(self.id() as i32), Resource::Fsize, limit).expect("the process is ours");
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", || self.exited().ok_or("it runs"))
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the child is ours")
    }

    /// Polls `ready`, and fails at once if the process exits first.
    #[track_caller]
    pub fn until<T, E: std::fmt::Debug>(&mut self, what: &str, mut ready: impl FnMut() -> Result<T, E>) -> T {
        eventually(what, || {
            assert!(self.exited().is_none(), "the process exited before {what}:\n{}", self.log());
            ready()
        })
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(self.last_signal);
        let _ = self.child.wait();
    }
}

/// The processor time that all threads of a process have used.
pub fn cpu_time(pid: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).expect("the process runs").flatten();
    let nanos = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
    };
    Duration::from_nanos(threads.filter_map(nanos).sum())
}

/// Confines all threads of a process to one core.
pub fn pin(pid: u32, core: usize) {
    let pinned = Command::new("taskset").args(["-a", "-p", "-c", &core.to_string(), &pid.to_string()]).output();
    assert!(pinned.is_ok_and(|output| output.status.success()), "cannot pin to core {core}; benchmarks need two");
}

/// Signals a process that the tests started, or a child of one.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).expect("a pid is positive"), signal).expect("the process is ours");
}

/// A free port below the ephemeral range, so that it stays free while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(std::process::id().wrapping_mul(257)));
    let candidates = std::iter::repeat_with(|| 20_000 + (NEXT.fetch_add(1, Relaxed) % 12_000) as u16);
    candidates
        .take(12_000)
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .expect("a port is free")
}
