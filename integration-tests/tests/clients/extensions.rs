//! The extensions with which Python and Ruby read shared memory. `extension.py` and `extension.rb` take the commands.

use std::{
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, ChildStdin, ChildStdout, Stdio},
};

use fenceline_integration_tests::{Pod, Redis, Reply, Signal, eventually, extension};

use super::{
    own::{KEY, QUIET},
    *,
};

/// An interpreter with one `Map`. It ends with its input.
struct Program {
    child: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Program {
    fn start(language: &str, socket: &Path) -> Program {
        let (interpreter, script, variable) = match language {
            "python" => (repository(".stack/venv/bin/python"), "extension.py", "PYTHONPATH"),
            _ => ("ruby".into(), "extension.rb", "RUBYLIB"),
        };
        let mut command = Command::new(interpreter);
        command.arg(here(script)).arg(socket).env(variable, extension(language));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Program { input: child.stdin.take().unwrap(), output: BufReader::new(child.stdout.take().unwrap()), child }
    }

    fn ask(&mut self, command: &str) -> String {
        let mut line = String::new();
        self.input.write_all(format!("{command}\n").as_bytes()).unwrap();
        assert!(self.output.read_line(&mut line).unwrap() > 0, "it ended at {command}");
        line.trim_end().to_owned()
    }

    /// The value in hex, the age and the receipt.
    fn until_hit(&mut self, key: &str, database: u8) -> Vec<String> {
        let hit = eventually(&format!("{key} is read from the map"), || {
            Some(self.ask(&format!("get {key} {database}"))).filter(|hit| hit != "nil").ok_or("it is not")
        });
        hit.split(' ').map(str::to_owned).collect()
    }

    /// Attaches, has the pod cache `KEY`, and reads it from the map.
    fn until_mapped(&mut self, pod: &mut Pod, value: &str) {
        eventually("it has a map", || {
            self.ask("get none 0");
            (pod.status()["map"]["readers"] != 0).then_some(()).ok_or("it has none")
        });
        let mut redis = pod.redis();
        assert_eq!(redis.call(&["FL.WRITE", KEY, value]).text(), "OK");
        assert_eq!(look_up(&mut redis, KEY)[0], value);
        assert_eq!(self.until_hit(KEY, 0)[0], hex(value.as_bytes()));
    }

    fn finish(mut self) {
        drop(self.input);
        assert!(self.child.wait().unwrap().success());
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The parts of the key's element in the reply.
fn look_up(redis: &mut Redis, key: &str) -> Vec<String> {
    let Reply::Array(elements) = redis.call(&["FL.LOOKUP", "READ", "0", "-", key]) else { panic!("{key}") };
    match &elements[0] {
        Reply::Array(parts) => parts.iter().map(Reply::text).collect(),
        value => vec![value.text()],
    }
}

fn until_readers(pod: &mut Pod, count: usize) {
    eventually(&format!("the map has {count} readers"), || {
        let readers = pod.status()["map"]["readers"].clone();
        (readers == count).then_some(()).ok_or(readers)
    });
}

/// Runs the test for each language, on a fleet of its own.
fn in_both(test: impl Fn(&mut Fleet, &mut Program)) {
    for language in ["python", "ruby"] {
        println!("in {language}");
        let mut fleet = Fleet::new(BINARY, &format!("[freshness]\nmax_lag = '10m'\n{QUIET}\n{LONG_LIVED}"));
        let mut program = Program::start(language, &fleet.a.resp_socket());
        program.until_mapped(&mut fleet.a, "first");
        test(&mut fleet, &mut program);
        program.finish();
    }
}

const LONG_LIVED: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\nverify_one_in = 0\nsettle = '0s'";

#[test]
fn hit_is_what_the_socket_gives_and_ends_with_its_dependency() {
    in_both(|fleet, program| {
        let mut redis = fleet.a.redis();
        let large = Vec::from_iter((0..60_003).map(|n| (n % 251) as u8));
        for (value, ends) in [(&b""[..], "FL.DEL row:1:a"), (b"\xff\0", "DEL row:1:a"), (&large, "FLUSHDB")] {
            let lease = look_up(&mut redis, "page").remove(0);
            let fill = [&b"FL.FILL"[..], b"page", value, lease.as_bytes(), b"DEPENDS", b"1", b"row:1:a"];
            assert_eq!(redis.call(&fill).text(), "OK");
            let (socket, map) = (look_up(&mut redis, "page"), program.until_hit("page", 0));
            assert_eq!((&map[0], &map[2]), (&hex(value), &socket[2]));
            assert!(map[1].parse::<u64>().unwrap() >= socket[1].parse().unwrap(), "{map:?} {socket:?}");
            redis.ask(ends);
            assert_eq!(program.ask("get page 0"), "nil");
        }
        eventually("the hits are reported", || {
            Some(fleet.a.status()["map"]["hits"].clone()).filter(|hits| *hits == 4).ok_or("they are not")
        });
    });
}

#[test]
fn written_value_has_nothing_to_track_and_each_database_has_its_own() {
    in_both(|fleet, program| {
        let mut redis = fleet.a.redis();
        for (database, value) in [(0, "a"), (5, "b"), (63, "c")] {
            let key = format!("own:{database}");
            assert_eq!(
                [format!("SELECT {database}"), format!("FL.WRITE {key} {value}")].map(|line| redis.ask(&line)),
                ["OK"; 2]
            );
            assert_eq!(look_up(&mut redis, &key), [value]);
            assert_eq!(program.until_hit(&key, database), [&hex(value.as_bytes()), "0", "-"]);
            for other in [0, 1, 64, -1, 256, 261].into_iter().filter(|&other| other != i32::from(database)) {
                assert_eq!(program.ask(&format!("get {key} {other}")), "nil");
            }
        }
        // FL.LOOKUP READ takes "no such row" for a miss.
        let mut redis = fleet.a.redis();
        let lease = look_up(&mut redis, "gone").remove(0);
        assert_eq!(redis.call(&["FL.SET", "gone", "", "LEASE", &lease, "ABSENT"]).text(), "OK");
        assert_eq!(program.ask("get gone 0"), "nil");
    });
}

#[test]
fn child_inherits_nothing_attaches_by_itself_and_leaves_its_parent_attached() {
    in_both(|fleet, program| {
        for drops in [false, true] {
            assert_eq!(["held", "fork", "held"].map(|line| program.ask(line)), ["2", "child", "0"]);
            if drops {
                program.ask("drop");
            }
            program.until_hit(KEY, 0);
            until_readers(&mut fleet.a, 2);
            assert_eq!(program.ask("exit"), "parent 0");
            until_readers(&mut fleet.a, 1);
        }
        assert_eq!(program.ask("storm ref:1/main 60"), "60");
    });
}

#[test]
fn map_is_let_go_when_its_object_is_dropped_or_detached_or_its_process_leaves_a_child_behind() {
    in_both(|fleet, program| {
        for command in ["drop", "detach", "daemon"] {
            program.ask(command);
            until_readers(&mut fleet.a, 0);
            eventually("it holds nothing", || Some(program.ask("held")).filter(|held| held == "0").ok_or(command));
            program.until_mapped(&mut fleet.a, command);
        }
    });
}

#[test]
fn reads_go_to_the_socket_while_the_sidecar_is_paused_or_dead_and_come_back_to_the_next_map() {
    in_both(|fleet, program| {
        let until_miss = |program: &mut Program| {
            eventually("it misses", || Some(program.ask("get ref:1/main 0")).filter(|hit| hit == "nil").ok_or("a hit"));
        };
        fleet.a.node.process.pause();
        until_miss(program);
        assert_eq!(["fork", "get ref:1/main 0", "exit"].map(|line| program.ask(line)), ["child", "nil", "parent 0"]);
        for signal in [Signal::KILL, Signal::TERM] {
            fleet.a.node.process.stop(signal);
            until_miss(program);
            fleet.a = fleet.deployment.pod_in(fleet.a.socket.parent().unwrap());
            fleet.a.catch_up();
            program.until_mapped(&mut fleet.a, &format!("{signal:?}"));
        }
        // The interpreter exits while its sidecar hangs.
        fleet.a.node.process.pause();
    });
}

#[test]
fn socket_that_is_missing_or_cannot_be_named_only_misses() {
    let dir = tempfile::tempdir().unwrap();
    for (language, name) in ["python", "ruby"].into_iter().flat_map(|language| [(language, 1), (language, 200)]) {
        let mut program = Program::start(language, &dir.path().join("x".repeat(name)));
        (0..100).for_each(|_| assert_eq!(program.ask("get key 0"), "nil"));
        program.finish();
    }
}
