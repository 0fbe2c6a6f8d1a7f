//! Each package is installed outside the checkout, from its file and from a git URL, and runs the manual's lines.

use fenceline_integration_tests::{Pod, Signal, repository};
use tempfile::TempDir;

use super::*;

/// A temporary folder, whose `origin` is a Git repository with a copy of the clients.
fn temporary_origin() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let git = "git -c user.name=test -c user.email=test@example.org";
    let copy = format!("mkdir {0}/origin && cp -r clients {0}/origin && cd {0}/origin", dir.path().display());
    run(&format!("{copy} && git init -q && git add . && {git} commit -q -m all"), "");
    dir
}

/// The manual's example, with a database that always gives `loaded`.
fn example(language: &str, loaded: &str) -> String {
    let manual = std::fs::read_to_string(repository("docs/clients.md")).unwrap();
    let code = manual.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap();
    match language {
        "python" => format!("def read_branch(*_): return '{loaded}'\n{code}print(commit.decode())"),
        _ => format!("def read_branch(*) = '{loaded}'\n{code}puts commit"),
    }
}

/// Each command runs the program on its standard input, with one of the two installations.
fn assert_work(language: &str, [from_file, from_git]: [String; 2]) {
    let mut fleet = Fleet::new(BINARY, "[freshness]\nmax_lag = '10m'\n[[namespace]]\nprefix = 'ref:'\nttl = '10m'");
    let settings = [("FENCELINE_SIDECAR_ORIGIN_BUDGET", "0"), ("FENCELINE_FRESHNESS_MAX_LAG", "4s")];
    let [shedding, mut short_lag] = settings.map(|setting| fleet.deployment.pod_with(&[setting]));
    let folder = |pod: &Pod| pod.socket.parent().unwrap().display().to_string();
    let [pod, shedding] = [&fleet.a, &shedding].map(folder);
    let run_example = |pod: &str, command: &str, loaded: &str| {
        let script = format!("export FENCELINE_SIDECAR_SOCKET_DIR={pod}; {command}");
        fenceline_integration_tests::shell(&script, &example(language, loaded))
    };
    assert_eq!(run_example(&pod, &from_file, "first").as_deref(), Ok("first\n"));
    assert_eq!(run_example(&pod, &from_git, "second").as_deref(), Ok("first\n"));
    assert!(run_example(&shedding, &from_file, "first").unwrap_err().contains("Shed"));
    short_lag.write_local("ref:1/main", "first");
    fleet.invalidator.process.stop(Signal::KILL);
    short_lag.until_status("ref:1/main", 503);
    assert_eq!(run_example(&folder(&short_lag), &from_git, "third").as_deref(), Ok("third\n"));
}

#[test]
fn wheel_works_when_installed_from_its_file_and_from_git() {
    let dir = temporary_origin();
    let (path, pip) = (dir.path().display(), "pip install --quiet --no-deps --no-build-isolation --target");
    run(&format!("cd {path} && python -m build --no-isolation --outdir dist origin/clients/python"), "");
    run(&format!("cd {path} && {pip} file dist/*.whl && test -f file/fenceline/py.typed"), "");
    run(&format!("cd {path} && {pip} git 'git+file://{path}/origin#subdirectory=clients/python'"), "");
    let python =
        |target| format!("cd {path} && export PYTHONPATH={target} && python -c 'import fenceline.django' && python -");
    assert_work("python", ["file", "git"].map(python));
}

#[test]
fn gem_works_when_installed_from_its_file_and_from_git() {
    let dir = temporary_origin();
    let path = dir.path().display();
    let gemfile =
        format!("gem 'activesupport'\ngem 'fenceline', git: 'file://{path}/origin', glob: 'clients/ruby/*.gemspec'");
    std::fs::write(dir.path().join("Gemfile"), gemfile).unwrap();
    let with_gem_home = |home| format!("cd {path} && export HOME={path} GEM_HOME={path}/{home} &&");
    run(&format!("cd {path}/origin/clients/ruby && gem build --output {path}/fenceline.gem"), "");
    run(&format!("{} gem install --local --no-document fenceline.gem", with_gem_home("file")), "");
    run(&format!("{} bundle install", with_gem_home("git")), "");
    let ruby = "-r active_support/cache/fenceline_store -";
    assert_work(
        "ruby",
        [
            format!("{} ruby {ruby}", with_gem_home("file")),
            format!("{} ruby -r bundler/setup {ruby}", with_gem_home("git")),
        ],
    );
}
