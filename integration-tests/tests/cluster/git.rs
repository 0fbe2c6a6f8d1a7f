//! The table of docs/git.md, with a Git that is newer than Debian's.

use fenceline_integration_tests::{Fleet, Repository};

use super::*;

#[test]
fn hook_follows_symbolic_refs_and_spares_packed_ones_in_either_format_of_refs() {
    let (root, mut fleet) =
        (tempfile::tempdir().unwrap(), Fleet::new(BINARY, "[[namespace]]\nprefix = 'ref:'\nttl = '1h'"));
    let keys = ["main", "alias", "new", "HEAD"].map(|name| format!("ref:1/{name}"));
    // With reftable, Git does not run the hook for a rename.
    for (format, renamed) in [("files", [404; 4]), ("reftable", [200; 4])] {
        let repository = Repository(root.path().join(format));
        let git = |arguments: &str| {
            let output = repository.command(arguments).env("PATH", conda("bin")).output().unwrap();
            assert!(output.status.success(), "{arguments}: {output:?}");
        };
        fs::create_dir(&repository.0).unwrap();
        for arguments in [&format!("init -b main --ref-format={format}"), "commit --allow-empty -m 1", "branch old"] {
            git(arguments);
        }
        repository.hook(&format!("exec {BINARY} git-hook --repository 1 --socket {} \"$@\"", fleet.a.socket.display()));
        for (arguments, expected) in [
            ("refs optimize --all", [200; 4]),
            ("symbolic-ref refs/heads/alias refs/heads/main", [200, 404, 200, 404]),
            ("commit --allow-empty -m 2", [404, 200, 200, 404]),
            ("gc", [200; 4]),
            ("branch -m old new", renamed),
            ("branch -C main new", [200; 4]),
            ("symbolic-ref HEAD refs/heads/new", [200, 200, 200, 404]),
        ] {
            fleet.a.write_local_all(&keys, "old");
            git(arguments);
            assert_eq!(keys.each_ref().map(|key| fleet.a.get(key).status), expected, "{format}: {arguments}");
        }
    }
}
