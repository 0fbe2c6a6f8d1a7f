//! Runs the `sh` blocks of the page in one shell, and looks for each line of its `text` blocks in what they print.

use std::path::Path;

use fenceline_integration_tests::{free_port, repository};

use super::*;

#[test]
fn page_runs_as_it_stands() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let mut database = stack.postgres.create_empty_database("guide");
    let page = fs::read_to_string(repository("docs/getting-started.md")).unwrap();
    let blocks =
        |kind: &'static str| page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(kind));
    let addresses = [
        ("postgres://postgres:postgres@localhost:5432/guide", stack.postgres.url("guide")),
        ("localhost:9092", stack.kafka.address.clone()),
        ("http://localhost:8083", stack.connect.url.clone()),
    ];
    let script = addresses.iter().fold(blocks("sh\n").collect::<String>(), |script, (usual, own)| {
        assert_eq!(script.matches(usual).count(), 1);
        script.replace(usual, own)
    });

    let mut shell = Process::command("timeout");
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    shell.args(["300", "bash", "-ec", &format!("trap 'kill $(jobs -p) 2>/dev/null || :' EXIT\n{script}")]);
    shell.current_dir(dir.path()).env("PATH", path).env("no_proxy", "*");
    for role in ["SIDECAR", "INVALIDATOR"] {
        shell.env(format!("FENCELINE_{role}_ADMIN"), format!("127.0.0.1:{}", free_port()));
    }
    let output = shell.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    let pieces: Vec<_> = blocks("text\n").flat_map(str::lines).flat_map(|line| line.split("...")).collect();
    assert!(pieces.iter().any(|piece| piece.contains("STALE")));
    pieces.iter().fold(&*printed, |rest, piece| {
        rest.split_once(piece).unwrap_or_else(|| panic!("{piece:?} is not where the page has it:\n{printed}")).1
    });
    assert!(!traces(&mut database).contains("fenceline"));
}
