//! Real Git repositories, driven through the `git` command.

use std::{
    fs,
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

/// A repository, by its path.
pub struct Repository(pub PathBuf);

impl Repository {
    /// `options` are those of `git init`.
    pub fn init(path: &Path, options: &str) -> Repository {
        fs::create_dir_all(path).expect("the folder is writable");
        let repository = Repository(path.to_owned());
        repository.git(&format!("init --quiet --initial-branch=main {options}"));
        repository
    }

    /// A `git` command in this repository, without the machine's configuration. `arguments` is split at whitespace.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("git");
        command
            .args(["-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "gc.auto=0", "-C"])
            .arg(&self.0);
        command
            .args(arguments.split_whitespace())
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .env("GIT_CONFIG_NOSYSTEM", "1");
        command
    }

    /// Runs `git` with this input, and returns its output.
    #[track_caller]
    pub fn pipe(&self, arguments: &str, input: &[u8]) -> Vec<u8> {
        let mut command = self.command(arguments);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.expect("git is installed; `make test` does that");
        let mut stdin = child.stdin.take().expect("it is piped");
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().expect("git ends")
        });
        assert!(output.status.success(), "git {arguments}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    #[track_caller]
    pub fn git(&self, arguments: &str) -> String {
        String::from_utf8_lossy(&self.pipe(arguments, b"")).trim().to_owned()
    }

    /// Installs this shell script as the `reference-transaction` hook.
    pub fn hook(&self, script: &str) {
        let git_dir = Some(self.0.join(".git")).filter(|dir| dir.is_dir()).unwrap_or(self.0.clone());
        let path = git_dir.join("hooks/reference-transaction");
        fs::create_dir_all(git_dir.join("hooks"))
            .and_then(|()| fs::write(&path, format!("#!/bin/sh\n{script}\n")))
            .and_then(|()| fs::set_permissions(&path, fs::Permissions::from_mode(0o755)))
            .expect("the folder is writable");
    }

    /// Writes a loose blob, and returns its id.
    pub fn blob(&self, content: &[u8]) -> String {
        String::from_utf8_lossy(&self.pipe("hash-object -w --stdin", content)).trim().to_owned()
    }

    /// Commits files on top of `main`, and returns the commit's id.
    pub fn commit(&self, files: &[(&str, &[u8])]) -> String {
        self.import([files.iter().map(|&(path, content)| (path.to_owned(), content.to_vec())).collect()].into_iter())
    }

    /// Adds commits that each change a few of `files` source files slightly, so that a repack makes deltas.
    pub fn grow(&self, files: usize, commits: usize, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let line = |random: &mut fastrand::Rng| {
            let words = ["let", "value", "self", "return", "match", "key", "None", "result", "=", "(", ");", "error"];
            let mut word = || format!("{}{} ", words[random.usize(..words.len())], random.u8(..8));
            (0..7).map(|_| word()).collect::<String>() + "\n"
        };
        let lines = |random: &mut fastrand::Rng| (0..10 << random.u32(..6)).map(|_| line(random)).collect();
        let mut texts: Vec<Vec<String>> = (0..files).map(|_| lines(&mut random)).collect();
        self.import((0..commits).map(|commit| {
            let changed: Vec<_> =
                if commit == 0 { (0..files).collect() } else { (0..3).map(|_| random.usize(..files)).collect() };
            let change = |file: usize| {
                let at = random.usize(..texts[file].len());
                texts[file].insert(at, line(&mut random));
                (format!("src/{}/{}/{file}.rs", file % 7, file % 31), texts[file].concat().into_bytes())
            };
            changed.into_iter().map(change).collect()
        }));
    }

    fn import(&self, commits: impl Iterator<Item = Vec<(String, Vec<u8>)>>) -> String {
        let mut parent = if self.git("branch --list main").is_empty() { "" } else { "from refs/heads/main^0\n" };
        let mut script = Vec::new();
        for files in commits {
            let head = "commit refs/heads/main\ncommitter Test <test@example.com> 1800000000 +0000\ndata 6\nChange\n";
            script.extend([head, std::mem::take(&mut parent)].concat().bytes());
            for (path, content) in files {
                script.extend(format!("M 100644 inline {path}\ndata {}\n", content.len()).bytes().chain(content));
            }
        }
        self.pipe("fast-import --quiet", &script);
        self.git("rev-parse main")
    }

    /// Each object's id and canonical form, as `git cat-file` gives them.
    pub fn objects(&self) -> Vec<(String, Vec<u8>)> {
        let (all, mut objects) = (self.pipe("cat-file --batch --batch-all-objects", b""), Vec::new());
        let mut rest = &all[..];
        while let Some(end) = rest.iter().position(|&byte| byte == b'\n') {
            let line = String::from_utf8_lossy(&rest[..end]);
            let (id, header) = line.split_once(' ').expect("a type follows the id");
            let size: usize =
                header.rsplit(' ').next().and_then(|size| size.parse().ok()).expect("a size ends the line");
            objects.push((id.to_owned(), [header.as_bytes(), b"\0", &rest[end + 1..][..size]].concat()));
            rest = &rest[end + size + 2..];
        }
        objects
    }

    pub fn is_delta(&self, id: &str) -> bool {
        self.pipe("cat-file --batch-check=%(deltabase)", format!("{id}\n").as_bytes())
            .trim_ascii()
            .iter()
            .any(|&digit| digit != b'0')
    }
}
