//! How many untouched entries are left after 100,000 prefixes of other keys in their namespace, at 1,000 a second. The
//! peer is a fleet that gets none.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    thread,
    time::Duration,
};

use fenceline_integration_tests::{Fleet, Pod, RedisTier};
use fenceline_schemas::Invalidation;

const KEYS: usize = 2000;
const CONFIG: &str = "[[namespace]]\nprefix = 'ref:'\nttl = '1h'\n";

fn main() {
    println!("{:<24} {:>18} {:>18}", "% left of 2,000", "without a tier", "in a tier");
    let [calm, flooded] = thread::scope(|scope| {
        let runs = [0, 1000].map(|per_s| [false, true].map(|has_tier| scope.spawn(move || left(per_s, has_tier))));
        runs.map(|runs| runs.map(|run| run.join().unwrap()))
    });
    for (name, [without, with]) in [("no prefix", calm), ("100,000 prefixes", flooded)] {
        println!("{name:<24} {without:>18.2} {with:>18.2}");
    }
}

/// With a tier, the values are read in another pod than wrote them, so only their stamps vouch for them.
fn left(per_s: usize, has_tier: bool) -> f64 {
    let tier = has_tier.then(|| RedisTier::plain(1));
    let config = format!("{CONFIG}{}", tier.as_ref().map_or("", |tier| &tier.config));
    let mut fleet = Fleet::new(env!("CARGO_BIN_EXE_fenceline"), &config);
    let (keys, mut redis) =
        (Vec::from_iter((0..KEYS).map(|n| format!("ref:{:07}/main", 100 * n + 1))), fleet.a.redis());
    keys.iter().for_each(|key| assert_eq!(redis.call(&["FL.WRITE", key, "kept"]).text(), "OK"));
    let count = AtomicU32::new(0);
    let next = || Invalidation::Prefix { prefix: format!("ref:{:07}/", 2 * count.fetch_add(1, Relaxed)).into() };
    fleet.invalidating()(per_s, Duration::from_secs(100), &next);
    let reader: &mut Pod = if has_tier { &mut fleet.b } else { &mut fleet.a };
    reader.catch_up();
    assert_eq!(count.load(Relaxed) as usize, 100 * per_s);
    let mut redis = reader.redis();
    100.0
        * keys.iter().filter(|key| redis.call(&["FL.LOOKUP", "READ", "0", "-", key]).text().contains("kept")).count()
            as f64
        / KEYS as f64
}
