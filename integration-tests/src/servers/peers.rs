//! The servers that benchmarks compare Fenceline with.

use std::{
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::process::Process;

/// A server to compare with, on a unix socket, with one thread and nothing on disk.
pub struct Peer {
    pub process: Process,
    pub socket: PathBuf,
    _dir: TempDir,
}

impl Peer {
    fn start(program: &str, configure: impl FnOnce(&mut Command, &Path, &Path)) -> Peer {
        let dir = tempfile::tempdir().expect("there is a temporary folder");
        let (socket, mut command) = (dir.path().join("socket"), Process::command(program));
        configure(&mut command, &socket, dir.path());
        let mut process = Process::start(command, &dir.path().join("log"));
        process.until("the peer listens", || UnixStream::connect(&socket));
        Peer { process, socket, _dir: dir }
    }

    pub fn redis() -> Peer {
        Peer::start("redis-server", |command, socket, _| {
            _ = command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(socket)
        })
    }

    pub fn memcached() -> Peer {
        Peer::start("memcached", |command, socket, _| {
            _ = command.args(["-t", "1", "-m", "4096", "-u", "root", "-s"]).arg(socket)
        })
    }

    /// An nginx that answers every request with 1 KiB.
    pub fn nginx() -> Peer {
        Peer::start("/usr/sbin/nginx", |command, socket, dir| {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|kind| format!("{kind}_temp_path {kind};"))
                .concat();
            let config = format!(
                "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
                 http {{ {temporary} access_log off; keepalive_requests 100000000; server {{ listen unix:{}; return 200 {}; }} }}",
                socket.display(),
                "x".repeat(1024)
            );
            std::fs::write(dir.join("nginx.conf"), config).expect("the folder is writable");
            command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir);
        })
    }
}
