//! Values that were read before a change, and are stored after its invalidation.

use super::*;

/// Runs `change`, and waits until the pod has its invalidation of `key`. Returns a moment just after the commit.
fn change_seen(pod: &Pod, key: &str, change: impl FnOnce()) -> Instant {
    let mut tracker = pod.redis();
    tracker.ask("HELLO 3");
    tracker.ask(&format!("CLIENT TRACKING ON BCAST PREFIX {key}"));
    change();
    let changed = Instant::now();
    assert!(tracker.receive().unwrap().text().starts_with(">invalidate"));
    changed
}

#[test]
fn stock_clients_old_count_for_gitea_ends_whether_its_miss_came_long_before_the_change_or_just_after() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let (mut example, deployment) =
        gitea::behind_the_preset(&stack, "slow_gitea", &format!("{}timeout = '5s'", tier.config));
    let (_invalidator, mut pods) = deployment.start_all::<2>();
    let (slow, resolved, mut redis) = ("commits-count-1-ref-main", "commits-count-1-ref-topic", pods[0].redis());
    assert_eq!(redis.ask(&format!("GET {slow}")), "nil");
    let changed = change_seen(&pods[0], resolved, || example.sql("update branch set commit_id = 'new'"));

    // Gitea has resolved its commit before it asks the cache.
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(redis.ask(&format!("GET {resolved}")), "nil");
    assert_eq!(redis.ask(&format!("SET {resolved} old EX 57600")), "OK");
    assert_eq!(redis.ask(&format!("GET {resolved}")), "old");

    sleep_until(changed + Duration::from_secs(34));
    assert_eq!(redis.ask(&format!("SET {slow} old EX 57600")), "OK");
    for pod in &mut pods {
        assert_eq!(served_at(Instant::now(), pod, &[slow, resolved]), NONE);
        pod.catch_up();
    }
}

#[test]
fn leased_read_from_an_old_snapshot_ends_within_the_bound_and_does_not_claim_to_be_fresh() {
    let stack = Stack::shared();
    let mut setup = Setup::new(&stack, BINARY, "old_snapshot", OPTIONS);
    let (_invalidator, [mut pod]) = setup.deployment.start_all();
    let mut reader = stack.postgres.connect("old_snapshot");
    reader.batch_execute("begin isolation level repeatable read; select from t").unwrap();
    let changed = change_seen(&pod, "k:1", || drop(setup.sql("update t set v = 'new' where id = 1")));
    sleep_until(changed + Duration::from_secs(5));

    let lease = pod.lease("k:1");
    let value: String = reader.query_one("select v from t where id = 1", &[]).unwrap().get(0);
    assert_eq!((value.as_str(), pod.put("k:1", &value, &[("Fenceline-Lease", &lease)]).status), ("old", 204));
    let (age, hit) = (changed.elapsed(), pod.get("k:1"));
    let claimed = Duration::from_millis(hit.header("Fenceline-Staleness-Ms").unwrap().parse().unwrap());
    assert_eq!(served_at(changed + DEFAULT_BOUND, &mut pod, &["k:1"]), NONE);
    assert!(claimed >= age, "it was {age:?} stale, and claimed {claimed:?}");
}

#[test]
fn touch_does_not_keep_a_value_that_was_read_just_after_a_change() {
    const SETTLE: Duration = Duration::from_secs(3);
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let config = format!("{RULE}[[namespace]]\nprefix = 'k:'\nttl = '1h'\nsettle = '3s'\n{SHORT_LAG}");
    let mut setup = Setup::new(&stack, BINARY, "touched", SetupOptions { config: &config, ..OPTIONS });
    let with_tier = variant(&stack, &setup, "touched_tier", |text| format!("{text}\n{}timeout = '5s'", tier.config));
    let (_invalidator, [alone]) = setup.deployment.start_all();
    let mut pods = [alone, with_tier.pod(), with_tier.pod()];
    pods.iter_mut().for_each(Pod::catch_up);

    let mut changed = Instant::now();
    for (pod, key, store) in [(&pods[0], "k:1", "FL.WRITE k:1 old LEASE"), (&pods[1], "k:2", "FL.FILL k:2 old")] {
        eventually("it is stored and touched within `settle`", || {
            let (began, mut redis) = (Instant::now(), pod.redis());
            changed =
                change_seen(pod, key, || drop(setup.sql(&format!("update t set v = v where id = {}", &key[2..]))));
            let lease = redis.ask("FL.LEASE");
            let replies = [redis.ask(&format!("{store} {lease}")), redis.ask(&format!("FL.TOUCH {key} PX 3600000"))];
            if replies == ["OK", "1"] && began.elapsed() < SETTLE { Ok(()) } else { Err(replies) }
        });
    }
    let served = pods.each_mut().map(|pod| served_at(changed + SHORT_BOUND, pod, &["k:1", "k:2"]));
    assert_eq!(served, [NONE; 3]);
}
