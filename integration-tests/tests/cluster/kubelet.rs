//! Stands in for the kubelet: it runs each pod in a `Sandbox`, tries its probes, and reports on it.
//! It restarts nothing, enforces no limit, and updates no volume.

use std::{collections::HashMap, path::Path, sync::Mutex, time::Duration};

use fenceline_service::Stop;

use super::{control_plane::ControlPlane, *};

struct Running {
    processes: Vec<Process>,
    sandbox: Sandbox,
    address: String,
    reported: Value,
}

pub struct Kubelet<'a> {
    plane: &'a ControlPlane,
    /// By name.
    pods: Mutex<HashMap<String, Running>>,
}

impl Kubelet<'_> {
    pub fn new(plane: &ControlPlane) -> Kubelet<'_> {
        Kubelet { plane, pods: Mutex::default() }
    }

    pub fn volume(&self, pod: &str, name: &str) -> PathBuf {
        self.pods.lock().unwrap()[pod].sandbox.volume(name)
    }

    /// The folder of the logs, with one file named after each pod.
    pub fn logs(&self) -> &Path {
        self.plane.dir.path()
    }

    /// Runs the cluster's pods until `stop`, or for ten minutes.
    pub fn run(&self, stop: &Stop) {
        let mut started = 0;
        for _ in (0..2000).take_while(|_| stop.sleep(Duration::from_millis(300))) {
            let (listed, pods) = (self.plane.get("/api/v1/pods").unwrap(), &mut *self.pods.lock().unwrap());
            let listed = listed["items"].as_array().unwrap();
            pods.retain(|name, _| listed.iter().any(|pod| pod["metadata"]["name"] == *name));
            for pod in listed {
                let [name, namespace] = ["name", "namespace"].map(|field| pod["metadata"][field].as_str().unwrap());
                let running = pods.entry(name.to_owned()).or_insert_with(|| {
                    started += 1;
                    self.start(pod, format!("/api/v1/namespaces/{namespace}"), started)
                });
                let status = json!({"status": status(running)});
                let options = "-X PATCH -H 'Content-Type: application/merge-patch+json' --data @-";
                let path = format!("/api/v1/namespaces/{namespace}/pods/{name}/status");
                if status != running.reported && self.plane.request(&path, options, &status.to_string()).is_ok() {
                    running.reported = status;
                }
            }
        }
    }

    fn start(&self, pod: &Value, namespace: String, number: u8) -> Running {
        let find =
            |kind: &str, name: &str| self.plane.get(&format!("{namespace}/{}s/{name}", kind.to_lowercase())).unwrap();
        // With no kube-proxy, the one injector takes its Service's address.
        let address = match pod["metadata"]["labels"]["app.kubernetes.io/component"].as_str() {
            Some("injector") => find("Service", "fenceline-injector")["spec"]["clusterIP"].as_str().unwrap().to_owned(),
            _ => format!("{}.2.{number}", self.plane.network),
        };
        let (sandbox, mut processes) = (Sandbox::new(&pod["spec"], find), Vec::new());
        let command = |container: &Value| match container["image"].as_str().unwrap().starts_with("fenceline:") {
            true => sandbox.fenceline(BINARY, container, &address),
            false => sandbox.command(container, &[], &address),
        };
        let inits = pod["spec"]["initContainers"].as_array().map_or(0, Vec::len);
        for (index, container) in sandbox.containers().enumerate() {
            let mut process =
                Process::start(command(container), &self.logs().join(pod["metadata"]["name"].as_str().unwrap()));
            if index < inits && container["restartPolicy"] != "Always" {
                assert!(process.wait().success(), "{}", process.log());
                continue;
            }
            let mut probe = container.clone();
            probe["command"] = container["startupProbe"]["exec"]["command"].clone();
            if probe["command"].is_array() {
                process.until("it has started", || {
                    command(&probe).output().unwrap().status.success().then_some(()).ok_or(())
                });
            }
            processes.push(process);
        }
        Running { processes, sandbox, address, reported: Value::Null }
    }
}

fn status(Running { processes, sandbox, address, .. }: &mut Running) -> Value {
    let ends: Vec<_> = processes.iter_mut().map(Process::exited).collect();
    if sandbox.spec["restartPolicy"] == "Never" && ends.iter().all(Option::is_some) {
        return json!({"phase": if ends.iter().flatten().all(|end| end.success()) { "Succeeded" } else { "Failed" }});
    }
    let passes = |container: &Value| {
        let probe = &container["readinessProbe"]["httpGet"];
        let port = container["ports"].as_array().into_iter().flatten().find(|port| port["name"] == probe["port"]);
        let url =
            port.zip(probe["path"].as_str()).map(|(port, path)| format!("{address}:{}{path}", port["containerPort"]));
        url.is_none_or(|url| shell(&format!("curl -fsS '{url}'"), "").is_ok())
    };
    let is_ready = ends.iter().all(Option::is_none) && sandbox.containers().all(passes);
    json!({"phase": "Running", "conditions": [{"type": "Ready", "status": if is_ready { "True" } else { "False" }}]})
}
