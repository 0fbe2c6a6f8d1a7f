//! The query cache on a test's own database, set up by `fenceline init --queries` as a user would.

use std::fs;

use tempfile::TempDir;

use crate::{
    clients::resp::Reply,
    fenceline::{deployment::Deployment, node::Node, pod::Pod},
    http,
    process::Process,
    servers::stack::Stack,
    wait::eventually,
};

/// What a `QuerySetup` changes from the defaults.
#[derive(Clone, Copy, Default)]
pub struct QueryOptions<'a> {
    /// More arguments of `init`, such as `--exclude` and a table.
    pub arguments: &'a [&'a str],
    /// Sections to add to the generated fenceline.toml, such as `[freshness]`.
    pub config: &'a str,
}

/// A connector, an invalidator and two pods, whose sidecars cache one database's queries.
pub struct QuerySetup {
    pub pods: [Pod; 2],
    pub invalidator: Node,
    pub deployment: Deployment,
    /// The connector's name, for `Connect::control`.
    pub connector: String,
    /// What `init` printed.
    pub printed: String,
    /// `postgres` or `mysql`, as `FL.CHECK` takes it.
    pub dialect: &'static str,
    init: Init,
}

impl QuerySetup {
    /// `url` ends with the name, in lower case, of a database that already has its tables. Returns once both sidecars
    /// can cache its queries.
    pub fn new(stack: &Stack, binary: &str, url: &str, options: QueryOptions<'_>) -> QuerySetup {
        let init = Init {
            binary: binary.to_owned(),
            url: url.to_owned(),
            brokers: stack.kafka.address.clone(),
            connect_url: stack.connect.url.clone(),
            dir: tempfile::tempdir().expect("there is a temporary folder"),
        };
        let printed = init.apply(options.arguments);
        let generated = fs::read_to_string(init.dir.path().join("fenceline.toml")).expect("init wrote it");
        let database = url.rsplit('/').next().expect("a split gives a part");
        let deployment =
            Deployment::new(binary, &format!("{generated}\n{}", options.config), Some(stack.logs.join(database)));
        let mut invalidator = deployment.command("invalidator");
        invalidator.env("FENCELINE_DATABASE_URL", url);
        let mut setup = QuerySetup {
            invalidator: deployment.start("invalidator", invalidator),
            pods: [(); 2].map(|()| deployment.pod()),
            deployment,
            connector: format!("fenceline_{database}").replace('_', "-"),
            printed,
            dialect: if url.starts_with("mysql") { "mysql" } else { "postgres" },
            init,
        };
        setup.pods.iter().for_each(|pod| pod.until_caches_queries(setup.dialect));
        setup.catch_up();
        setup
    }

    /// Waits until both sidecars have applied every change committed before this call.
    pub fn catch_up(&mut self) {
        std::thread::scope(|scope| self.pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.catch_up()))));
    }

    /// Runs `init --queries --apply` again, as after a migration, and returns what it printed.
    pub fn init_again(&self, arguments: &[&str]) -> String {
        self.init.apply(arguments)
    }
}

impl Drop for QuerySetup {
    fn drop(&mut self) {
        // A connector that is left running would slow the tests that follow.
        let _ = http::agent().delete(format!("{}/connectors/{}", self.init.connect_url, self.connector)).call();
    }
}

impl Pod {
    /// Waits until the sidecar knows of a source of this dialect whose queries it can cache.
    #[track_caller]
    pub fn until_caches_queries(&self, dialect: &str) {
        let mut redis = self.redis();
        eventually("the sidecar can cache queries", || match redis.call(&["FL.CHECK", dialect]) {
            Reply::Array(checks) if !checks.is_empty() => Ok(()),
            other => Err(other.text()),
        });
    }
}

/// The arguments of `fenceline init`, and the folder that it writes to.
struct Init {
    binary: String,
    url: String,
    brokers: String,
    connect_url: String,
    dir: TempDir,
}

impl Init {
    fn apply(&self, arguments: &[&str]) -> String {
        let mut command = Process::command(&self.binary);
        command.args(["init", "--queries", "--apply", "--database", &self.url, "--brokers", &self.brokers]);
        command.args(["--connect", &self.connect_url, "--out"]).arg(self.dir.path()).args(arguments);
        let output = command.output().expect("setpriv runs");
        let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "init failed:\n{printed}");
        printed
    }
}
