//! What to add to a pod. Nothing in the pod is ever removed, and a pod that already has its sidecar is left alone.

use serde_json::{Value, json};

use crate::{
    annotations,
    container::{NAME, SOCKET_DIR, SOCKET_VOLUME, sidecar},
    hook,
    settings::Settings,
};

/// The pod's label that asks for a sidecar, with the value `"true"`.
pub const LABEL: &str = "fenceline.io/inject";

/// The annotation that lists, with commas, the volumes on disk that need not keep the cluster autoscaler from draining a node.
const EVICTABLE: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";

/// An `add` of a JSON Patch. Its path never holds text from the pod.
pub struct Addition {
    parent: String,
    /// A field's name, `0` for the start of a list, or `-` for its end.
    place: &'static str,
    value: Value,
}

impl Addition {
    pub fn to_json(&self) -> Value {
        json!({"op": "add", "path": format!("{}/{}", self.parent, self.place.replace('/', "~1")), "value": self.value})
    }

    pub fn apply(self, pod: &mut Value) {
        match (pod.pointer_mut(&self.parent).expect("its parent is in the pod"), self.place) {
            (Value::Array(list), "-") => list.push(self.value),
            (Value::Array(list), _) => list.insert(0, self.value),
            (object, field) => object[field] = self.value,
        }
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn names(list: &[Value]) -> Vec<&str> {
    list.iter().filter_map(|item| item["name"].as_str()).collect()
}

/// Adds to the list in `field`, which may be absent. The values keep their order.
fn add_to(
    pod: &Value,
    parent: &str,
    field: &'static str,
    place: &'static str,
    mut values: Vec<Value>,
) -> Vec<Addition> {
    let list = format!("{parent}/{field}");
    if pod.pointer(&list).is_some_and(Value::is_array) {
        if place == "0" {
            values.reverse();
        }
        values.into_iter().map(|value| Addition { parent: list.clone(), place, value }).collect()
    } else {
        vec![Addition { parent: parent.to_owned(), place: field, value: values.into() }]
    }
}

/// Reads `LABEL`. Any value but `"true"` or `"false"` is an error.
pub fn asks_for_sidecar(object: &Value) -> Result<bool, String> {
    match &object["metadata"]["labels"][LABEL] {
        Value::Null => Ok(false),
        Value::String(text) if text == "true" || text == "false" => Ok(text == "true"),
        other => Err(format!("the label {LABEL} is {other}; write \"true\" or \"false\", in quotes")),
    }
}

/// What to add to a pod or a pod template, or why it is refused. `claims` are a StatefulSet's volume claim templates,
/// which become volumes of its pods.
pub fn additions(settings: &Settings, pod: &Value, claims: &[Value]) -> Result<Vec<Addition>, String> {
    if !asks_for_sidecar(pod)? {
        return Ok(Vec::new());
    }
    let spec = &pod["spec"];
    let (containers, inits) = (items(&spec["containers"]), items(&spec["initContainers"]));
    let (all, mut volumes) = ([names(containers), names(inits)].concat(), names(items(&spec["volumes"])));
    volumes.extend(claims.iter().filter_map(|claim| claim["metadata"]["name"].as_str()));
    if all.contains(&NAME) && volumes.contains(&SOCKET_VOLUME) {
        return Ok(Vec::new());
    } else if let Some(name) = [NAME, hook::NAME].into_iter().find(|name| all.contains(name)) {
        return Err(format!("the pod has a container of its own named {name}; rename it"));
    } else if containers.is_empty() || all.len() != containers.len() + inits.len() {
        return Err("the pod has no containers, or one with no name".to_owned());
    }
    let requested = annotations::read(pod, &all, &volumes)?;
    if containers
        .iter()
        .chain(inits)
        .flat_map(|container| items(&container["ports"]))
        .any(|port| port["containerPort"] == requested.admin_port)
    {
        return Err(format!(
            "the pod uses port {}; give the sidecar another with the annotation fenceline.io/admin-port",
            requested.admin_port
        ));
    }
    let mut mounts = containers.iter().flat_map(|container| items(&container["volumeMounts"]));
    let git_mount = requested.git_volume.and_then(|volume| mounts.find(|mount| mount["name"] == volume));
    let (container, mut new_volumes) = sidecar(settings, &requested, spec, git_mount)?;
    new_volumes.extend(requested.git_hook.then(hook::volume));
    if let Some(name) = names(&new_volumes).into_iter().find(|name| volumes.contains(name)) {
        return Err(format!("the pod has a volume of its own named {name}; rename it"));
    }

    let mut additions = Vec::from_iter(keep_evictable(pod, &new_volumes));
    additions.extend(add_to(pod, "/spec", "volumes", "-", new_volumes));
    let mut mounts = vec![json!({"name": SOCKET_VOLUME, "mountPath": SOCKET_DIR, "readOnly": true})];
    mounts.extend(requested.git_hook.then(hook::mount));
    // An ordinary container starts only after the init containers, so those have no use for its socket.
    for (field, list) in [("containers", containers), ("initContainers", if settings.ordinary { &[] } else { inits })] {
        let is_named = |(_, container): &(usize, &Value)| {
            requested.containers.as_ref().is_none_or(|named| named.iter().any(|name| container["name"] == *name))
        };
        for (index, container) in list.iter().enumerate().filter(is_named) {
            let mut paths = items(&container["volumeMounts"]).iter().filter_map(|mount| mount["mountPath"].as_str());
            if let Some(path) =
                paths.find(|path| mounts.iter().any(|mount| mount["mountPath"] == path.trim_end_matches('/')))
            {
                return Err(format!("the container {} has a mount of its own at {path}; move it", container["name"]));
            }
            additions.extend(add_to(pod, &format!("/spec/{field}/{index}"), "volumeMounts", "-", mounts.clone()));
        }
    }
    // The new containers are added last, since inserting them shifts the indices in the paths above.
    let mut first = Vec::from_iter(requested.git_hook.then(|| hook::copier(&container)));
    if settings.ordinary {
        additions.extend(add_to(pod, "/spec", "containers", "-", vec![container]));
    } else {
        first.push(container);
    }
    if !first.is_empty() {
        additions.extend(add_to(pod, "/spec", "initContainers", "0", first));
    }
    Ok(additions)
}

/// Lists the new volumes on disk in `EVICTABLE`. Only an annotation asks for such a volume, so the pod's
/// `annotations` object exists.
fn keep_evictable(pod: &Value, new_volumes: &[Value]) -> Option<Addition> {
    let on_disk = new_volumes
        .iter()
        .filter(|volume| volume["emptyDir"] == json!({}))
        .filter_map(|volume| volume["name"].as_str());
    let on_disk = Some(Vec::from_iter(on_disk).join(",")).filter(|list| !list.is_empty())?;
    let listed = pod["metadata"]["annotations"][EVICTABLE].as_str().filter(|list| !list.is_empty());
    let value = listed.map_or(on_disk.clone(), |list| format!("{list},{on_disk}")).into();
    Some(Addition { parent: "/metadata/annotations".to_owned(), place: EVICTABLE, value })
}
