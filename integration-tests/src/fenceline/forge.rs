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

const TOKEN: &str = "Fenceline-Token";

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
        self.get_after(path, "0")
    }

    /// Reads as the user whose writes the token stands for.
    pub fn get_after(&self, path: &str, token: &str) -> (u16, String) {
        let request = http::agent().get(format!("{}{path}", self.url)).header(TOKEN, token);
        let mut response = request.call().expect("the service answers");
        (response.status().as_u16(), response.body_mut().read_to_string().expect("the body is text"))
    }

    /// Returns the token for the write.
    pub fn put(&self, path: &str) -> String {
        let response = http::agent().put(format!("{}{path}", self.url)).send_empty().expect("the service answers");
        assert_eq!(response.status(), 200);
        response.headers()[TOKEN].to_str().expect("a token is text").to_owned()
    }
}
