//! Runs shell scripts and other short-lived programs.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use crate::checkout::repository;

/// Runs `sh -c` in the repository, with the tools that `make test` installs first on the PATH. Returns standard output,
/// or on failure both outputs.
pub fn shell(script: &str, input: &str) -> Result<String, String> {
    let [tools, python] = [".stack/bin", ".stack/venv/bin"].map(repository);
    let path = format!("{}:{}:{}", tools.display(), python.display(), std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new("sh");
    command.args(["-c", script]).current_dir(repository("")).env("PATH", path).env("no_proxy", "*");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().expect("sh runs");
    let mut stdin = child.stdin.take().expect("it is piped");
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input.as_bytes()));
        child.wait_with_output().expect("the child is ours")
    });
    let [printed, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() { Ok(printed) } else { Err(printed + &errors) }
}

/// Like `shell`, but panics on failure.
#[track_caller]
pub fn run(script: &str, input: &str) -> String {
    match shell(script, input) {
        Ok(printed) => printed,
        Err(printed) => panic!("{script} failed:\n{printed}"),
    }
}

/// Builds one of the programs in `tests/clients/go`.
pub fn go_program(name: &str) -> std::path::PathBuf {
    let program = repository(".stack/bin").join(format!("go-{name}"));
    let mut command = Command::new("go");
    command.args(["build", "-o"]).arg(&program).arg(format!("./{name}"));
    let output = command.current_dir(repository("integration-tests/tests/clients/go")).output();
    assert!(output.as_ref().is_ok_and(|output| output.status.success()), "{output:?}");
    program
}

/// A command for `shell` that runs Ruby with our gem. Rails 6 and redis-rb 4 are the system's, and later versions are
/// in `.stack/sources`.
pub fn ruby(rails: u8) -> String {
    let libraries =
        format!("$PWD/.stack/sources/rails-{rails}/*/lib $PWD/.stack/sources/gems/usr/share/*/all/gems/*/lib");
    let later = format!("RUBYLIB=$(ls -d {libraries} | paste -sd:) ruby");
    format!("{} -I clients/ruby/lib", if rails > 6 { &later } else { "ruby" })
}
