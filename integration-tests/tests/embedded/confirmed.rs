//! Where nothing else would end the other pods' copies, a delete succeeds only once the bus has it.

use fenceline_integration_tests::Signal;
use fenceline_schemas::Position;

use super::*;

const OBJECT: &str = "obj:ce013625030ba8dba906f756967f9e9ca394464a";
const HELLO: &str = "blob 6\0hello\n";

#[test]
fn object_is_gone_from_the_other_pod_though_its_deleter_is_killed_at_its_answer() {
    let mut fleet = fleet("");
    for _ in 0..3 {
        let mut deleter = fleet.deployment.pod();
        deleter.catch_up();
        fleet.b.cache(OBJECT, HELLO);
        // The object's invalidation is queued behind an earlier one.
        let mut replies = Vec::new();
        deleter.redis().pipeline([["DEL", KEY], ["DEL", OBJECT]].into_iter(), |reply| replies.push(reply.text()));
        deleter.node.process.stop(Signal::KILL);
        assert_eq!(replies, ["0", "0"]);
        fleet.b.catch_up();
        fleet.b.assert_miss(OBJECT);
    }
}

#[test]
fn without_kafka_such_a_delete_is_an_error_and_so_is_the_exit() {
    let deployment = without_kafka_with("[[namespace]]\nprefix = 'long:'\nttl = '1h'");
    let mut pod = deployment.pod();
    pod.cache(OBJECT, HELLO);
    let mut redis = pod.redis();
    for command in [&format!("DEL {OBJECT}"), &format!("UNLINK {KEY} {OBJECT}"), "FL.REMOVE long:1", "FLUSHDB"] {
        let reply = redis.ask(command);
        assert!(reply.starts_with("-UNAVAILABLE reason=queued"), "{command} gave {reply}");
    }
    pod.assert_miss(OBJECT);
    // These copies end within the bound anyway.
    assert_eq!([redis.ask(&format!("DEL {KEY} long:1")), redis.ask(&format!("FL.REMOVE {KEY}"))], ["0", "0"]);
    assert_eq!(pod.node.process.stop(Signal::TERM).code(), Some(2));
    assert!(pod.node.process.log().contains("fenceline flush --all"));
}

#[test]
fn pipeline_of_such_deletes_waits_for_the_bus_once() {
    let mut fleet = fleet("");
    let offset = |pod: &mut Pod| pod.status()["position"].as_str().unwrap().parse::<Position>().unwrap().offset;
    let (before, mut answered) = (offset(&mut fleet.a), 0);
    let deletes = (0..300).map(|n| ["DEL".to_owned(), format!("obj:{n:040}")]);
    fleet.a.redis().pipeline(deletes, |reply| answered += usize::from(reply == Reply::Integer(0)));
    fleet.a.catch_up();
    // If each delete waited for the bus, each would have its own record.
    let records = offset(&mut fleet.a) - before;
    assert!(answered == 300 && records < 150, "{answered} answers, {records} records");
}
