//! Two regions, each with its own Kafka cluster and its own database, that relay each other's bus.

use std::time::Duration;

use fenceline_integration_tests::{Broker, RedisTier, Region, Signal, eventually, throughout};

use super::*;

const MAX_LAG: &str = "[freshness]\nmax_lag = '8s'\n";

fn until_gone(writer: &Region, reader: &mut Pod, name: &str) {
    let (key, bystander) = (writer.key(name), writer.key("bystander"));
    reader.write_local_all(&[&key, &bystander], "old");
    writer.write(name);
    reader.until_status(&key, 404);
    reader.assert_hit(&bystander, "old");
}

/// Cuts and restores the relay's link. Only the remote source may go stale, and a row written meanwhile must not hit
/// afterwards.
fn assert_cut_stales_only(remote: &Region, local: &Region, pod: &mut Pod, mut cut: impl FnMut(bool)) {
    pod.write_local_all(&[remote.key("meanwhile"), remote.key("kept"), local.key("kept")], "old");
    cut(true);
    eventually("the link is missed", || {
        Some(pod.until_status(&remote.key("kept"), 503).json())
            .filter(|body| body["reason"] == "relay_silent")
            .ok_or("")
    });
    remote.write("meanwhile");
    throughout(Duration::from_secs(1), || pod.assert_hit(&local.key("kept"), "old"));
    cut(false);
    eventually("the link is back", || {
        let status = pod.get(&remote.key("meanwhile")).status;
        assert_ne!(status, 200);
        (status == 404).then_some(()).ok_or(status)
    });
}

#[test]
fn write_in_one_region_invalidates_the_other_with_no_loop_and_a_cut_link_stales_that_source_only() {
    let stack = Stack::shared();
    let second = stack.add_cluster("direct");
    let relay = |from: &Broker, bus: &str| {
        format!("relay_brokers = '127.0.0.1:{}'\nrelay_bus = '{bus}.bus'", from.links[0].port)
    };
    let eu = Region::new(&second, &stack, BINARY, "eu", ("us", &relay(&stack.kafka, "us")), MAX_LAG);
    let us = Region::new(&stack.kafka, &stack, BINARY, "us", ("eu", &relay(&second, "eu")), MAX_LAG);
    let (eu_invalidator, mut us_invalidators) =
        (eu.deployment().invalidator(), [(); 2].map(|()| us.deployment().invalidator()));
    let [mut eu_pod, mut us_pod] = [&eu, &us].map(|region| region.deployment().pod());
    [&mut eu_pod, &mut us_pod].into_iter().for_each(Pod::catch_up);
    until_gone(&eu, &mut us_pod, "main");
    until_gone(&us, &mut eu_pod, "main");
    assert!(problems(us.deployment(), None).iter().all(|problem| !problem.contains("relay")));

    let published = || eu_invalidator.metric("fenceline_invalidator_invalidations_total", "");
    let before = published();
    eu_pod.write_local("us:explicit", "old");
    us_pod.client.delete("us:explicit").unwrap();
    eu_pod.until_status("us:explicit", 404);
    (0..3).for_each(|_| [&mut eu_pod, &mut us_pod].into_iter().for_each(Pod::catch_up));
    assert_eq!(published() - before, 1.0);

    assert_cut_stales_only(&eu, &us, &mut us_pod, |is_cut| second.links[0].cut(is_cut));
    us_pod.assert_hit(&eu.key("kept"), "old");

    // Retention removes records that the stopped relay has not read.
    [&mut eu_pod, &mut us_pod].into_iter().for_each(|pod| pod.write_local(&eu.key("lost"), "old"));
    us_invalidators.iter_mut().for_each(|invalidator| _ = invalidator.process.stop(Signal::TERM));
    eu.write("lost");
    eu_pod.until_status(&eu.key("lost"), 404);
    eu.source.topics.expire("eu.bus");
    let _invalidator = us.deployment().invalidator();
    us_pod.catch_up();
    us_pod.assert_miss(&eu.key("lost"));
}

#[test]
fn copy_by_mirrormaker_is_relayed_and_records_that_it_lost_widen() {
    let stack = Stack::shared();
    let second = stack.add_cluster("mirrored");
    let nowhere = format!("relay_brokers = '{}'\nrelay_bus = 'none'", second.address);
    let far = Region::new(&second, &stack, BINARY, "far", ("near", &nowhere), MAX_LAG);
    let copy = format!("relay_brokers = '{}'\nrelay_bus = 'far.far.bus'", stack.kafka.address);
    let near = Region::new(&stack.kafka, &stack, BINARY, "near", ("far", &copy), MAX_LAG);
    let _invalidators = [&far, &near].map(|region| region.deployment().invalidator());
    far.source.topics.end_offsets("far.bus");
    let mut mirror = stack.mirror("far", &second, "far.bus");
    let mut pod = near.deployment().pod();
    pod.catch_up();
    until_gone(&far, &mut pod, "main");

    assert_cut_stales_only(&far, &near, &mut pod, |is_cut| {
        if is_cut {
            mirror.stop(Signal::TERM);
        } else {
            // MirrorMaker resumes at the first remaining record, and does not report the gap.
            throughout(Duration::from_secs(3), || {});
            far.source.topics.expire("far.bus");
            mirror = stack.mirror("far", &second, "far.bus");
        }
    });
}

#[test]
fn relay_unlinks_a_shared_key_for_the_other_regions_rule_and_never_for_its_explicit_invalidation() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let relay = |bus: &str| format!("relay_brokers = '{}'\nrelay_bus = '{bus}.bus'", stack.kafka.address);
    let keeps = format!("{}timeout = '5s'\n[[namespace]]\nprefix = 'north:kept'\nmode = 'shared'", tier.config);
    let north = Region::new(&stack.kafka, &stack, BINARY, "north", ("south", &relay("south")), "");
    let south = Region::new(&stack.kafka, &stack, BINARY, "south", ("north", &relay("north")), &keeps);
    let _invalidators = [&north, &south].map(|region| region.deployment().invalidator());
    let [mut north_pod, mut south_pod] = [&north, &south].map(|region| region.deployment().pod());
    [&mut north_pod, &mut south_pod].into_iter().for_each(Pod::catch_up);
    let [explicit, by_rule] = ["kept/explicit", "kept/by_rule"].map(|row| north.key(row));
    assert_eq!(south_pod.redis().call(&["MSET", &explicit, "only copy", &by_rule, "old"]).text(), "OK");

    assert_eq!(north_pod.client.delete(&explicit).unwrap().status, 204);
    north.write("kept/by_rule");
    eventually("the rule's key is unlinked", || Some(tier.nodes[0].keys(&by_rule)).filter(Vec::is_empty).ok_or(()));
    assert_eq!(south_pod.redis().call(&["GET", &explicit]).text(), "only copy");
}

#[test]
fn strong_key_is_held_only_in_its_home_region() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(3));
    let relay = |bus: &str| format!("relay_brokers = '{}'\nrelay_bus = '{bus}.bus'", stack.kafka.address);
    let strong = format!("{}timeout = '5s'\n[[namespace]]\nprefix = 'home:strong'\nmode = 'strong'", tier.config);
    let home = Region::new(&stack.kafka, &stack, BINARY, "home", ("away", &relay("away")), &strong);
    let away = Region::new(&stack.kafka, &stack, BINARY, "away", ("home", &relay("home")), &strong);
    let _invalidators = [&home, &away].map(|region| region.deployment().invalidator());
    let [mut home_pod, mut away_pod] = [&home, &away].map(|region| region.deployment().pod());
    [&mut home_pod, &mut away_pod].into_iter().for_each(Pod::catch_up);
    let write = |pod: &mut Pod| {
        let lease = pod.lease("home:strong");
        pod.put("home:strong", "value", &[("Fenceline-Version", "1"), ("Fenceline-Lease", &lease)]).status
    };
    eventually("the first widening has settled", || {
        Some(write(&mut home_pod)).filter(|&status| status == 204).ok_or(())
    });
    assert_eq!([write(&mut away_pod), away_pod.get("home:strong").status], [409, 404]);
    home_pod.until_status("home:strong", 200);
}
