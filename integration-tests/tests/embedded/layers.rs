//! Imports go one way, and the core depends on nothing that does I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use fenceline_integration_tests::repository;

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// A file's code, or that of all in a folder, without comments and tests.
fn code(path: &Path) -> String {
    if path.file_stem().is_some_and(|name| name == "tests") {
        return String::new();
    } else if path.is_dir() {
        return entries(path).map(|path| code(&path)).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.filter(|line| !line.trim_start().starts_with("//")).flat_map(|line| [line, "\n"]).collect()
}

/// The first name of each path that follows `start`: `a` and `c` for `start{a::{b}, c}`.
fn names_after(code: &str, start: &str) -> Vec<String> {
    let word = |text: &str| text.trim_start().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect();
    let mut names = Vec::new();
    for rest in code.split(start).skip(1) {
        let mut depth = 0;
        for (at, sign) in rest.char_indices() {
            depth += i32::from(sign == '{') - i32::from(sign == '}');
            match (depth, sign) {
                (0, _) => break,
                (1, '{' | ',') => names.push(word(&rest[at + 1..])),
                _ => {}
            }
        }
        names.push(word(rest));
    }
    names.retain(|name: &String| !name.is_empty());
    names
}

/// The top-level modules that lie on a circle, or that lead to one.
fn tangled(source: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let name = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
    let (roots, modules): (Vec<_>, Vec<_>) = entries(source).partition(|path| ["lib", "main"].contains(&&*name(path)));
    let root: String = roots.iter().map(|path| code(path)).collect();
    // The root may pass a module's item on under its own name.
    let mut homes = BTreeMap::new();
    for module in modules.iter().map(|path| name(path)) {
        let items = names_after(&root, &format!("use {module}::")).into_iter().chain([module.clone()]);
        homes.extend(items.map(|item| (item, module.clone())));
    }
    let mut imports = BTreeMap::new();
    for path in &modules {
        let used = names_after(&code(path), "crate::").into_iter().filter_map(|item| homes.get(&item).cloned());
        imports.insert(name(path), used.filter(|other| *other != name(path)).collect::<BTreeSet<_>>());
    }
    while let Some(leaf) = imports.iter().find(|(_, used)| used.is_empty()).map(|(name, _)| name.clone()) {
        imports.remove(&leaf);
        imports.values_mut().for_each(|used| _ = used.remove(&leaf));
    }
    imports
}

#[test]
fn no_crate_has_a_circle_among_its_top_level_modules() {
    let folders = entries(&repository("")).chain([repository(""), repository("clients/rust")]);
    let crates: Vec<_> = folders.filter(|folder| folder.join("Cargo.toml").exists()).collect();
    assert!(crates.len() > 12);
    let circles = crates.iter().map(|folder| (folder, tangled(&folder.join("src"))));
    let circles: Vec<_> = circles.filter(|(_, circle)| !circle.is_empty()).collect();
    assert!(circles.is_empty(), "{circles:?}");
}

#[test]
fn core_has_no_runtime_no_kafka_no_metrics_library_and_no_system_calls_for_files_or_sockets() {
    let manifest = fs::read_to_string(repository("core/Cargo.toml")).unwrap();
    for name in ["tokio", "rdkafka", "prometheus", "quanta", "fenceline-bus", "fenceline-telemetry", "fenceline-tier"] {
        assert!(!manifest.contains(name), "{name}");
    }
    let used = names_after(&code(&repository("core/src")), "std::");
    assert!(used.iter().any(|name| name == "sync"));
    assert!(!used.iter().any(|name| ["fs", "net", "os", "process", "thread"].contains(&name.as_str())), "{used:?}");
}
