//! `make up`: the example of compose/ on the native stack, in the foreground until Ctrl-C.

use std::{
    net::{Ipv4Addr, TcpListener},
    process::exit,
};

use fenceline_integration_tests::{Deployment, Forge, Ports, Repository, Stack, example_config};

const PORTS: Ports = Ports { postgres: 15432, kafka: 9092, controller: 9093, connect: 8083 };

fn main() {
    let binary = std::env::args().nth(1).expect("the argument is the path of the fenceline binary");
    for port in [PORTS.postgres, PORTS.kafka, PORTS.controller, PORTS.connect] {
        if let Err(error) = TcpListener::bind((Ipv4Addr::LOCALHOST, port)) {
            eprintln!("The stack needs port {port}, which is not free ({error}). Stop what listens there.");
            exit(1);
        }
    }
    println!("Starting PostgreSQL, Kafka and Connect...");
    let stack = Stack::start("up", PORTS);
    let git_root = tempfile::tempdir().expect("there is a temporary folder");
    let widgets = Repository::init(&git_root.path().join("acme/widgets.git"), "--bare");
    let [first, second] = ["Hello\n", "Hello again\n"].map(|text| widgets.commit(&[("README", text.as_bytes())]));
    let mut database = stack.postgres.create_database("vcs");
    stack.connect.add_postgres("vcs", PORTS.postgres, &[]);
    let config = example_config(Some(&stack.postgres.url("vcs")));
    let deployment = Deployment::new(&binary, &config, Some(stack.logs.clone()));
    let invalidator = deployment.invalidator();
    let mut replicas = [(); 2].map(|()| Forge::start(&deployment, &stack.postgres.url("vcs"), git_root.path()));
    // A table's first captured write creates its topic, which is slow. Make that write here, so that the user's first
    // is fast.
    replicas[0].pod.catch_up();
    let insert = "insert into branch (repo_id, name, commit_id) values (1, 'main', $1)";
    database.execute(insert, &[&first]).expect("the schema has the table");
    replicas.iter_mut().for_each(|replica| replica.pod.catch_up());

    let [(a, socket), (b, _)] = replicas.each_ref().map(|replica| (&replica.url, replica.pod.socket.display()));
    println!(
        "Two replicas of examples/forge are up until Ctrl-C, with logs in {logs}. Try:\n\n  \
         curl {a}/repos/1/files/README {b}/repos/1/files/README\n  \
         curl -i --unix-socket {socket} http://pod/v1/keys/ref:1/main\n  \
         psql -h 127.0.0.1 -p {port} -U postgres vcs -c \"update branch set commit_id = '{second}', version = version + 1\"\n  \
         curl {a}/repos/1/files/README {b}/repos/1/files/README\n  \
         {binary} status --socket {socket}\n  \
         curl http://{admin}/metrics\n\n\
         A sidecar's status page is at http://{page}/. Pause the connector, and watch it go stale:\n\n  \
         curl -X PUT http://127.0.0.1:{connect}/connectors/vcs/pause    # and then /resume",
        logs = stack.logs.display(),
        port = PORTS.postgres,
        admin = invalidator.admin,
        page = replicas[0].pod.node.admin,
        connect = PORTS.connect,
    );
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime can be made");
    runtime.block_on(tokio::signal::ctrl_c()).expect("signals can be awaited");
}
