//! Asks for Connect's stored offset while the proof of a source waits for it. An answer can take seconds, so it has a
//! thread of its own.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::time::{Duration, Instant};

use fenceline_schemas::Cause;
use fenceline_service::unix_ms;

use super::{state::SourceWatermark, stored_offsets::StoredOffsets};
use crate::{outage::Outage, replica::Replica};

const ROUND: Duration = Duration::from_millis(100);
/// The least pause after a request. It grows to twice what the request took, up to a tenth of `max_lag`.
const REQUEST_PAUSE: Duration = Duration::from_millis(250);
/// While heartbeats are missing, Connect is asked at this interval, only to name the cause.
const DIAGNOSIS_INTERVAL: Duration = Duration::from_millis(500);
const TOPIC_RETRY: Duration = Duration::from_secs(60);

pub fn run(replica: &Replica, source: &SourceWatermark, mut offsets: StoredOffsets) {
    let mut outage = Outage::new("cannot read Connect's stored offset");
    let mut topic_outage =
        Outage::new("cannot follow the connector's own offsets topic, which Connect then replays for each request");
    let (mut pause, mut asked_at, mut retry_topic_at) = (ROUND, Instant::now(), Instant::now());
    while replica.stop.sleep(std::mem::replace(&mut pause, ROUND)) {
        let is_needed = {
            let proof = source.proof.lock();
            let is_in_doubt = matches!(proof.cause(unix_ms()), Cause::NoHeartbeat | Cause::ConnectUnreachable);
            proof.awaits_offset() || (is_in_doubt && asked_at.elapsed() >= DIAGNOSIS_INTERVAL)
        };
        if !is_needed {
            continue;
        }
        asked_at = Instant::now();
        let topic =
            source.offsets_topic.lock().clone().filter(|_| offsets.asks_connect() && asked_at >= retry_topic_at);
        let followed = topic.map(|name| offsets.read_topic(&name)).inspect(|followed| topic_outage.note(followed));
        let stored = match followed {
            Some(Ok(stored)) => Ok(stored),
            failed => {
                if failed.is_some() {
                    retry_topic_at = asked_at + TOPIC_RETRY;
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
