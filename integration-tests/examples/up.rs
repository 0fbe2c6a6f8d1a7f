//! `make up`: the example of compose/ on the native stack, in the foreground until Ctrl-C.

use std::{
    net::{Ipv4Addr, TcpListener},
    process::exit,
};

use fenceline_integration_tests::{Deployment, Ports, Stack, repository};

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
    stack.postgres.create_database("vcs");
    stack.connect.add_postgres("vcs", PORTS.postgres, &[]);
    let config = std::fs::read_to_string(repository("compose/fenceline.toml")).expect("the example is there");
    let deployment = Deployment::new(&binary, &config, Some(stack.logs.clone()));
    let invalidator = deployment.invalidator();
    let mut pods = [deployment.pod(), deployment.pod()];
    pods.iter_mut().for_each(|pod| pod.catch_up());

    let [a, b] = pods.each_ref().map(|pod| pod.socket.display());
    println!(
        "Up until Ctrl-C, with logs in {logs}. Try:\n\n  \
         curl -i --unix-socket {a} http://pod/v1/keys/ref:1/main\n  \
         curl -i --unix-socket {a} -X PUT -d a11ce00 http://pod/v1/keys/ref:1/main\n  \
         curl -i --unix-socket {a} http://pod/v1/keys/ref:1/main\n  \
         psql -h 127.0.0.1 -p {port} -U postgres vcs -c \"insert into branch (repo_id, name, commit_id) values (1, 'main', 'b0bb1e5')\"\n  \
         curl -i --unix-socket {a} http://pod/v1/keys/ref:1/main\n  \
         {binary} status --socket {b}\n  \
         curl http://{admin}/metrics",
        logs = stack.logs.display(),
        port = PORTS.postgres,
        admin = invalidator.admin,
    );
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime can be made");
    runtime.block_on(tokio::signal::ctrl_c()).expect("signals can be awaited");
}
