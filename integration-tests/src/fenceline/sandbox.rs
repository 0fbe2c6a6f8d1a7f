//! Stands in for a container runtime: a pod's containers as processes, each in a read-only root with its own mounts.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    checkout::{read, repository},
    process::Process,
};

/// The statically linked binary, which `make test` builds.
pub const STATIC_BINARY: &str = ".stack/bin/fenceline-static";

/// Bubblewrap's arguments for an image with this machine's programs, and nothing in /usr/local.
const SYSTEM: &str = "--ro-bind /usr /usr --tmpfs /usr/local --symlink usr/bin /bin --symlink usr/lib /lib --symlink usr/lib64 /lib64 \
    --ro-bind /etc/alternatives /etc/alternatives --proc /proc --dev /dev";

/// A pod's spec, with a folder for each of its volumes.
pub struct Sandbox {
    pub spec: Value,
    dir: TempDir,
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

impl Sandbox {
    /// `find` gives the ConfigMap or the Secret of a kind and a name. Any other volume begins empty.
    pub fn new(spec: &Value, find: impl Fn(&str, &str) -> Value) -> Sandbox {
        let sandbox = Sandbox { spec: spec.clone(), dir: tempfile::tempdir().expect("there is a temporary folder") };
        for volume in items(&spec["volumes"]) {
            let dir = sandbox.volume(text(&volume["name"]));
            fs::create_dir(&dir).expect("the folder is writable");
            let object = match (volume["configMap"]["name"].as_str(), volume["secret"]["secretName"].as_str()) {
                (Some(name), _) => find("ConfigMap", name),
                (_, Some(name)) => find("Secret", name),
                _ => continue,
            };
            for (name, data) in object["data"].as_object().into_iter().flatten() {
                let bytes =
                    if object["kind"] == "Secret" { STANDARD.decode(text(data)) } else { Ok(text(data).into()) };
                fs::write(dir.join(name), bytes.expect("a Secret holds base64")).expect("the folder is writable");
            }
        }
        sandbox
    }

    pub fn volume(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The init containers, and then the others.
    pub fn containers(&self) -> impl Iterator<Item = &Value> {
        items(&self.spec["initContainers"]).iter().chain(items(&self.spec["containers"]))
    }

    /// A command that runs the container in the equivalent of the image that the Dockerfile builds.
    pub fn fenceline(&self, binary: &str, container: &Value, address: &str) -> Command {
        let files = [
            (Path::new(binary), "/usr/local/bin/fenceline"),
            (&repository(STATIC_BINARY), "/usr/local/bin/fenceline-static"),
        ];
        files.iter().for_each(|(_, target)| assert!(read("Dockerfile").contains(&format!(" {target}\n"))));
        self.command(container, &files, address)
    }

    /// A command that runs the container. `image` lists the image's extra files, as `(host path, container path)`.
    /// `address` replaces `[::]` in its arguments and variables.
    pub fn command(&self, container: &Value, image: &[(&Path, &str)], address: &str) -> Command {
        let mut command = Process::command("bwrap");
        let uid = [container, &self.spec].iter().find_map(|spec| spec["securityContext"]["runAsUser"].as_u64());
        command.args(["--unshare-user", "--die-with-parent", "--uid", &uid.unwrap_or(65_532).to_string()]);
        command.args(SYSTEM.split_whitespace()).env_clear().env("PATH", "/usr/local/bin:/usr/bin");
        image.iter().for_each(|(source, target)| _ = command.arg("--ro-bind").arg(source).arg(target));
        for mount in items(&container["volumeMounts"]) {
            let mut source = self.volume(text(&mount["name"]));
            source.extend(mount["subPath"].as_str());
            command.arg(if mount["readOnly"] == true { "--ro-bind" } else { "--bind" });
            command.arg(source).arg(text(&mount["mountPath"]));
        }
        let expanded = |value: &Value| text(value).replace("$$", "$").replace("[::]", address);
        for variable in items(&container["env"]) {
            let is_limit = variable["valueFrom"]["resourceFieldRef"]["resource"] == "limits.memory";
            let value = if is_limit { &container["resources"]["limits"]["memory"] } else { &variable["value"] };
            command.env(text(&variable["name"]), expanded(value));
        }
        command.args(["--remount-ro", "/usr/local", "--remount-ro", "/", "--chdir", "/"]);
        command.args(items(&container["command"]).iter().chain(items(&container["args"])).map(expanded));
        command
    }
}
