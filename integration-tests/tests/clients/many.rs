//! The Rust client's call for many keys, and its async form.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use fenceline_client::{AsyncClient, Error, LoadError, Options, Row, Value};
use tokio::{sync::oneshot, time::timeout};

use super::{
    own::{KEY, QUIET, client},
    *,
};

fn rows(keys: &[&String]) -> Result<Vec<Option<Row>>, LoadError> {
    Ok(keys.iter().map(|key| (!key.ends_with('7')).then(|| Row::new(key))).collect())
}

fn text(result: &Result<Value, Error>) -> String {
    match result {
        Ok(value) => String::from_utf8_lossy(value.as_deref().unwrap_or(b"absent")).into_owned(),
        Err(error) => error.to_string(),
    }
}

fn expected(keys: &[String]) -> Vec<String> {
    keys.iter().map(|key| if key.ends_with('7') { "absent".to_owned() } else { key.clone() }).collect()
}

#[test]
fn many_keys_take_one_call_of_the_loader_for_those_that_miss() {
    let fleet = Fleet::new(BINARY, &format!("[sidecar]\norigin_budget = 10000\n{QUIET}"));
    let (client, mut calls) = (client(&fleet.a), Vec::new());
    let keys: Vec<_> = (0..700).map(|n| format!("ref:{}", n % 600)).collect();
    for batch in [&keys[..100], &keys, &keys] {
        let results = client.get_or_load_many(batch, |missing| (calls.push(missing.len()), rows(&missing)).1);
        assert_eq!(Vec::from_iter(results.iter().map(text)), expected(batch));
    }
    assert_eq!(calls, [100, 500]);
    let results = client.get_or_load_many(&["ref:1", "ref:new", "ref:newer"], |_| Ok(vec![None]));
    assert_eq!(text(&results[0]), "ref:1");
    assert!(results[1..].iter().all(|result| text(result).contains("it gave 1 rows for 2 keys")));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn async_client_loads_once_for_many_tasks_reads_the_map_and_reads_its_own_write() {
    let fleet = Fleet::new(BINARY, &format!("[sidecar]\nfill_wait = '1m'\n{QUIET}"));
    let (client, loads) =
        (Arc::new(AsyncClient::new(Options::at(fleet.a.resp_socket()))), Arc::new(AtomicUsize::new(0)));
    let read = || {
        let (client, loads) = (client.clone(), loads.clone());
        let load = || async move { Ok(Some(Row::new(loads.fetch_add(1, Relaxed).to_string()))) };
        tokio::spawn(async move { text(&client.get_or_load(KEY, load).await) })
    };
    for task in Vec::from_iter((0..200).map(|_| read())) {
        assert_eq!(task.await.unwrap(), "0");
    }
    let until_mapped = async {
        while client.stats().map_hits == 0 {
            assert_eq!(read().await.unwrap(), "0");
        }
    };
    timeout(fenceline_integration_tests::WAIT_LIMIT, until_mapped).await.unwrap();
    assert!(client.invalidate(KEY).await.unwrap().is_some());
    assert_eq!(read().await.unwrap(), "1");
    let many = tokio::spawn(async move {
        let keys: Vec<_> = (0..300).map(|n| format!("ref:{n}")).collect();
        let results = client.get_or_load_many(&keys, |missing| async move { rows(&missing) }).await;
        assert_eq!(Vec::from_iter(results.iter().map(text)), expected(&keys));
    });
    many.await.unwrap();
}

#[tokio::test]
async fn async_load_that_its_caller_drops_is_taken_over() {
    let dir = tempfile::tempdir().unwrap();
    let (client, (began, has_begun)) = (AsyncClient::new(Options::at(dir.path().join("none"))), oneshot::channel());
    let mut first = Box::pin(client.get_or_load(KEY, || (began.send(()), std::future::pending()).1));
    tokio::select! { _ = &mut first => unreachable!(), _ = has_begun => {} }
    let mut second = Box::pin(client.get_or_load(KEY, || async { Ok(Some(Row::new("second"))) }));
    assert!(timeout(Duration::from_millis(50), &mut second).await.is_err(), "it did not wait for the first");
    drop(first);
    assert_eq!(text(&second.await), "second");
}

#[tokio::test]
async fn async_callers_in_a_hurry_notice_a_silent_sidecar_and_fall_through() {
    let mut fleet = Fleet::new(BINARY, QUIET);
    let mut options = Options::at(fleet.a.resp_socket());
    options.timeout = Duration::from_millis(500);
    let client = AsyncClient::new(options);
    fleet.a.node.process.pause();
    for _ in 0..1000 {
        let read = client.get_or_load(KEY, || async { Ok(Some(Row::new("loaded"))) });
        if let Ok(result) = timeout(Duration::from_millis(50), read).await {
            return assert_eq!(text(&result), "loaded");
        }
    }
    panic!("no read fell through");
}
