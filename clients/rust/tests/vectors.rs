//! The cases of `vectors.json`, against a fake sidecar that gives their replies and refuses the map.

use std::{
    collections::VecDeque,
    io::Write,
    os::unix::net::{UnixListener, UnixStream},
    sync::{Arc, Mutex},
    thread,
};

use fenceline_client::{Client, Error, Options, Row};
use serde_json::Value;

#[derive(Default)]
struct Script {
    replies: VecDeque<Value>,
    received: Vec<Value>,
    is_map_requested: bool,
}

fn follow(mut stream: UnixStream, script: &Mutex<Script>) -> Option<()> {
    let mut parser = redis::Parser::new();
    loop {
        let words: Vec<String> = redis::from_redis_value(parser.parse_value(&stream).ok()?).unwrap();
        let mut reply = Value::from("%0\r\n");
        if words[0] == "FL.MAP" {
            script.lock().unwrap().is_map_requested = true;
            reply = Value::from("-ERR cannot make the map\r\n");
        } else if words[0] != "HELLO" {
            let mut script = script.lock().unwrap();
            script.received.push(words.into());
            reply = script.replies.pop_front()?;
        }
        stream.write_all(reply.as_str()?.as_bytes()).ok()?;
    }
}

fn call(client: &Client, step: &Value) -> (String, bool) {
    let (loader, mut loaded) = (&step["loader"], false);
    let load = || {
        loaded = true;
        let row = loader["value"].as_str().map(Row::new);
        let row = row.map(|row| loader["version"].as_i64().into_iter().fold(row, Row::version));
        let row = match loader["depends_on"].as_array() {
            Some(keys) => {
                Some(row.unwrap_or_else(Row::absent).depends_on(keys.iter().map(|key| key.as_str().unwrap())))
            }
            None => row,
        };
        loader["error"].as_str().map_or(Ok(row), |error| Err(error.into()))
    };
    let outcome = match step["invalidate"].as_str() {
        Some(key) => {
            client.invalidate(key).map(|position| format!("position {}", position.as_deref().unwrap_or("none")))
        }
        None => client.get_or_load(step["get"].as_str().unwrap(), load).map(|value| {
            value.map_or("absent".to_owned(), |value| format!("value {}", String::from_utf8_lossy(&value)))
        }),
    };
    let outcome = outcome.unwrap_or_else(|error| match error {
        Error::Shed => "shed".to_owned(),
        Error::Load(error) => format!("load error {error}"),
        Error::Refused(text) => format!("refused {text}"),
        _ => "unreachable".to_owned(),
    });
    (outcome, loaded)
}

#[test]
fn shared_vectors_pass_with_shared_memory_off() {
    follow_vectors(0);
}

#[test]
fn shared_vectors_pass_if_the_sidecar_refuses_the_map() {
    follow_vectors(Options::default().hot_entries);
}

fn follow_vectors(hot_entries: usize) {
    let vectors: Value = serde_json::from_str(include_str!("../../vectors.json")).unwrap();
    for case in vectors["reads"].as_array().unwrap() {
        let (dir, script) = (tempfile::tempdir().unwrap(), Arc::<Mutex<Script>>::default());
        let mut options = Options::at(dir.path().join("resp.sock"));
        options.hot_entries = hot_entries;
        options.fall_through_per_s = case["fall_through_per_s"].as_u64().unwrap() as u32;
        if case["missing"] != true {
            let (listener, script) = (UnixListener::bind(&options.socket).unwrap(), script.clone());
            thread::spawn(move || {
                thread::scope(|scope| {
                    listener.incoming().for_each(|stream| drop(scope.spawn(|| follow(stream.unwrap(), &script))))
                })
            });
        }
        let client = Client::new(options);
        for step in case["steps"].as_array().unwrap() {
            let exchanges = step["sidecar"].as_array().unwrap();
            script.lock().unwrap().replies = exchanges.iter().map(|exchange| exchange[1].clone()).collect();
            let expected = (step["outcome"].as_str().unwrap().to_owned(), !step["loader"].is_null());
            assert_eq!(call(&client, step), expected, "{}", case["name"]);
            let received = std::mem::take(&mut script.lock().unwrap().received);
            assert_eq!(
                received,
                exchanges.iter().map(|exchange| exchange[0].clone()).collect::<Vec<_>>(),
                "{}",
                case["name"]
            );
        }
        assert!(hot_entries > 0 || !script.lock().unwrap().is_map_requested, "{}", case["name"]);
    }
}
