//! Kafka with TLS, SASL, OAuth and ACLs.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use fenceline_integration_tests::{
    SASL_PASSWORD, eventually,
    issuer::{self, CLIENT_SECRET, Issuer},
    repository, run, throughout,
};

use super::*;

fn secured(stack: &Stack, bus: &str, mechanism: &str, password: &str) -> (Deployment, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{password}\n")).unwrap();
    let config = format!(
        "[kafka]\nbrokers = '{}'\nbus = '{bus}'\n[kafka.properties]\nsecurity.protocol = 'sasl_ssl'\nssl.ca.location = {:?}\n\
         sasl.mechanism = '{mechanism}'\nsasl.username = 'fenceline'\nsasl.password = {{ file = {:?} }}\ndebug = 'conf,security'",
        stack.kafka.secure_address,
        stack.kafka.certificate,
        file.path()
    );
    (Deployment::new(BINARY, &config, Some(stack.logs.join(bus))), file)
}

#[test]
fn tls_works_with_plain_and_with_scram() {
    let stack = Stack::shared();
    for (bus, mechanism) in [("plain", "PLAIN"), ("scram", "SCRAM-SHA-512")] {
        let (deployment, _secret) = secured(&stack, bus, mechanism, SASL_PASSWORD);
        let (_invalidator, [mut a, mut b]) = deployment.start_all();
        b.write_local(MAIN, "old");
        assert_eq!(a.client.delete(MAIN).unwrap().status, 204);
        b.until_status(MAIN, 404);
    }
}

#[test]
fn wrong_password_is_named_and_never_logged() {
    let stack = Stack::shared();
    let (deployment, _secret) = secured(&stack, "refused", "SCRAM-SHA-512", "wrong-horse");
    let mut command = deployment.command("invalidator");
    command.env("FENCELINE_LOG", "trace");
    let invalidator = deployment.start("invalidator", command);
    eventually("the refusal is logged", || invalidator.process.log().find("Authentication failed").ok_or(()));
    assert!(!invalidator.process.log().contains("wrong-horse"));
    let found = problems(&deployment, None);
    assert!(found.len() == 1 && found[0].starts_with("fail: kafka") && !found[0].contains("wrong-horse"), "{found:?}");
}

fn with_oauth(stack: &Stack, bus: &str, oauth: &str) -> Deployment {
    let config = format!(
        "[kafka]\nbrokers = '{}'\nbus = '{bus}'\n[kafka.oauth]\n{oauth}\n[kafka.properties]\nsecurity.protocol = 'sasl_ssl'\nssl.ca.location = {:?}",
        stack.kafka.secure_address, stack.kafka.certificate,
    );
    Deployment::new(BINARY, &config, Some(stack.logs.join(bus)))
}

fn client_of(issuer: &Issuer, secret: &str) -> String {
    format!("token_url = '{}'\nclient_id = 'fenceline'\nclient_secret = '{secret}'\nscope = 'bus'", issuer.url)
}

/// The broker ends a connection whose token has expired, so only a renewal keeps the pods fresh.
#[test]
fn oauth_tokens_from_an_issuer_a_file_or_a_command_are_renewed() {
    let (stack, issuer, dir) = (Stack::shared(), Issuer::start(10), tempfile::tempdir().unwrap());
    let (file, spare) = (dir.path().join("token"), dir.path().join("spare"));
    let rotate = || {
        std::fs::write(&spare, issuer::token(10) + "\n").unwrap();
        std::fs::rename(&spare, &file).unwrap();
    };
    let sources = [
        ("oidc", client_of(&issuer, CLIENT_SECRET)),
        ("token-file", format!("token_file = {file:?}")),
        ("token-command", format!("token_command = ['cat', {file:?}]\nextensions = {{ cluster = 'one' }}")),
    ];
    rotate();
    std::thread::scope(|scope| {
        let runs = sources.each_ref().map(|(bus, oauth)| {
            let deployment = with_oauth(&stack, bus, oauth);
            scope.spawn(move || {
                let (_invalidator, [mut a, mut b]) = deployment.start_all();
                b.write_local(MAIN, "old");
                throughout(Duration::from_secs(14), || b.assert_hit(MAIN, "old"));
                b.catch_up();
                assert_eq!(a.client.delete(MAIN).unwrap().status, 204);
                b.until_status(MAIN, 404);
                assert_eq!(problems(&deployment, None), [""; 0]);
            })
        });
        while !runs.iter().all(|run| run.is_finished()) {
            std::thread::sleep(Duration::from_secs(1));
            rotate();
        }
    });
    assert!(issuer.issued.load(Relaxed) >= 6);
}

#[test]
fn issuer_that_refuses_is_named_and_the_secret_is_never_logged() {
    let (stack, issuer) = (Stack::shared(), Issuer::start(60));
    let deployment = with_oauth(&stack, "no-token", &client_of(&issuer, "wrong-horse"));
    let mut pod = deployment.pod_with(&[("FENCELINE_LOG", "trace")]);
    eventually("the refusal is logged", || {
        pod.node.process.log().find("401 invalid_client; check `client_id`").ok_or(())
    });
    assert_eq!(pod.get(MAIN).status, 503);
    assert!(!pod.node.process.log().contains("wrong-horse"));
}

#[test]
fn documented_acls_are_enough() {
    let stack = Stack::shared();
    let mut example = example(&stack, "acls", "");
    let properties = format!(
        "[kafka.properties]\nsecurity.protocol = 'sasl_ssl'\nssl.ca.location = {:?}\nsasl.mechanism = 'PLAIN'\n\
         sasl.username = {{ env = 'ROLE' }}\nsasl.password = '{SASL_PASSWORD}'",
        stack.kafka.certificate
    );
    let config = std::fs::read_to_string(&example.deployment.config)
        .unwrap()
        .replace(&stack.kafka.address, &stack.kafka.secure_address);
    let deployment = Deployment::new(BINARY, &(config + &properties), Some(stack.logs.join("acls")));
    let mut command = deployment.command("invalidator");
    command.env("ROLE", "invalidator");
    let invalidator = deployment.start("invalidator", command);
    eventually("it is refused", || invalidator.process.log().find("uthorization failed").ok_or(()));

    let docs = std::fs::read_to_string(repository("docs/kubernetes.md")).unwrap();
    let rows = docs
        .split_once("## Kafka ACLs")
        .unwrap()
        .1
        .lines()
        .filter(|line| line.starts_with("| sidecar") || line.starts_with("| invalidator"));
    let grants = rows.flat_map(|row| {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let resource = cells[2].replace(['`', '*'], "").replace("fenceline", "acls").replace("vcs", "acls");
        cells[3].split(", ").map(|operation| format!(" '{} {resource} {operation}'", cells[1])).collect::<Vec<_>>()
    });
    run(
        &format!(
            "java -cp '.stack/jars/kafka/*' integration-tests/tests/stack/Acls.java {}{}",
            stack.kafka.address,
            grants.collect::<String>()
        ),
        "",
    );
    let mut pod = deployment.pod_with(&[("ROLE", "sidecar")]);
    example.sql(INSERT_MAIN);
    pod.catch_up();
    invalidator.until_rule_is("ref:{repo_id}/{name}", "verified");
    assert_exact(&mut pod, MAIN, || example.sql(UPDATE_MAIN));
    assert_eq!(pod.client.delete(MAIN).unwrap().status, 204);
    assert!(!pod.node.process.log().contains("uthorization failed"), "{}", pod.node.process.log());
}
