//! A real Prometheus on the live stack, and the runbooks followed as they are written.

mod every_command;
mod stages;

use std::{fs, os::unix::fs::PermissionsExt};

use fenceline_integration_tests::{Node, Prometheus, RedisTier, RunbookStep, eventually, repository, shell};

use super::*;

/// Stands in for the two things that the runbooks ask of kubectl.
const KUBECTL: &str = r#"#!/bin/sh
case "$*" in
*" exec "*) while [ "$1" != -- ]; do shift; done; shift; exec "$@" ;;
*" logs "*component=invalidator*) tail -n 30 "$INVALIDATOR_LOG" ;;
*" logs "*) tail -n 30 "$SIDECAR_LOG" ;;
*) exit 2 ;;
esac
"#;

fn read(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

/// A shell with the variables and tools that the runbooks assume.
struct Operator {
    variables: String,
    _tools: tempfile::TempDir,
}

impl Operator {
    fn new(
        stack: &Stack,
        name: &str,
        connect: &str,
        prometheus: &Prometheus,
        invalidator: &Node,
        pod: &Pod,
    ) -> Operator {
        let tools = tempfile::tempdir().unwrap();
        fs::write(tools.path().join("kubectl"), KUBECTL).unwrap();
        fs::set_permissions(tools.path().join("kubectl"), fs::Permissions::from_mode(0o755)).unwrap();
        std::os::unix::fs::symlink(BINARY, tools.path().join("fenceline")).unwrap();
        let [tools_dir, socket_dir, invalidator_log, sidecar_log] =
            [tools.path(), pod.socket.parent().unwrap(), &invalidator.process.log, &pod.node.process.log]
                .map(|path| path.display());
        let variables = format!(
            "exec 2>&1; export PATH={tools_dir}:$PATH FENCELINE_SIDECAR_SOCKET_DIR={socket_dir} INVALIDATOR_LOG={invalidator_log} \
             SIDECAR_LOG={sidecar_log} PROMETHEUS={} CONNECT={connect} CONNECTOR={name} DATABASE={}",
            prometheus.url,
            stack.postgres.url(name)
        );
        Operator { variables, _tools: tools }
    }

    /// Runs a script, and returns both outputs.
    fn run(&self, script: &str) -> Result<String, String> {
        shell(&format!("{}\n{script}", self.variables), "")
    }

    /// What the step prints, even if it fails.
    fn follow(&self, step: &RunbookStep) -> String {
        self.run(&step.script).unwrap_or_else(|printed| printed)
    }
}
