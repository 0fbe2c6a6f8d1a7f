use fenceline_integration_tests::{SASL_PASSWORD, eventually};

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
        b.cache(MAIN, "old");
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
    let found = complaints(&deployment, None);
    assert!(found.len() == 1 && found[0].starts_with("fail: kafka") && !found[0].contains("wrong-horse"), "{found:?}");
}
