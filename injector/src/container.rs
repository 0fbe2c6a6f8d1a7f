//! The sidecar's container and its volumes.

use std::path::{Component, Path};

use serde_json::{Value, json};

use crate::{
    annotations::{Annotations, fault},
    settings::Settings,
};

pub const NAME: &str = "fenceline";
pub const SOCKET_VOLUME: &str = "fenceline-socket";
/// On disk, since it holds what is too large for memory.
const SCRATCH_VOLUME: &str = "fenceline-scratch";
pub const SOCKET_DIR: &str = "/run/fenceline";
const CONFIG_DIR: &str = "/etc/fenceline/config";
const SECRETS_DIR: &str = "/etc/fenceline/secrets";
const STATE_DIR: &str = "/var/lib/fenceline";
const SCRATCH_DIR: &str = "/var/tmp/fenceline";
/// The image's user.
const UID: u32 = 65532;

/// Returns the sidecar's container and the volumes to add for it.
/// `git_mount` is how the application mounts the Git volume, if it does.
pub fn sidecar(
    settings: &Settings,
    requested: &Annotations<'_>,
    spec: &Value,
    git_mount: Option<&Value>,
) -> Result<(Value, Vec<Value>), String> {
    // Kubernetes would expand `$(NAME)` in a value, so `$` is escaped.
    let variable = |name: &str, text: &str| json!({"name": name, "value": text.replace('$', "$$")});
    let mut env = vec![
        variable("FENCELINE_CONFIG", &format!("{CONFIG_DIR}/fenceline.toml")),
        variable("FENCELINE_SIDECAR_SOCKET_DIR", SOCKET_DIR),
        variable("FENCELINE_SIDECAR_ADMIN", &format!("[::]:{}", requested.admin_port)),
        json!({"name": "FENCELINE_SIDECAR_MEMORY", "valueFrom": {"resourceFieldRef": {"resource": "limits.memory"}}}),
        json!({"name": "FENCELINE_SHARED_TIER_ZONE", "valueFrom": {"fieldRef": {"fieldPath": "metadata.labels['topology.kubernetes.io/zone']"}}}),
    ];
    let (mut volumes, mut mounts) = (Vec::new(), Vec::new());
    let mut add_volume = |name: &str, path: &str, kind: &str, source: Value| {
        mounts.push(json!({"name": name, "mountPath": path, "readOnly": kind != "emptyDir"}));
        volumes.push(json!({"name": name, kind: source}));
    };
    // The cluster autoscaler does not drain a node whose pods have an `emptyDir` on disk.
    add_volume(SOCKET_VOLUME, SOCKET_DIR, "emptyDir", json!({"medium": "Memory"}));
    add_volume("fenceline-config", CONFIG_DIR, "configMap", json!({"name": settings.config_map}));
    if let Some(secret) = &settings.secret {
        add_volume("fenceline-secrets", SECRETS_DIR, "secret", json!({"secretName": secret}));
    }
    for (index, secret) in settings.more_secrets.iter().enumerate() {
        let (name, path) = (format!("fenceline-secrets-{index}"), format!("{SECRETS_DIR}.d/{secret}"));
        add_volume(&name, &path, "secret", json!({"secretName": secret}));
    }
    env.extend(settings.ca_file.iter().map(|path| variable("SSL_CERT_FILE", path)));
    if let Some(volume) = requested.git_volume {
        add_volume(SCRATCH_VOLUME, SCRATCH_DIR, "emptyDir", json!({}));
        // Mount it where the application does, since Git's alternates hold absolute paths.
        let path = git_mount.and_then(|mount| mount["mountPath"].as_str()).unwrap_or("/srv/git");
        let root = requested.git_root.unwrap_or(path);
        if !Path::new(root).starts_with(path)
            || Path::new(root).components().any(|part| part == Component::ParentDir)
            || root.contains('\0')
        {
            return Err(fault("git-root", root, &format!("give a path under {path}, where the volume is mounted")));
        } else if git_mount.is_some_and(|mount| mount["subPathExpr"].is_string()) {
            return Err(fault(
                "git-volume",
                volume,
                "it is mounted with subPathExpr, whose variables the sidecar lacks; use subPath",
            ));
        }
        let mut mount = json!({"name": volume, "mountPath": path, "readOnly": true});
        if let Some(sub_path) = git_mount.and_then(|mount| mount.get("subPath")) {
            mount["subPath"] = sub_path.clone();
        }
        mounts.push(mount);
        env.extend([variable("FENCELINE_GIT_ROOT", root), variable("TMPDIR", SCRATCH_DIR)]);
    }
    if let Some(volume) = requested.snapshot_volume {
        mounts.push(json!({"name": volume, "mountPath": STATE_DIR}));
        env.push(variable("FENCELINE_SNAPSHOT_DIR", &format!("{STATE_DIR}/fenceline")));
    }

    // The probe is a command, because Istio redirects HTTP probes to its proxy, which as an ordinary container starts
    // only after the sidecar.
    // `status` exits with 1 for STALE, which is no reason to hold up or restart anything.
    let script = format!("fenceline status --socket {SOCKET_DIR}/http.sock >/dev/null; [ $? -lt 2 ]");
    let probe = |period: u32, failures: u32| json!({"exec": {"command": ["sh", "-c", script]}, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures});
    let cpu_limit = requested.cpu_limit.or(settings.cpu_limit);
    let cpu = requested.cpu.unwrap_or(settings.cpu);
    let cpu = cpu_limit.map_or(cpu, |limit| cpu.min(limit));
    let memory = &requested.memory.as_ref().unwrap_or(&settings.memory).0;
    let mut container = json!({
        "name": NAME,
        "image": settings.image,
        "command": ["fenceline", "sidecar"],
        "env": env,
        "ports": [{"name": "fenceline-admin", "containerPort": requested.admin_port}],
        "resources": {"requests": {"cpu": cpu.to_string(), "memory": memory}, "limits": {"memory": memory}},
        "volumeMounts": mounts,
        "startupProbe": probe(1, 120),
        "livenessProbe": probe(10, 3),
        "securityContext": {
            "runAsNonRoot": true,
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    });
    if let Some(limit) = cpu_limit {
        container["resources"]["limits"]["cpu"] = limit.to_string().into();
    }
    if !settings.ordinary {
        container["restartPolicy"] = "Always".into();
    }
    // The sidecar would inherit the pod's root user, and the kubelet would refuse that under `runAsNonRoot`.
    if spec["securityContext"]["runAsUser"] == 0 {
        container["securityContext"]["runAsUser"] = UID.into();
    }
    Ok((container, volumes))
}
