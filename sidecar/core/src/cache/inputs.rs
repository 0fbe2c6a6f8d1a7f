//! What a value was computed from, apart from the queries after its miss: earlier reads, and other cached values.
//!
//! A value inherits the keys and the dependencies of the cached values that it used, and the earliest of their latest
//! moments. It also inherits the tags of its queries. What it inherits can only end it, and never proves it, except for
//! the tags of a value that is *complete*: one that read all it needs after its miss.
//!
//! The entries are looked up before the fill takes the ledger's lock. An invalidation in between is later than the
//! lease, so the inherited key's fence refuses the fill.

use std::{collections::BTreeSet, time::Duration};

use fenceline_config::Mode;
use fenceline_schemas::{database::untag, dependencies::MAX_PER_VALUE, stamp::Basis, tags::RESULT_PREFIX};

use super::{state::Cache, tag_set::TagSet};
use crate::{admission::Inherited, namespaces::Namespace, refusal::Refusal, store::Receipt, time::Moment};

/// The most receipts, and the most tags, that a fill may name.
const MAX_INPUTS: usize = 2048;
/// The most dependencies that its receipts' entries may have together, since they are read under the store's lock.
const MAX_INHERITED: usize = 16 << 10;

/// A fill's other inputs, as its client names them.
#[derive(Debug, Default)]
pub struct Inputs {
    /// How long before the lease the client first read the database.
    pub earlier: Duration,
    /// The cached values that it read since the miss.
    pub uses: Vec<Receipt>,
    /// Keys whose invalidation ends the value, but that may not be all that it came from.
    pub ends_with: Vec<Vec<u8>>,
    /// The tags of the statements that it ran since the miss.
    pub tags: Vec<Vec<u8>>,
    /// The value comes from nothing but those statements and `uses`.
    pub is_complete: bool,
}

impl Inputs {
    pub fn is_empty(&self) -> bool {
        self.earlier.is_zero() && self.uses.is_empty() && self.ends_with.is_empty() && self.tags.is_empty()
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
        } else if inputs.uses.len().max(inputs.tags.len()) > MAX_INPUTS || inputs.ends_with.len() > MAX_PER_VALUE {
            return Err(Refusal::BadDependency);
        }
        let mut inherited = Inherited { earlier: inputs.earlier, ..Inherited::NONE };
        let (mut keys, mut tags) = (BTreeSet::from_iter(inputs.ends_with.iter().cloned()), TagSet::default());
        if !inputs.tags.iter().all(|tag| tags.insert(tag)) {
            return Err(Refusal::BadDependency);
        }
        let (store, mut visited) = (self.store.lock(), 0);
        for receipt in &inputs.uses {
            let found = (receipt.issuer == self.issuer.id).then(|| store.by_receipt(*receipt, now)).flatten();
            let (entry, key, dependencies) = found.ok_or(Refusal::InputChanged)?;
            // Only its tags end a cached result.
            let key = Some(untag(key).0).filter(|key| !key.starts_with(RESULT_PREFIX.as_bytes()));
            let all = dependencies.chain(key).inspect(|_| visited += 1);
            keys.extend(all.filter(|key| !tags.insert(key)).map(<[u8]>::to_vec));
            if keys.len() > MAX_PER_VALUE || visited > MAX_INHERITED {
                return Err(Refusal::BadDependency);
            }
            inherited.latest = inherited.latest.min(entry.latest_expiry());
            let is_fenced = self.namespaces.all()[usize::from(entry.namespace)].mode == Mode::Fenced;
            if is_fenced && matches!(entry.basis(), Basis::Unproved | Basis::Doubted) {
                inherited.read_at = inherited.read_at.min(entry.read_at());
                inherited.is_doubted |= entry.basis() == Basis::Doubted;
            }
        }
        drop(store);
        declared.iter().for_each(|key| _ = keys.remove(key));
        let mut tags = tags.into_at_most(MAX_PER_VALUE.saturating_sub(declared.len() + keys.len()));
        tags.retain(|tag| !declared.contains(tag));
        inherited.key_count = keys.len() + if inputs.is_complete { 0 } else { tags.len() };
        Ok((declared.iter().cloned().chain(tags).chain(keys).collect(), inherited))
    }
}
