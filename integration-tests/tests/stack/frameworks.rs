//! A Django application and an ActiveRecord script, each in two pods.

use std::{net::TcpStream, process::Command};

use fenceline_integration_tests::{Process, RedisTier, Setup, SetupOptions, eventually, free_port, repository, run};

use super::*;

/// The rules of docs/frameworks.md, and one for `fetch_multi`.
fn rules() -> String {
    let manual = std::fs::read_to_string(repository("docs/frameworks.md")).unwrap();
    let blocks = manual.split("```toml\n").filter(|block| block.starts_with("[[rule]]"));
    let rules: String = blocks.map(|block| block.split("```").next().unwrap()).collect();
    format!("{rules}[[rule]]\ntable = 'public.item'\nkey = 'shop:many/{{id}}'\n")
}

pub struct Application {
    pub port: u16,
    _process: Process,
}

impl Application {
    pub fn start(stack: &Stack, database: &str, pod: &Pod, mut command: Command) -> Application {
        let port = free_port();
        command.args([&port.to_string(), database, &stack.postgres.port.to_string()]);
        command.env("FENCELINE_SIDECAR_SOCKET_DIR", pod.socket.parent().unwrap());
        let mut process = Process::start(command, &stack.logs.join(database).join(format!("application-{port}.log")));
        process.until("the application listens", || TcpStream::connect(("127.0.0.1", port)));
        Application { port, _process: process }
    }

    /// Panics on any status but 200.
    fn get(&self, path: &str) -> String {
        run(
            &format!(
                "curl --silent --show-error --fail --header 'Host: 127.0.0.1' http://127.0.0.1:{}/{path}/1",
                self.port
            ),
            "",
        )
    }
}

fn django() -> Command {
    let mut command = Process::command(repository(".stack/venv/bin/python"));
    command.arg("-B").arg(repository("integration-tests/tests/frameworks/python/application.py"));
    command.env("PYTHONPATH", repository("clients/python/src"));
    command
}

fn rails() -> Command {
    let mut command = Process::command("ruby");
    command.arg("-I").arg(repository("clients/ruby/lib"));
    command.arg(repository("integration-tests/tests/frameworks/ruby/application.rb"));
    command
}

#[test]
fn change_in_sql_shows_in_both_pods_no_slow_loader_undoes_it_and_pages_outlive_connect() {
    let (stack, tier, name) = (Stack::shared(), RedisTier::plain(1), "frameworks");
    let config = format!("{SHORT_LAG}\n{}timeout = '5s'\n{}", tier.config, rules());
    let schema = "create table item (id bigint primary key, title text); insert into item values (1, 'first')";
    let options = SetupOptions { schema, config: &config, topics: &["public.item"], ..SetupOptions::default() };
    let mut setup = Setup::new(&stack, BINARY, name, options);
    let (_invalidator, mut pods) = setup.deployment.start_all::<2>();
    let [django, rails] =
        [django, rails].map(|command| pods.each_ref().map(|pod| Application::start(&stack, name, pod, command())));
    let routes = [(&django, "item"), (&django, "page"), (&rails, "item"), (&rails, "many")];
    let assert_all = |title: &str| {
        routes.iter().for_each(|(both, path)| {
            both.iter().for_each(|application| assert_eq!(application.get(path), title, "{path}"))
        });
    };
    // Past `settle`, a fill lasts for an hour.
    let until_cached = |pods: &[Pod; 2], title: &str| {
        let misses = || pods.each_ref().map(|pod| pod.node.metric("fenceline_sidecar_reads_total", "miss"));
        eventually("all are hits", || {
            assert_all(title);
            let before = misses();
            std::thread::sleep(std::time::Duration::from_millis(1200));
            assert_all(title);
            (misses() == before).then_some(()).ok_or(before)
        });
    };
    let change = |setup: &mut Setup, pods: &mut [Pod; 2], title: &str| {
        setup.sql(&format!("update item set title = '{title}'"));
        pods.iter_mut().for_each(Pod::catch_up);
    };
    until_cached(&pods, "first");
    change(&mut setup, &mut pods, "second");
    assert_all("second");

    change(&mut setup, &mut pods, "old");
    setup.sql("select pg_advisory_lock(1)");
    std::thread::scope(|scope| {
        let slow = [&django[0], &django[1], &rails[0], &rails[1]].into_iter().zip(routes);
        let slow: Vec<_> = slow.map(|(application, (_, path))| scope.spawn(move || application.get(path))).collect();
        let waiting = "select count(*) from pg_locks where locktype = 'advisory' and not granted";
        eventually("all four have read the row", || (setup.sql(waiting) == ["4"]).then_some(()).ok_or("fewer"));
        change(&mut setup, &mut pods, "new");
        setup.sql("select pg_advisory_unlock(1)");
        slow.into_iter().for_each(|request| assert_eq!(request.join().unwrap(), "old"));
    });
    until_cached(&pods, "new");

    // A touch or a count depends on the previous value, so it must pass the same checks as a read.
    let mut redis = pods[0].redis();
    assert_eq!(["FL.WRITE :1:item:2 5", "FL.COUNT :1:item:2 1"].map(|command| redis.ask(command)), ["OK", "6"]);
    setup.sql("insert into item values (2, 'counted')");
    pods[0].catch_up();
    let ended = ["FL.READ :1:item:2", "FL.TOUCH :1:item:2", "FL.COUNT :1:item:2 1 XX"];
    assert_eq!(ended.map(|command| redis.ask(command)), ["[nil]", "0", "nil"]);
    until_cached(&pods, "new");

    stack.connect.control(name, "stop");
    pods.iter_mut().for_each(|pod| _ = pod.until_status("any", 503));
    for title in ["unannounced", "again"] {
        setup.sql(&format!("update item set title = '{title}'"));
        assert_all(title);
    }
    assert!(redis.ask("FL.COUNT :1:item:2 1").starts_with("-STALE"));
}
