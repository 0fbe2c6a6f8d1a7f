//! Loads on what a sidecar keeps beside its values: connections to Redis, dependencies and its tables. Each is a
//! scenario of its own, and a part of the mix.

use fenceline_sidecar::client::Client;

use super::load::Load;
use crate::{clients::resp::Redis, wait::eventually};

const MESSAGE_BYTES: usize = 1000 << 10;
const DEPENDENCIES: usize = 40;

/// Returns the subscribers, whose connections stay open.
pub fn messages(load: &Load, subscribers: usize) -> Vec<Redis> {
    let subscribe = |mut redis: Redis| (assert_eq!(redis.ask("SUBSCRIBE news"), "[subscribe news 1]"), redis).1;
    let mut subscribers: Vec<_> = (0..subscribers).map(|_| subscribe(load.connect())).collect();
    let message = "x".repeat(load.scaled(MESSAGE_BYTES));
    load.redis().call(&["PUBLISH", "news", &message]);
    std::thread::scope(|scope| {
        for redis in &mut subscribers {
            scope.spawn(|| assert!(redis.receive().expect("it is not cut off").text().contains(&message)));
        }
    });
    subscribers
}

pub fn pops(load: &Load, workers: usize) {
    let job = "x".repeat(load.scaled(MESSAGE_BYTES));
    load.in_parallel(workers + 1, |client, redis| {
        if client < workers {
            return assert!(redis.ask("BLPOP shared:jobs 100").contains(&job));
        }
        let mut redis = load.redis();
        let mut blocked = || redis.ask("INFO clients").split("blocked_clients:").nth(1)?.lines().next()?.parse().ok();
        eventually("all wait", || blocked().filter(|&count: &usize| count >= workers).ok_or(()));
        let push = ["RPUSH", "shared:jobs"].into_iter().chain(std::iter::repeat_n(&*job, workers));
        load.redis().call(&push.collect::<Vec<_>>());
    });
}

pub fn huge_requests(load: &Load) {
    let (mut redis, bytes) = (load.connect(), load.scaled(16 << 20) - 100);
    // One read in 16 counts towards the hot keys.
    (0..100).for_each(|n| _ = redis.call(&["GET", &format!("{n}{}", "k".repeat(bytes))]));
    let mut fill = |zeros: usize| {
        let lease = redis.ask("FL.LEASE");
        redis.call(&["FL.FILL", "json:1", &format!("[{}0]", "0,".repeat(zeros)), &lease]).text()
    };
    assert!(!fill(1000).starts_with('-') && fill(bytes / 2).starts_with("-TOO_LARGE"));
}

/// The survivors are pinned.
pub fn dependents(load: &Load, count: usize) {
    let mut redis = load.connect();
    for hundred in 0..count / 100 {
        let lease = redis.ask("FL.LEASE");
        let fill = |n| {
            let key = format!("{}:{hundred}/{n}", if n == 99 { "v" } else { "page" });
            let start =
                ["FL.FILL".to_owned(), key, "x".to_owned(), lease.clone(), "DEPENDS".into(), DEPENDENCIES.to_string()];
            std::array::from_fn::<_, { DEPENDENCIES + 6 }, _>(|at| {
                start.get(at).cloned().unwrap_or_else(|| format!("row:{hundred}/{n}/{at}"))
            })
        };
        redis.pipeline((0..100).map(fill), |reply| assert!(!reply.text().starts_with("-ERR"), "{reply:?}"));
    }
    load.http().delete_prefix("page:").expect("the sidecar answers");
}

pub fn bookkeeping(load: &Load, count: usize) {
    let (mut redis, mut http): (_, Client) = (load.connect(), load.http());
    assert!(redis.ask("HELLO 3").contains("proto") && redis.ask("CLIENT TRACKING ON") == "OK");
    redis.pipeline((0..count).map(|n| ["GET".to_owned(), format!("local:{n}")]), drop);
    (0..count / 2).for_each(|n| _ = http.delete_prefix(format!("gone:{n}/")).expect("the sidecar answers"));
}
