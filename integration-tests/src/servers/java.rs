//! Commands that run Kafka's Java programs from `.stack/jars`.

use std::process::Command;

use crate::{checkout::repository, process::Process, servers::issuer};

pub(crate) fn java(main_class: &str) -> Command {
    java_from("kafka", main_class)
}

pub(crate) fn java_from(folder: &str, main_class: &str) -> Command {
    let jars = repository(".stack/jars").join(folder);
    assert!(jars.exists(), "Kafka's jars are missing; run `integration-tests/stack/install.sh stack`");
    let mut java = Process::command("java");
    // Only the C1 compiler and one collector thread, since the whole stack may share two cores.
    java.args([
        "-Xms256m",
        "-Xmx1g",
        "-XX:TieredStopAtLevel=1",
        "-XX:+UseSerialGC",
        "-Dorg.slf4j.simpleLogger.showDateTime=true",
    ]);
    java.arg(format!("-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={}", issuer::keys_url()));
    java.arg("-cp").arg(jars.join("*")).arg(main_class);
    java
}
