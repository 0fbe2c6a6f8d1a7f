//! Loaders that read other cached values, in the project's own clients.

use std::{
    sync::{Arc, Barrier, mpsc},
    thread,
};

use fenceline_client::{AsyncClient, Client, Error, LoadError, Options, Row, Scope, Value};
use fenceline_integration_tests::{WAIT_LIMIT, eventually};

use super::{own::client, *};

/// Nothing but an invalidation causes a reload.
pub const CONFIG: &str = "[sidecar]\norigin_budget = 10000
[[namespace]]\nprefix = ''\nttl = '1h'\nverify_one_in = 0\nsettle = '0s'
[[namespace]]\nprefix = 'unbounded:'\nmode = 'unbounded'\nttl = '1h'";

pub fn text(result: Result<Value, Error>) -> String {
    String::from_utf8_lossy(&result.unwrap().unwrap()).into_owned()
}

pub fn compute(client: &Client, key: &str, load: impl FnOnce() -> String) -> String {
    text(client.get_or_load(key, || Ok(Some(Row::new(load())))))
}

/// It depends on the key `<key>/row`.
pub fn row(key: &str, value: &str) -> Result<Option<Row>, LoadError> {
    Ok(Some(Row::new(value).depends_on([format!("{key}/row")])))
}

/// Returns `loaded` on a miss.
pub fn read(client: &Client, key: &str, loaded: &str) -> String {
    text(client.get_or_load(key, || row(key, loaded)))
}

pub fn until_mapped(client: &Client, key: &str, value: &str) {
    let before = client.stats().map_hits;
    eventually("the key is read from the map", || {
        assert_eq!(read(client, key, value), value);
        (client.stats().map_hits > before).then_some(()).ok_or(client.stats())
    });
}

/// Calls `meanwhile` while another thread is loading the key in `scope`.
pub fn while_loading(client: &Client, scope: Scope, key: &str, meanwhile: impl FnOnce()) {
    thread::scope(|threads| {
        let ((began, has_begun), (_release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        let load = move || format!("held {:?}", (began.send(()), released.recv_timeout(WAIT_LIMIT)));
        threads.spawn(move || scope.run(|| compute(client, key, load)));
        has_begun.recv_timeout(WAIT_LIMIT).unwrap();
        meanwhile();
    });
}

/// Reads the first key, whose loader reads the second, and so on.
fn through(client: &Client, keys: &[&str]) -> String {
    match keys {
        [last] => read(client, last, "old"),
        _ => compute(client, keys[0], || through(client, &keys[1..])),
    }
}

#[track_caller]
fn assert_ends_with(client: &Client, key: &str, invalidated: &str) {
    assert_eq!(read(client, key, "not cached"), "old");
    until_mapped(client, key, "old");
    client.invalidate(invalidated).unwrap();
    assert_eq!(read(client, key, "new"), "new");
}

fn read_many(client: &Client, keys: &[impl AsRef<[u8]>], load: impl Fn() -> String) -> Vec<String> {
    let results = client.get_or_load_many(keys, |keys| {
        let value = load();
        Ok(keys.iter().map(|_| Some(Row::new(&value))).collect())
    });
    results.into_iter().map(text).collect()
}

#[test]
fn go_client_follows_nested_loaders_and_tokens() {
    run_with(CONFIG, Command::new("go").args(["run", "-race", "./scopes"]).current_dir(here("go")));
}

#[test]
fn outer_value_ends_with_inner_fills_and_with_hits_that_are_in_shared_memory() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let client = client(&fleet.a);
    until_mapped(&client, "hit", "old");
    for keys in [&["a", "hit"][..], &["b", "middle", "fill"], &["c", "unbounded:middle", "past"]] {
        through(&client, keys);
        assert_ends_with(&client, keys[0], &format!("{}/row", keys[keys.len() - 1]));
    }
    let in_thread = |scope: Scope| scope.run(|| read(&client, "in thread", "old"));
    compute(&client, "d", || {
        let scope = Scope::current();
        thread::scope(|threads| threads.spawn(|| in_thread(scope)).join().unwrap())
    });
    assert_ends_with(&client, "d", "in thread");
    compute(&client, "e", || in_thread(Scope::default()));
    assert_ends_with(&client, "e", "in thread");
}

#[test]
fn inner_reads_count_once_and_for_every_key_of_a_batch() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let client = client(&fleet.a);
    let inner = |_| read_many(&client, &["c", "d"], || "old".to_owned()).remove(1);
    read_many(&client, &["a", "b"], || Vec::from_iter((0..150).map(inner)).remove(0));
    assert_eq!(read_many(&client, &["a", "b"], || "new".to_owned()), ["old"; 2]);
    client.invalidate("d").unwrap();
    assert_eq!(read_many(&client, &["a", "b"], || "new".to_owned()), ["new"; 2]);
}

#[test]
fn outer_value_is_not_cached_if_an_inner_one_was_not_or_there_are_too_many() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let (client, away) = (client(&fleet.a), Client::new(Options::at(fleet.a.resp_socket().with_extension("none"))));
    let refused = || compute(&client, "inner", || client.invalidate("inner").unwrap().unwrap_or_default());
    compute(&client, "a", || compute(&client, "b", refused));
    compute(&client, "c", || read(&away, "inner", "old"));
    let keys = Vec::from_iter((0..257).map(|n| n.to_string()));
    compute(&client, "d", || read_many(&client, &keys, || "old".to_owned()).remove(0));
    assert_eq!(["a", "b", "c", "d"].map(|key| read(&client, key, "new")), ["new"; 4]);
    compute(&client, "e", || client.get_or_load("failing", || Err("down".into())).map_or("old", |_| "").to_owned());
    assert_eq!(read(&client, "e", "new"), "old");
}

#[test]
fn inner_read_does_not_wait_for_another_callers_load() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let client = client(&fleet.a);
    while_loading(&client, Scope::default(), "inner", || {
        assert_eq!(through(&client, &["outer", "inner"]), "old");
        assert_ends_with(&client, "outer", "inner/row");
    });
}

#[test]
fn loaders_that_read_their_own_or_each_others_keys_get_an_error() {
    fn read_round(client: &Client, [key, next]: [&str; 2], began: Option<&Barrier>) -> Result<Value, Error> {
        client.get_or_load(key, || {
            began.map(Barrier::wait);
            Ok(read_round(client, [next, key], None)?.map(Row::new))
        })
    }
    let fleet = Fleet::new(BINARY, CONFIG);
    let (shared, (ended, results)) = (Arc::new((client(&fleet.a), Barrier::new(3))), mpsc::channel());
    for keys in [["own", "own"], ["left", "right"], ["right", "left"]] {
        let (shared, ended) = (shared.clone(), ended.clone());
        thread::spawn(move || ended.send(read_round(&shared.0, keys, Some(&shared.1))));
    }
    for _ in 0..3 {
        let error = results.recv_timeout(WAIT_LIMIT).unwrap().unwrap_err();
        assert!(error.to_string().contains("a loader read a key that it is loading"), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn async_loader_is_followed_apart_from_its_neighbours_and_an_inner_load_may_be_shared() {
    let fleet = Fleet::new(BINARY, &CONFIG.replace("[sidecar]", "[sidecar]\nfill_wait = '1m'"));
    let (cache, blocking) = (Arc::new(AsyncClient::new(Options::at(fleet.a.resp_socket()))), client(&fleet.a));
    let (began, has_begun) = tokio::sync::oneshot::channel();
    let outer = cache.get_or_load("outer", || async {
        assert!(matches!(cache.get_or_load("outer", || async { Ok(None) }).await, Err(Error::Cycle(_))));
        let inner = cache.get_or_load("inner", || async {
            let (joined, has_joined) = tokio::sync::oneshot::channel();
            began.send(joined).unwrap();
            has_joined.await?;
            row("inner", "old")
        });
        Ok(inner.await?.map(Row::new))
    });
    // It runs in the same task as the loader, and is no part of it.
    let neighbour = async {
        let joined = has_begun.await.unwrap();
        cache.get_or_load("unrelated", || async { Ok(None) }).await.unwrap();
        let sharing = cache.get_or_load("inner", || async { row("inner", "not shared") });
        tokio::join!(biased; sharing, async { joined.send(()).unwrap() }).0
    };
    let (outer, shared) = tokio::time::timeout(WAIT_LIMIT, async { tokio::join!(outer, neighbour) }).await.unwrap();
    assert_eq!([outer, shared].map(text), ["old"; 2]);
    blocking.invalidate("unrelated").unwrap();
    assert_ends_with(&blocking, "outer", "inner/row");

    let many = cache.get_or_load_many(&["a", "b"], |_| {
        let cache = cache.clone();
        let inner = async move { cache.get_or_load("in task", || async { row("in task", "old") }).await };
        let task = tokio::spawn(Scope::current().run_async(inner));
        async { Ok(vec![None, task.await??.map(Row::new)]) }
    });
    many.await;
    assert_ends_with(&blocking, "b", "in task");
}
