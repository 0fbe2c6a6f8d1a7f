//! etcd, the API server and the controllers, on loopback. Services get loopback addresses too.

use tempfile::TempDir;

use super::*;

pub struct ControlPlane {
    _processes: Vec<Process>,
    url: String,
    /// The first two octets of this cluster's addresses. They are random, so that two runs do not collide.
    pub network: String,
    pub dir: TempDir,
}

impl ControlPlane {
    pub fn start() -> ControlPlane {
        let (dir, [etcd, peer, port]) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| free_port()));
        let [etcd, peer] = [etcd, peer].map(|port| format!("http://127.0.0.1:{port}"));
        let (url, network) = (format!("https://127.0.0.1:{port}"), format!("127.{}", fastrand::u8(1..255)));
        let token = format!("{:x}", fastrand::u128(..));
        let cluster = json!({"server": url, "certificate-authority": "apiserver.crt"});
        let kubeconfig = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        });
        for (name, text) in [
            ("kubeconfig", kubeconfig.to_string()),
            ("tokens", format!("{token},test,test,system:masters")),
            ("header", format!("Authorization: Bearer {token}")),
            ("accounts.key", run("openssl genrsa 2048", "")),
        ] {
            fs::write(dir.path().join(name), text).unwrap();
        }
        let mut plane = ControlPlane { _processes: Vec::new(), url, network, dir };
        let etcd_flags = format!(
            "--listen-client-urls={etcd} --advertise-client-urls={etcd} --listen-peer-urls={peer} \
             --initial-advertise-peer-urls={peer} --initial-cluster=default={peer}"
        );
        let server_flags = format!(
            "--etcd-servers={etcd} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port} --cert-dir=. \
             --endpoint-reconciler-type=none --service-cluster-ip-range={}.1.0/24 --token-auth-file=tokens --authorization-mode=RBAC \
             --service-account-issuer=test --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key",
            plane.network
        );
        let (store, mut server) = (plane.launch("etcd", &etcd_flags), plane.launch("kube-apiserver", &server_flags));
        server.until("the API server is ready", || plane.request("/readyz", "", ""));
        let controllers = "--kubeconfig=kubeconfig --leader-elect=false --secure-port=0 \
            --controllers=deployment,replicaset,job,serviceaccount,garbagecollector,resourcequota,disruption";
        plane._processes = vec![plane.launch("kube-controller-manager", controllers), server, store];
        plane
    }

    fn launch(&self, program: &str, flags: &str) -> Process {
        let mut command = Process::command(conda("bin").join(program));
        command.args(flags.split_whitespace()).current_dir(&self.dir).env("no_proxy", "*");
        Process::start(command, &self.dir.path().join(program))
    }

    /// `options` are curl's.
    pub fn request(&self, path: &str, options: &str, body: &str) -> Result<String, String> {
        let (dir, url) = (self.dir.path().display(), &self.url);
        shell(
            &format!("curl -sS --fail-with-body --cacert {dir}/apiserver.crt -H @{dir}/header {options} '{url}{path}'"),
            body,
        )
    }

    pub fn get(&self, path: &str) -> Result<Value, String> {
        self.request(path, "", "").map(|text| serde_json::from_str(&text).unwrap())
    }

    /// Runs a script with kubectl and Helm pointed at this cluster only.
    pub fn shell(&self, script: &str, input: &str) -> Result<String, String> {
        let (dir, kubectl) = (self.dir.path().display(), conda("bin/kubectl"));
        let variables = format!("KUBECONFIG={dir}/kubeconfig KUBECACHEDIR={dir}/cache");
        shell(&format!("export {variables}; kubectl() {{ {} \"$@\"; }}\n{script}", kubectl.display()), input)
    }
}
