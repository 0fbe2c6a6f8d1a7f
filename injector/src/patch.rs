//! What to add to a pod. Nothing of its own is ever lost, and a pod that has its sidecar gets nothing.

use serde_json::{Value, json};

use crate::{
    LABEL, Settings, annotations,
    container::{NAME, SCRATCH_VOLUME, SOCKET_DIR, SOCKET_VOLUME, sidecar},
};

/// The volumes on disk, separated by commas, that need not keep the cluster autoscaler from draining a node.
const EVICTABLE: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";

/// An `add` of a JSON Patch. No text of the pod's is ever part of its path.
pub struct Addition {
    parent: String,
    /// A field, a place in a list, or `-` for its end.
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

/// Adds to the list in `field`, which may be absent.
fn add_to(pod: &Value, parent: &str, field: &'static str, place: &'static str, values: Vec<Value>) -> Vec<Addition> {
    let list = format!("{parent}/{field}");
    if pod.pointer(&list).is_some_and(Value::is_array) {
        values.into_iter().map(|value| Addition { parent: list.clone(), place, value }).collect()
    } else {
        vec![Addition { parent: parent.to_owned(), place: field, value: values.into() }]
    }
}

pub fn asks_for_sidecar(object: &Value) -> Result<bool, String> {
    match &object["metadata"]["labels"][LABEL] {
        Value::Null => Ok(false),
        Value::String(text) if text == "true" || text == "false" => Ok(text == "true"),
        other => Err(format!("the label {LABEL} is {other}; write \"true\" or \"false\", in quotes")),
    }
}

/// For a pod or a pod template. `claims` are volumes that it will have by the time it is a pod.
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
    } else if all.contains(&NAME) {
        return Err(format!("the pod has a container of its own named {NAME}; rename it"));
    } else if containers.is_empty() || all.len() != containers.len() + inits.len() {
        return Err("the pod has no containers, or one with no name".to_owned());
    }
    let wishes = annotations::read(pod, &all, &volumes)?;
    if containers
        .iter()
        .chain(inits)
        .flat_map(|container| items(&container["ports"]))
        .any(|port| port["containerPort"] == wishes.admin_port)
    {
        return Err(format!(
            "the pod uses port {}; give the sidecar another with the annotation fenceline.io/admin-port",
            wishes.admin_port
        ));
    }
    let mut mounts = containers.iter().flat_map(|container| items(&container["volumeMounts"]));
    let git_mount = wishes.git_volume.and_then(|volume| mounts.find(|mount| mount["name"] == volume));
    let (container, own_volumes) = sidecar(settings, &wishes, spec, git_mount)?;
    if let Some(name) = names(&own_volumes).into_iter().find(|name| volumes.contains(name)) {
        return Err(format!("the pod has a volume of its own named {name}; rename it"));
    }

    let mut additions = add_to(pod, "/spec", "volumes", "-", own_volumes);
    if wishes.git_volume.is_some() {
        let listed = pod["metadata"]["annotations"][EVICTABLE].as_str().filter(|list| !list.is_empty());
        let value = listed.map_or(SCRATCH_VOLUME.to_owned(), |list| format!("{list},{SCRATCH_VOLUME}")).into();
        additions.push(Addition { parent: "/metadata/annotations".to_owned(), place: EVICTABLE, value });
    }
    // An ordinary container starts only after the init containers, so those have no use for its socket.
    for (field, list) in [("containers", containers), ("initContainers", if settings.ordinary { &[] } else { inits })] {
        let is_named = |(_, container): &(usize, &Value)| {
            wishes.containers.as_ref().is_none_or(|named| named.iter().any(|name| container["name"] == *name))
        };
        for (index, container) in list.iter().enumerate().filter(is_named) {
            if items(&container["volumeMounts"])
                .iter()
                .any(|mount| mount["mountPath"].as_str().is_some_and(|path| path.trim_end_matches('/') == SOCKET_DIR))
            {
                return Err(format!(
                    "the container {} has a mount of its own at {SOCKET_DIR}; move it",
                    container["name"]
                ));
            }
            let mount = json!({"name": SOCKET_VOLUME, "mountPath": SOCKET_DIR, "readOnly": true});
            additions.extend(add_to(pod, &format!("/spec/{field}/{index}"), "volumeMounts", "-", vec![mount]));
        }
    }
    // Last, since it moves the places of the others.
    let (field, place) = if settings.ordinary { ("containers", "-") } else { ("initContainers", "0") };
    additions.extend(add_to(pod, "/spec", field, place, vec![container]));
    Ok(additions)
}
