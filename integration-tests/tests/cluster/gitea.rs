//! Two unmodified replicas, each with its sidecar, set up as docs/gitea.md says.

use fenceline_integration_tests::{Deployment, Pod, RedisTier, Repository, Stack};

use super::*;

const LOGIN: &str = "alice:not-a-secret-1";

/// The replicas share their repositories and their database.
struct Replicas {
    sandbox: Sandbox,
    ports: [u16; 2],
}

impl Replicas {
    fn new(database_port: u16) -> Replicas {
        let volumes = ["data", "socket-0", "socket-1"].map(|name| json!({"name": name}));
        let sandbox = Sandbox::new(&json!({"volumes": volumes}), |_, _| unreachable!());
        let values = fs::read_to_string(repository("examples/gitea/values.yaml")).unwrap();
        let (host, ports) = (values.trim_end().rsplit(' ').next().unwrap(), [free_port(), free_port()]);
        for (index, port) in ports.iter().enumerate() {
            let settings = format!(
                "RUN_USER = git\nWORK_PATH = /data\n\
                 [server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = {port}\nLOCAL_ROOT_URL = http://127.0.0.1:{port}/\nDISABLE_SSH = true\nOFFLINE_MODE = true\n\
                 [database]\nDB_TYPE = postgres\nHOST = 127.0.0.1:{database_port}\nNAME = gitea\nUSER = postgres\n\
                 [security]\nINSTALL_LOCK = true\n[cron.update_checker]\nENABLED = false\n[queue]\nTYPE = channel\n\
                 [indexer]\nISSUE_INDEXER_TYPE = db\n[cache.last_commit]\nCOMMITS_COUNT = 1\n[cache]\nADAPTER = redis\nHOST = {host}\n"
            );
            fs::write(sandbox.volume(&format!("data/{index}.ini")), settings).unwrap();
        }
        Replicas { sandbox, ports }
    }

    fn start(&self, index: usize, arguments: &str) -> Process {
        let (prefix, config) = (conda(""), format!("--config=/data/{index}.ini"));
        let container = json!({
            "command": [conda("bin/gitea"), config], "args": Vec::from_iter(arguments.split(' ')),
            "env": [{"name": "USER", "value": "git"}, {"name": "HOME", "value": "/data"}, {"name": "TMPDIR", "value": "/data"}],
            "volumeMounts": [{"name": "data", "mountPath": "/data"}, {"name": format!("socket-{index}"), "mountPath": "/run/fenceline", "readOnly": true}],
        });
        let command = self.sandbox.command(&container, &[(&prefix, prefix.to_str().unwrap())], "127.0.0.1");
        Process::start(command, &self.sandbox.volume(&format!("{index}.log")))
    }

    fn ask(&self, index: usize, path: &str, options: &str) -> Result<String, String> {
        shell(
            &format!("curl -sS --fail-with-body -u {LOGIN} {options} 'http://127.0.0.1:{}/{path}'", self.ports[index]),
            "",
        )
    }

    /// The number of commits that the repository's page shows.
    fn commits(&self, index: usize) -> u32 {
        let page = self.ask(index, "alice/widgets", "").unwrap();
        page.split_once("</b> Commit").unwrap().0.rsplit('>').next().unwrap().parse().unwrap()
    }
}

fn hits(pod: &Pod, namespace: &str) -> f64 {
    pod.node.metric("fenceline_sidecar_reads_total", &format!("cache_namespace=\"{namespace}\",outcome=\"hit"))
}

#[test]
fn replicas_hit_and_follow_changes_that_neither_announces_and_cache_no_key_without_a_rule() {
    let (stack, tier, out) = (Stack::shared(), RedisTier::cluster(), tempfile::tempdir().unwrap());
    let (mut database, gitea) = (stack.postgres.create_empty_database("gitea"), Replicas::new(stack.postgres.port));
    let (user, password) = LOGIN.split_once(':').unwrap();
    let create = format!(
        "admin user create --username {user} --password {password} --email alice@example.com --must-change-password=false"
    );
    for arguments in ["migrate", &create] {
        let mut step = gitea.start(0, arguments);
        assert!(step.wait().success(), "{}", step.log());
    }
    let (url, dir) = (stack.postgres.url("gitea"), out.path().display());
    let servers = format!("--database {url} --brokers {} --connect {}", stack.kafka.address, stack.connect.url);
    let printed = run(&format!("{BINARY} init --preset gitea --apply {servers} --out {dir}"), "");
    assert!(!printed.contains("unverified") && !printed.contains("blind"), "{printed}");
    assert!(!run(&format!("cat {dir}/connector.json"), "").contains("setting_value"));
    let config = format!("{}\n{}timeout = '5s'", run(&format!("cat {dir}/fenceline.toml"), ""), tier.config);
    let deployment = Deployment::new(BINARY, &config, Some(stack.logs.join("gitea")));
    let mut command = deployment.command("invalidator");
    command.env("FENCELINE_DATABASE_URL", &url);
    let _invalidator = deployment.start("invalidator", command);
    let mut pods = [0, 1].map(|index| deployment.pod_in(&gitea.sandbox.volume(&format!("socket-{index}"))));
    pods.iter_mut().for_each(Pod::catch_up);
    let _servers = [0, 1].map(|index| {
        let mut server = gitea.start(index, "web");
        server.until("Gitea is healthy", || gitea.ask(index, "api/healthz", ""));
        server
    });

    gitea.ask(0, "api/v1/user/repos", r#"--json '{"name": "widgets"}'"#).unwrap();
    let clone = Repository::init(&out.path().join("clone"), "");
    let push = format!("push http://{LOGIN}@127.0.0.1:{}/alice/widgets.git main", gitea.ports[0]);
    let first = clone.commit(&[("file", b"1")]);
    clone.git(&format!("{push} main:refs/heads/topic main:refs/tags/v1"));
    let until_cached = |pod: &Pod, namespace: &str, path: &str| {
        eventually(&format!("{namespace} hits"), || {
            let before = hits(pod, namespace);
            let page = gitea.ask(1, path, "")?;
            if hits(pod, namespace) > before { Ok(page) } else { Err(page) }
        })
    };
    for (namespace, path) in [
        ("commits-count-*", format!("src/commit/{first}")),
        ("commits-count-*-graph-*", "graph".to_owned()),
        ("[1-9]*-*", "branches".to_owned()),
        ("last_commit:*", "src/tag/v1".to_owned()),
        ("commits-count-*", "src/branch/main".to_owned()),
    ] {
        until_cached(&pods[1], namespace, &format!("alice/widgets/{path}"));
    }
    assert_eq!(gitea.commits(1), 1);
    clone.commit(&[("file", b"2")]);
    clone.git(&push);
    pods[1].catch_up();
    assert_eq!(gitea.commits(1), 2);

    // Gitea itself deletes no cache key for the next two changes.
    let tag = "alice/widgets/src/tag/v1";
    assert!(until_cached(&pods[1], "commits-count-*", tag).contains("<b>1</b> Commit"));
    clone.git(&format!("{push} +main:refs/tags/v1"));
    eventually("the tag has moved", || gitea.ask(1, tag, "").unwrap().find("<b>2</b> Commit").ok_or(()));
    let key = "api/packages/alice/rpm/repository.key";
    assert!(until_cached(&pods[1], "user_[1-9]*.setting.*", key).contains("PGP PUBLIC KEY"));
    database
        .batch_execute("update user_setting set setting_value = 'rotated' where setting_key = 'rpm.key.public'")
        .unwrap();
    pods[1].catch_up();
    assert_eq!(gitea.ask(1, key, "").unwrap(), "rotated");

    for path in [
        "",
        "alice",
        "alice/widgets/commits/branch/main",
        "alice/widgets/tags",
        "alice/widgets/issues",
        "api/v1/repos/alice/widgets/contents",
    ] {
        gitea.ask(0, path, "").unwrap();
    }
    for status in pods.each_mut().map(Pod::status) {
        assert!(status["cut_short"].as_array().unwrap().iter().all(|cut| cut["passing"] == true), "{status}");
    }

    std::thread::scope(|scope| {
        let reload = format!("{BINARY} reload --socket {}", pods[1].socket.display());
        let reloads = scope.spawn(move || (0..3).for_each(|_| drop(run(&reload, ""))));
        for _ in (0..2000).take_while(|_| !reloads.is_finished()) {
            assert_eq!(gitea.commits(1), 2);
        }
    });
    until_cached(&pods[1], "commits-count-*", "alice/widgets");
}
