//! Measures how far each primary's replicas are behind. Only the invalidator does this, since one process is enough.

use std::{sync::Arc, time::Duration};

use fenceline_service::{Registry, metrics};
use prometheus::GaugeVec;
use redis::{cmd, from_redis_value};

use crate::{Lane, Session, Tier};

const INTERVAL: Duration = Duration::from_secs(5);

metrics! {
    struct ReplicationMetrics {
        tier_replication_lag_bytes: GaugeVec("How far the primary's slowest replica is behind.", ["redis_node"]),
    }
}

impl Tier {
    pub fn watch_replication(self: &Arc<Self>, registry: &Registry) {
        let gauge = ReplicationMetrics::register(registry).tier_replication_lag_bytes;
        let tier = self.clone();
        tokio::spawn(async move {
            loop {
                let mut lags = Vec::new();
                for node in tier.routes().into_iter().filter_map(|route| tier.primary(route).ok()) {
                    let sent = node
                        .send(Lane::Commands(Session::INTERNAL), &[cmd("INFO").arg("replication").clone()], INTERVAL)
                        .await;
                    let info =
                        sent.ok().and_then(|(mut replies, _)| from_redis_value::<String>(replies.remove(0)).ok());
                    lags.extend(info.as_deref().and_then(lag_bytes).map(|lag| (node, lag)));
                }
                gauge.reset();
                lags.iter().for_each(|(node, lag)| gauge.with_label_values(&[&node.name]).set(*lag as f64));
                tokio::time::sleep(INTERVAL).await;
            }
        });
    }
}

/// Parses `INFO replication`. `None` if the primary has no replica.
fn lag_bytes(info: &str) -> Option<u64> {
    let numbers = |name: &'static str| {
        info.split([',', '\r', '\n']).filter_map(move |field| field.strip_prefix(name)?.parse::<u64>().ok())
    };
    Some(numbers("master_repl_offset:").next()?.saturating_sub(numbers("offset=").min()?))
}

#[cfg(test)]
mod tests {
    #[test]
    fn slowest_replica_counts() {
        let replicas = "slave0:ip=a,offset=90,lag=0\r\nslave1:ip=b,offset=40,lag=1\r\n";
        assert_eq!(
            [replicas, ""].map(|replicas| super::lag_bytes(&format!("{replicas}master_repl_offset:100\r\n"))),
            [Some(60), None]
        );
    }
}
