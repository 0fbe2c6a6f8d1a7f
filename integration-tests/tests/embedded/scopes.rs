//! Earlier reads, receipts and reading one's own writes, through each protocol.

use std::time::{SystemTime, UNIX_EPOCH};

use fenceline_integration_tests::RedisTier;

use super::*;

const CONFIG: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\nsettle = '0s'\n";
const WANT_RECEIPT: (&str, &str) = ("Fenceline-Want-Receipt", "true");

#[expect(clippy::disallowed_methods, reason = "a client's clock")]
fn now_ms() -> String {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis().to_string()
}

/// Answers with the receipt, or the refusal.
fn fill(redis: &mut Redis, key: &str, options: &str) -> String {
    let lease = redis.ask("FL.LEASE");
    redis.ask(format!("FL.FILL {key} value {lease} RECEIPT {options}").trim_end())
}

#[test]
fn over_http_an_outer_value_ends_with_an_inner_one_and_an_earlier_read_is_fenced() {
    let mut fleet = fleet(CONFIG);
    let pod = &mut fleet.a;
    let lease = pod.lease("inner");
    let filled = pod.put("inner", "1", &[("Fenceline-Lease", &lease), ("Fenceline-Depends", KEY), WANT_RECEIPT]);
    let hit = pod.client.get("inner", &[WANT_RECEIPT]).unwrap();
    let receipt = hit.header("Fenceline-Receipt").unwrap();
    assert_eq!(filled.header("Fenceline-Receipt"), Some(receipt));
    assert!(
        hit.header("Fenceline-Age-Ms").is_some()
            && pod.client.get("inner", &[]).unwrap().header("Fenceline-Receipt").is_none()
    );
    let put_outer = |pod: &mut Pod, header| {
        let lease = pod.lease("outer");
        pod.put("outer", "2", &[("Fenceline-Lease", &lease), ("Fenceline-Depends", "other"), header]).status
    };
    assert_eq!(put_outer(pod, ("Fenceline-Uses", receipt)), 204);
    pod.client.delete(KEY).unwrap();
    pod.assert_miss("outer");
    assert_eq!([receipt, "forged"].map(|receipt| put_outer(pod, ("Fenceline-Uses", receipt))), [409, 400]);
    assert_eq!(pod.put("outer", "2", &[("Fenceline-Earlier-Ms", "5")]).status, 400);
    pod.client.delete("other").unwrap();
    assert_eq!(["20000", "0"].map(|ms| put_outer(pod, ("Fenceline-Earlier-Ms", ms))), [409, 204]);
}

#[test]
fn writer_misses_until_a_value_is_known_to_have_its_commit_and_others_hit_meanwhile() {
    let mut fleet = fleet(CONFIG);
    let mut redis = fleet.a.redis();
    fill(&mut redis, "page", &format!("DEPENDS 1 {KEY}"));
    assert_eq!(redis.ask("FL.WRITE throttle 1"), "OK");
    let future = i64::MAX.to_string();
    assert_eq!(fleet.a.client.get("page", &[("Fenceline-Since", &future)]).unwrap().status, 404);
    assert_eq!(redis.call(&["FL.GET", "page", "SINCE", &future]).field("status"), "miss");
    assert!(!redis.ask(&format!("FL.LOOKUP READ {future} - page")).contains("value"));
    assert_eq!(redis.ask(&format!("FL.LOOKUP READ {future} - throttle")), "[1]");
    for ancient in ["0", "1", "-5"] {
        assert!(redis.ask(&format!("FL.LOOKUP FETCH {ancient} - page")).starts_with("[[value "));
    }
    let committed = now_ms();
    let mut status = || fleet.a.client.get("page", &[("Fenceline-Since", &committed)]).unwrap().status;
    assert_eq!(status(), 404);
    // No rule covers the page, so only a later load can show that it has the commit.
    eventually("a load is later than the commit and the clocks' skew", || {
        fill(&mut redis, "page", &format!("DEPENDS 1 {KEY}"));
        (status() == 200).then_some(()).ok_or(())
    });
    assert_eq!(fleet.a.client.get("page", &[("Fenceline-Since", "soon")]).unwrap().status, 400);
}

#[test]
fn over_resp_receipts_cross_databases_and_a_position_shows_a_write_in_another_pod() {
    let fleet = fleet(CONFIG);
    let (mut redis, mut other_database, mut other_pod) = (fleet.a.redis(), fleet.a.redis(), fleet.b.redis());
    assert_eq!(other_pod.ask("FL.POSITION"), "nil");
    other_database.ask("SELECT 3");
    let receipt = fill(&mut other_database, "inner", "");
    assert!(other_database.ask("FL.LOOKUP READ 0 - inner").ends_with(&format!(" {receipt}]]")));
    assert_eq!(other_database.call(&["FL.GET", "inner", "RECEIPT"]).field("receipt"), receipt);
    assert!(fill(&mut other_pod, "outer", &format!("USES 1 {receipt}")).starts_with("-FENCED reason=input_changed"));
    for (options, invalidated) in [(format!("USES 1 {receipt}"), "inner"), ("ENDS 1 row".to_owned(), "row")] {
        assert!(!fill(&mut redis, "outer", &options).starts_with('-'));
        assert_eq!(other_pod.ask(&format!("FL.WRITE {invalidated} new")), "OK");
        let position = other_pod.ask("FL.POSITION");
        assert!(!redis.ask(&format!("FL.LOOKUP READ 0 {position} outer")).contains("value"));
        redis.until_applied(&position);
        assert_eq!(redis.ask("EXISTS outer"), "0");
    }
    assert_eq!(redis.ask("FL.DESCRIBE outer"), "[0 pod]");
}

#[test]
fn with_a_tier_no_pod_keeps_a_copy_of_a_written_value_and_kept_state_outlives_the_namespaces_ttl() {
    let tier = RedisTier::plain(1);
    let config = format!("{}timeout = '5s'\n[[namespace]]\nprefix = 'redis:'\nmode = 'shared'", tier.config);
    // The bus is slow, so an invalidation would come too late.
    let fleet = Fleet::with_fetch_wait(BINARY, &config, 200);
    let mut pods = [fleet.a.redis(), fleet.b.redis()];
    for count in 0..6 {
        let options = if count < 3 { "" } else { " KEEP" };
        assert_eq!(pods[0].ask(&format!("FL.WRITE history {count} PX 3600000{options}")), "OK");
        for pod in pods.iter_mut().rev() {
            assert_eq!(pod.ask("FL.LOOKUP READ 0 - history"), format!("[{count}]"));
        }
        pods.reverse();
    }
    // The tier has the newest value, so a position that this pod has not reached hides nothing.
    assert_eq!(pods[0].ask("FL.LOOKUP READ 0 0000000000000001-7 history"), "[5]");
    let name = tier.nodes[0].keys("*history*:written").pop().unwrap();
    assert!(tier.nodes[0].ask(&format!("TTL {name}")).parse::<u32>().unwrap() > 3000);
    assert_eq!(
        ["history", "redis:1"].map(|key| pods[0].ask(&format!("FL.DESCRIBE {key}"))),
        ["[0 tier]", "[0 shared]"]
    );
}
