//! `strong` namespaces, whose keys need a version and live only in the tier.

use super::*;

const KEY: &str = "strong:1";

fn write(pod: &mut Pod, value: &str, version: i64) -> u16 {
    pod.put(KEY, value, &[("Fenceline-Version", &version.to_string())]).status
}

/// `spare` gives the nodes that hold the key's copies, all but one. They are frozen in turn.
fn holds_its_promises(name: &str, mut tier: RedisTier, spare: impl Fn(&RedisTier, &str) -> Vec<usize>) {
    let stack = Stack::shared();
    let cell = Cell::new(
        &stack,
        name,
        &format!("{}timeout = '2s'", tier.config),
        "",
        "[[namespace]]\nprefix = 'strong:'\nttl = '1h'",
    );
    let [mut a, mut b] = [cell.pod(), cell.pod()];
    assert_eq!(a.put(KEY, "bare", &[]).json()["reason"], "needs_version");
    assert!(a.redis().ask(&format!("SET {KEY} bare")).starts_with("-INVALID reason=needs_version"));
    const LARGE: i64 = 1 << 60;
    for version in [-3, 9, 10, LARGE, LARGE + 1] {
        assert_eq!(write(&mut a, &version.to_string(), version), 204);
        b.assert_hit(KEY, &version.to_string());
    }
    assert_eq!(b.put(KEY, "older", &[("Fenceline-Version", &LARGE.to_string())]).json()["reason"], "old_version");
    assert_eq!(b.redis().call(&["FL.GET", KEY]).field("version"), (LARGE + 1).to_string());
    assert_eq!([a.status()["entries"].clone(), b.status()["entries"].clone()], [0, 0]);

    let spare = spare(&tier, &cell.entry(KEY));
    for (place, &node) in spare.iter().enumerate() {
        tier.nodes[node].process.pause();
        assert_eq!(write(&mut a, "later", LARGE + 2), if place + 1 < spare.len() { 204 } else { 503 });
    }
    spare.iter().for_each(|&node| tier.nodes[node].process.signal(Signal::CONT));
    eventually("writes are taken again", || {
        Some(write(&mut a, "last", LARGE + 3)).filter(|&status| status == 204).ok_or("")
    });
    assert_eq!(b.until_status(KEY, 200).text(), "last");
    assert_eq!(a.redis().ask(&format!("DEL {KEY}")), "0");
    b.assert_miss(KEY);
    assert_eq!(write(&mut b, "older", LARGE), 409);
}

#[test]
fn strong_key_needs_a_rising_version_and_two_copies_under_sentinel() {
    holds_its_promises("strong_sentinel", RedisTier::sentinel(), |_, _| vec![1, 2]);
}

#[test]
fn strong_key_needs_a_rising_version_and_two_copies_in_a_cluster() {
    holds_its_promises("strong_cluster", RedisTier::cluster(), |tier, entry| vec![tier.primary_of(entry) + 3]);
}

#[test]
fn strong_key_needs_a_rising_version_and_two_copies_on_plain_nodes() {
    holds_its_promises("strong_plain", RedisTier::plain(3), |_, _| vec![1, 2]);
}
