//! What a value was computed from, apart from the queries after its miss: earlier reads, and other cached values.
//!
//! A value inherits the keys and the dependencies of the cached values that it used, and the earliest of their latest
//! moments. What it inherits can only end it, and never proves it.
//!
//! The entries are looked up before the fill takes the ledger's lock. An invalidation in between is later than the
//! lease, so the inherited key's fence refuses the fill.

use std::{collections::BTreeSet, time::Duration};

use fenceline_config::Mode;
use fenceline_schemas::{database::untag, dependencies::MAX_PER_VALUE, stamp::Basis};

use super::state::Cache;
use crate::{admission::Inherited, namespaces::Namespace, refusal::Refusal, store::Receipt, time::Moment};

/// A fill's other inputs, as its client names them.
#[derive(Debug, Default)]
pub struct Inputs {
    /// How long before the lease the client first read the database.
    pub earlier: Duration,
    /// The cached values that it read since the miss.
    pub uses: Vec<Receipt>,
    /// Keys whose invalidation ends the value, but that may not be all that it came from.
    pub ends_with: Vec<Vec<u8>>,
}

impl Inputs {
    pub fn is_empty(&self) -> bool {
        self.earlier.is_zero() && self.uses.is_empty() && self.ends_with.is_empty()
    }
}

impl Cache {
    /// Returns the fill's dependencies, which are those `declared` and then the inherited ones, and its other limits.
    pub fn inherit(
        &self,
        namespace: &Namespace,
        declared: &[Vec<u8>],
        inputs: &Inputs,
        now: Moment,
    ) -> Result<(Vec<Vec<u8>>, Inherited), Refusal> {
        if !namespace.mode.is_bounded() {
            return Ok((declared.to_vec(), Inherited::NONE));
        } else if inputs.uses.len().max(inputs.ends_with.len()) > MAX_PER_VALUE {
            return Err(Refusal::BadDependency);
        }
        let mut inherited = Inherited { earlier: inputs.earlier, ..Inherited::NONE };
        let (mut keys, store) = (BTreeSet::from_iter(inputs.ends_with.iter().cloned()), self.store.lock());
        for receipt in &inputs.uses {
            let found = (receipt.issuer == self.issuer.id).then(|| store.by_receipt(*receipt, now)).flatten();
            let (entry, key, dependencies) = found.ok_or(Refusal::InputChanged)?;
            keys.extend(dependencies.chain([untag(key).0]).map(<[u8]>::to_vec));
            if keys.len() > MAX_PER_VALUE {
                return Err(Refusal::BadDependency);
            }
            inherited.latest = inherited.latest.min(entry.latest_expiry());
            let is_fenced = self.namespaces.all()[usize::from(entry.namespace)].mode == Mode::Fenced;
            if is_fenced && matches!(entry.basis(), Basis::Unproved | Basis::Doubted) {
                inherited.read_at = inherited.read_at.min(entry.read_at());
                inherited.is_doubted |= entry.basis() == Basis::Doubted;
            }
        }
        declared.iter().for_each(|key| _ = keys.remove(key));
        inherited.key_count = keys.len();
        Ok((declared.iter().cloned().chain(keys).collect(), inherited))
    }
}
