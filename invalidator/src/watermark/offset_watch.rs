//! Asks for Connect's stored offset while the proof of a source waits for it. An answer can take seconds, so it has a
//! thread of its own.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::time::{Duration, Instant};

use fenceline_schemas::Cause;
use fenceline_service::unix_ms;

use crate::{
    outage::Outage,
    replica::{Replica, SourceState},
    watermark::stored_offsets::StoredOffsets,
};

const ROUND: Duration = Duration::from_millis(100);
/// The least pause after a request. It grows to twice what the request took, up to a tenth of `max_lag`.
const REQUEST_PAUSE: Duration = Duration::from_millis(250);
/// While heartbeats are missing, Connect is asked this seldom, only to name the cause.
const DIAGNOSIS: Duration = Duration::from_millis(500);
const OWN_TOPIC_RETRY: Duration = Duration::from_secs(60);

pub fn run(replica: &Replica, source: &SourceState, mut offsets: StoredOffsets) {
    let mut outage = Outage::new("cannot read Connect's stored offset");
    let mut own_outage =
        Outage::new("cannot follow the connector's own offsets topic, which Connect then replays for each request");
    let (mut pause, mut asked_at, mut own_topic_at) = (ROUND, Instant::now(), Instant::now());
    while replica.stop.pause(std::mem::replace(&mut pause, ROUND)) {
        let is_needed = {
            let proof = source.proof.lock();
            let is_in_doubt = matches!(proof.cause(unix_ms()), Cause::NoHeartbeat | Cause::ConnectUnreachable);
            proof.awaits_offset() || (is_in_doubt && asked_at.elapsed() >= DIAGNOSIS)
        };
        if !is_needed {
            continue;
        }
        asked_at = Instant::now();
        let own_topic =
            source.offsets_topic.lock().clone().filter(|_| offsets.asks_connect() && asked_at >= own_topic_at);
        let followed = own_topic.map(|name| offsets.read_topic(&name)).inspect(|followed| own_outage.note(followed));
        let stored = match followed {
            Some(Ok(stored)) => Ok(stored),
            failed => {
                if failed.is_some() {
                    own_topic_at = asked_at + OWN_TOPIC_RETRY;
                }
                let stored = offsets.read();
                if offsets.asks_connect() {
                    pause = (asked_at.elapsed() * 2).min(replica.config.freshness.max_lag / 10).max(REQUEST_PAUSE);
                }
                stored
            }
        };
        outage.note(&stored);
        let proof = &mut *source.proof.lock();
        proof.connect_failed = stored.is_err();
        stored.ok().flatten().into_iter().for_each(|stored| proof.reach(stored));
    }
}
