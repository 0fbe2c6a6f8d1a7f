//! The static binary, put on the application's PATH for Git's hook.

use serde_json::{Value, json};

/// The name of both the init container and its volume. The volume is on disk, where it counts against no memory limit.
pub const NAME: &str = "fenceline-hook";
const DIR: &str = "/opt/fenceline";

pub fn volume() -> Value {
    json!({"name": NAME, "emptyDir": {}})
}

pub fn mount() -> Value {
    json!({"name": NAME, "mountPath": "/usr/local/bin/fenceline", "subPath": "fenceline", "readOnly": true})
}

/// The init container that copies the binary, and ends before the sidecar starts. It has the sidecar's resources, so it
/// adds nothing to the pod's requests and passes the same quotas.
pub fn copier(sidecar: &Value) -> Value {
    json!({
        "name": NAME,
        "image": sidecar["image"],
        // Without the file the hook only warns, which is better than a pod that does not start.
        "command": ["sh", "-c", format!("cp /usr/local/bin/fenceline-static {DIR}/fenceline || true")],
        "resources": sidecar["resources"],
        "securityContext": sidecar["securityContext"],
        "volumeMounts": [{"name": NAME, "mountPath": DIR}],
    })
}
