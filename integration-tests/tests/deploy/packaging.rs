//! The Compose file, the Dockerfiles and the release archive.

use fenceline_integration_tests::Fleet;

use super::*;

#[test]
fn compose_file_and_dockerfiles_are_valid_and_ports_are_on_loopback() {
    run("check-jsonschema --builtin-schema vendor.compose-spec compose/compose.yaml", "");
    run("hadolint Dockerfile compose/connect.Dockerfile", "");
    let compose = objects(&run("cat compose/compose.yaml", "")).remove(0);
    for service in compose["services"].as_object().unwrap().values() {
        assert!(items(&service["ports"]).iter().all(|port| port.as_str().unwrap().starts_with("127.0.0.1:")));
        let sources = items(&service["volumes"]).iter().filter_map(|volume| volume.as_str()?.split(':').next());
        sources
            .filter(|source| source.starts_with('.'))
            .for_each(|source| drop(run(&format!("ls compose/{source}"), "")));
    }
}

/// Makes the release archive in that folder, and unpacks it there.
pub fn unpack(dir: &Path) -> &Path {
    let path = dir.display();
    run(
        &format!(
            "deploy/packaging/dist.sh {BINARY} {path} {STATIC_BINARY} && cd {path} && sha256sum -c ./*.sha256 && tar -xzf ./*.tar.gz --strip-components=1"
        ),
        "",
    );
    dir
}

#[test]
fn unpacked_archive_caches_and_invalidates() {
    let dir = tempfile::tempdir().unwrap();
    let path = unpack(dir.path()).display();
    let completions = run(
        &format!(
            "bash -c 'source {path}/completions/fenceline.bash; COMP_WORDS=(fenceline inv); COMP_CWORD=1; _fenceline fenceline inv fenceline; echo $COMPREPLY'"
        ),
        "",
    );
    assert_eq!(completions, "invalidator\n");
    run(
        &format!(
            "cd {path} && helm template deploy --set-file config=compose/fenceline.toml --set injector.enabled=false,rules.enabled=true"
        ),
        "",
    );

    let Fleet { a, b, .. } = &mut Fleet::new(&format!("{path}/bin/fenceline"), "");
    b.cache("ref:1/main", "a11ce00");
    assert_eq!(a.client.delete("ref:1/main").unwrap().status, 204);
    b.until_status("ref:1/main", 404);
}
