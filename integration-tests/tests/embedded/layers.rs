//! Imports go one way, and the core depends on nothing that does I/O.

use std::{
    fs,
    path::{Path, PathBuf},
};

use fenceline_integration_tests::repository;

use crate::imports::Crate;

/// Every `lib.rs` and `main.rs` under a folder.
fn crate_roots(path: &Path) -> Vec<PathBuf> {
    match path.file_name().and_then(|name| name.to_str()).unwrap_or_default() {
        "lib.rs" | "main.rs" => vec![path.to_owned()],
        name if !path.is_dir() || name == "target" || name.starts_with('.') => Vec::new(),
        _ => fs::read_dir(path).unwrap().flat_map(|entry| crate_roots(&entry.unwrap().path())).collect(),
    }
}

#[test]
fn no_files_or_folders_import_each_other_in_a_circle() {
    let roots: Vec<_> =
        fs::read_dir(repository("")).unwrap().flat_map(|entry| crate_roots(&entry.unwrap().path())).collect();
    assert!(roots.len() > 20);
    let circles = roots.iter().map(|root| (root, Crate::read(root).circles()));
    let circles: Vec<_> = circles.filter(|(_, imports)| !imports.is_empty()).collect();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn circles_are_found_through_a_parent_a_re_export_and_a_macro() {
    let circles = |parent: &str, second: &str| {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("deep")).unwrap();
        for (file, code) in [
            ("lib.rs", "mod deep;"),
            ("deep/mod.rs", &format!("mod first; mod second; pub use first::First; {parent}")),
            ("deep/first.rs", "use super::second::{self, Second}; pub struct First(Second);"),
            ("deep/second.rs", second),
        ] {
            fs::write(dir.path().join(file), code).unwrap();
        }
        Vec::from_iter(Crate::read(&dir.path().join("lib.rs")).circles())
    };
    assert!(circles("", "pub struct Second(std::fs::File);").is_empty());
    let between_siblings = ["/deep/first -> /deep/second", "/deep/second -> /deep/first"];
    assert_eq!(circles("", "use super::First;"), between_siblings);
    assert_eq!(circles("", "fn f() { vec![crate::deep::First::new()] }"), between_siblings);
    assert_eq!(circles("struct Parent;", "use super::Parent;").len(), 3);
}

#[test]
fn core_has_no_runtime_no_kafka_no_metrics_library_and_no_system_calls_for_files_or_sockets() {
    let manifest = fs::read_to_string(repository("sidecar/core/Cargo.toml")).unwrap();
    for name in ["tokio", "rdkafka", "prometheus", "quanta", "fenceline-bus", "fenceline-service", "fenceline-tier"] {
        assert!(!manifest.contains(name), "{name}");
    }
    let core = Crate::read(&repository("sidecar/core/src/lib.rs"));
    let used = core.std_modules();
    assert!(used.contains("sync"));
    assert!(!["fs", "net", "os", "process", "thread"].iter().any(|name| used.contains(name)), "{used:?}");
}
