//! Whether a relay's own bus keeps what it acknowledges. A lost record could be a key's only invalidation, so a bus
//! that may lose one carries no coverage. For a source that is read here, the profile checks the same.
#![expect(clippy::disallowed_methods, reason = "it paces I/O")]

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use fenceline_bus::KafkaAdmin;

use crate::{
    outage::Outage,
    profile::{
        judge::{Findings, check_durability},
        probe::read_facts,
    },
    replica::Replica,
};

const INTERVAL: Duration = Duration::from_secs(5);

/// The latest reading of the bus topic's replication settings.
pub struct Durability {
    pub is_durable: bool,
    admin: KafkaAdmin,
    read_at: Instant,
    outage: Outage,
}

impl Durability {
    pub fn read(replica: &Replica) -> Result<Durability> {
        let (admin, outage) = (KafkaAdmin::new(&replica.clients)?, Outage::new("no relayed value lives past max_lag"));
        let mut durability = Durability { is_durable: false, admin, read_at: Instant::now(), outage };
        durability.read_again(replica).map(|()| durability)
    }

    /// If Kafka does not answer, the last reading stands.
    pub fn refresh(&mut self, replica: &Replica) {
        if self.read_at.elapsed() >= INTERVAL {
            _ = self.read_again(replica);
            self.read_at = Instant::now();
        }
    }

    fn read_again(&mut self, replica: &Replica) -> Result<()> {
        let (cluster, name, mut findings) = (replica.cluster(), replica.clients.bus(), Findings::default());
        let facts = read_facts(&cluster, &self.admin, name)?.context("our bus was deleted")?;
        check_durability(&mut findings, "bus", name, &facts, cluster.brokers(name)?);
        let fault = findings.0.pop().map(|finding| anyhow!("{}; {}", finding.detail, finding.fix.unwrap_or_default()));
        self.is_durable = fault.is_none();
        self.outage.note(&fault.map_or(Ok(()), Err));
        Ok(())
    }
}
