//! The example service in examples/forge.

use std::{
    net::TcpStream,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use crate::{
    checkout::repository,
    fenceline::{deployment::Deployment, pod::Pod},
    http,
    process::{Process, free_port},
};

static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let binary = repository(".stack/bin/forge");
    let built =
        Command::new("go").args(["build", "-o"]).arg(&binary).current_dir(repository("examples/forge")).output();
    let built = built.expect("Go is installed; `make test` and `make up` do that");
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    binary
});

/// One replica of the service, with its sidecar.
pub struct Forge {
    pub url: String,
    _process: Process,
    pub pod: Pod,
}

impl Forge {
    pub fn start(deployment: &Deployment, database_url: &str, git_root: &Path) -> Forge {
        let git_root = git_root.to_str().expect("the path is text");
        let (pod, address) =
            (deployment.pod_with(&[("FENCELINE_GIT_ROOT", git_root)]), format!("127.0.0.1:{}", free_port()));
        let mut command = Process::command(&*BINARY);
        command.args(["-listen", &address, "-database", database_url, "-git-root", git_root]);
        command.env("FENCELINE_SIDECAR_SOCKET_DIR", pod.socket.parent().expect("it is in a folder"));
        let mut process = Process::start(command, &deployment.logs.join("forge.log"));
        process.until("the service listens", || TcpStream::connect(&address));
        Forge { url: format!("http://{address}"), _process: process, pod }
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        let mut response = http::agent().get(format!("{}{path}", self.url)).call().expect("the service answers");
        (response.status().as_u16(), response.body_mut().read_to_string().expect("the body is text"))
    }
}
