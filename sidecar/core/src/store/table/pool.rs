//! Entries that compete for the same memory, and the choice of which goes.
//!
//! Under W-TinyLFU a new entry starts in an LRU *window*. When it leaves that, it must beat the oldest
//! entry of the main space on frequency over size, or go itself. The main space has a *probation* list,
//! and a *protected* one for entries that were read again there.
//!
//! The best window ranges from almost none (a stable, skewed load) to almost all (rows that are used in
//! bursts), so it adapts. Two ghost tables remember the last keys that each side lost. A miss on such a key would have
//! been a hit had that side been a little larger, and moves the border its way. A fixed small window loses up to 15
//! points of hit ratio on rows that are used in bursts.
//!
//! Change nothing here without `make bench BENCH=hit_ratio`.

use fenceline_config::Policy;

use super::{
    node::{Id, List, Node, Region},
    sketch::{Frequencies, Ghosts},
};

const FIRST_WINDOW_SHARE: f64 = 0.05;
const MIN_WINDOW_SHARE: f64 = 0.01;
const MAX_WINDOW_SHARE: f64 = 0.99;
const PROTECTED_SHARE: f64 = 0.75;
const ENTRIES_PER_GHOST: usize = 20;
/// A ghost's hit moves the border by this many entries.
const STEP_ENTRIES: f64 = 6.0;
/// Reads within the window are mostly one burst, so they are not counted. Together they add this to the frequency.
const REREAD_BONUS: usize = 8;
/// A large new entry is compared with at most this many entries.
const MAX_COMPARED: usize = 1024;
/// LFU evicts the rarest of this many of the oldest entries.
const LFU_SAMPLE: usize = 16;

/// Recent use of keys. It is made at the first eviction, since a pool with room has no use for it.
struct Usage {
    frequencies: Frequencies,
    lost_by_window: Ghosts,
    lost_by_main: Ghosts,
}

pub struct Pool {
    pub policy: Policy,
    pub quota_bytes: usize,
    /// What its entries' dependencies would take if none were shared. It counts towards the quota.
    pub dependency_bytes: usize,
    entries: usize,
    window: List,
    probation: List,
    protected: List,
    pub window_share: f64,
    usage: Option<Usage>,
}

/// Gives the hash of an entry's key.
pub type HashOf<'a> = &'a dyn Fn(&Node) -> u64;

impl Pool {
    pub fn new(policy: Policy, quota_bytes: usize) -> Pool {
        let window_share = if policy == Policy::TinyLfu { FIRST_WINDOW_SHARE } else { 1.0 };
        let [window, probation, protected] = Default::default();
        Pool {
            policy,
            quota_bytes,
            dependency_bytes: 0,
            entries: 0,
            window,
            probation,
            protected,
            window_share,
            usage: None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.window.bytes + self.probation.bytes + self.protected.bytes
    }

    fn share(&self, share: f64) -> usize {
        (self.bytes() as f64 * share) as usize
    }

    fn list(&mut self, region: Region) -> &mut List {
        match region {
            Region::Window | Region::WindowReread => &mut self.window,
            Region::Probation | Region::Demoted => &mut self.probation,
            Region::Protected => &mut self.protected,
            Region::Free => unreachable!("a free node is in no pool"),
        }
    }

    fn place(&mut self, nodes: &mut [Node], id: Id, region: Region) {
        let old = std::mem::replace(&mut nodes[id as usize].region, region);
        if old != Region::Free {
            self.list(old).remove(nodes, id);
        }
        if region != Region::Free {
            self.list(region).push(nodes, id);
        }
    }

    /// Counts a use of a key that is about to be added, and adapts the window if the key is a ghost.
    pub fn note_insert(&mut self, hash: u64, cost: usize) {
        // A hit on a large entry would have taken more room, so it says less.
        let step = STEP_ENTRIES / self.entries.max(1) as f64
            * (self.bytes() as f64 / (self.entries.max(1) * cost) as f64).min(1.0);
        let Some(usage) = &mut self.usage else { return };
        usage.frequencies.add(hash);
        if self.policy == Policy::TinyLfu {
            let toward_window = f64::from(usage.lost_by_window.take(hash)) - f64::from(usage.lost_by_main.take(hash));
            self.window_share = (self.window_share + toward_window * step).clamp(MIN_WINDOW_SHARE, MAX_WINDOW_SHARE);
        }
    }

    pub fn add(&mut self, nodes: &mut [Node], id: Id) {
        self.entries += 1;
        self.place(nodes, id, Region::Window);
        // While there is room, or where the window has shrunk, its oldest entries move to probation without a contest.
        // A large one may not once memory has been short, since its room came from evicting many others.
        let largest = if self.usage.is_some() { 2 * self.bytes() / self.entries } else { usize::MAX };
        while let Some(oldest) = self.window.oldest().filter(|&oldest| oldest != id)
            && nodes[oldest as usize].cost() <= largest
            && self.window.bytes - nodes[oldest as usize].cost() >= self.share(self.window_share)
        {
            self.place(nodes, oldest, Region::Probation);
        }
    }

    pub fn remove(&mut self, nodes: &mut [Node], id: Id) {
        self.entries -= 1;
        self.place(nodes, id, Region::Free);
    }

    /// Relinks a node that has been copied to `id`.
    pub fn follow(&mut self, nodes: &mut [Node], id: Id) {
        self.list(nodes[id as usize].region).follow(nodes, id);
    }

    /// Frees a history that was made for many more entries.
    pub fn forget_if_small(&mut self) {
        self.usage.take_if(|usage| usage.frequencies.is_too_large_for(self.entries));
    }

    /// Whether the key just passed to `note_insert` was used as often as all the entries together that would be evicted
    /// to free `bytes`. The first use of each, which stored it, does not count.
    pub fn outweighs(&self, nodes: &[Node], hash: u64, bytes: usize, hash_of: HashOf<'_>) -> bool {
        let uses = |hash| self.usage.as_ref().map_or(0, |usage| usage.frequencies.get(hash).saturating_sub(1));
        let from = |list: &List| {
            std::iter::successors(list.oldest().map(|id| &nodes[id as usize]), |node| nodes.get(node.next as usize))
        };
        let (mut freed, mut theirs) = (0, 0);
        for node in from(&self.probation).chain(from(&self.protected)).chain(from(&self.window)).take(MAX_COMPARED) {
            if freed >= bytes {
                break;
            }
            let was_read = matches!(node.region, Region::WindowReread | Region::Protected | Region::Demoted);
            (freed, theirs) = (freed + node.cost(), theirs + uses(hash_of(node)).max(was_read.into()));
        }
        // Entries beyond `MAX_COMPARED` are assumed to be like those before.
        uses(hash) * freed.min(bytes) >= theirs * bytes
    }

    pub fn touch(&mut self, nodes: &mut [Node], id: Id, hash: u64) {
        let in_window = matches!(nodes[id as usize].region, Region::Window | Region::WindowReread);
        if let Some(usage) = self.usage.as_mut().filter(|_| !in_window || self.policy == Policy::Lfu) {
            usage.frequencies.add(hash);
        }
        if in_window {
            return self.place(nodes, id, Region::WindowReread);
        }
        self.place(nodes, id, Region::Protected);
        while self.protected.bytes > self.share((1.0 - self.window_share) * PROTECTED_SHARE)
            && let Some(oldest) = self.protected.oldest()
        {
            self.place(nodes, oldest, Region::Demoted);
        }
    }

    /// The entry that should go to make room for `incoming` bytes.
    pub fn victim(&mut self, nodes: &mut [Node], incoming: usize, hash_of: HashOf<'_>) -> Option<Id> {
        self.track_usage();
        match self.policy {
            Policy::Pinned => None,
            Policy::Lru => self.window.oldest(),
            Policy::Lfu => self.rarest(nodes, hash_of),
            Policy::TinyLfu => self.contest(nodes, incoming, hash_of),
        }
    }

    pub fn track_usage(&mut self) {
        if matches!(self.policy, Policy::TinyLfu | Policy::Lfu)
            && !self.usage.as_ref().is_some_and(|usage| usage.frequencies.suits(self.entries))
        {
            let ghosts = || Ghosts::new(self.entries / ENTRIES_PER_GHOST);
            self.usage = Some(Usage {
                frequencies: Frequencies::new(self.entries),
                lost_by_window: ghosts(),
                lost_by_main: ghosts(),
            });
        }
    }

    fn rarest(&mut self, nodes: &mut [Node], hash_of: HashOf<'_>) -> Option<Id> {
        let mut rarest = None;
        for _ in 0..LFU_SAMPLE.min(self.entries) {
            let id = self.window.oldest()?;
            let frequency = self.usage.as_ref()?.frequencies.get(hash_of(&nodes[id as usize]));
            rarest = rarest.filter(|&(_, least)| least <= frequency).or(Some((id, frequency)));
            self.place(nodes, id, Region::Window);
        }
        rarest.map(|(id, _)| id)
    }

    fn contest(&mut self, nodes: &mut [Node], incoming: usize, hash_of: HashOf<'_>) -> Option<Id> {
        let window_is_full = self.window.bytes + incoming > self.share(self.window_share);
        let incumbent = self.probation.oldest().or(self.protected.oldest());
        let candidate = self.window.oldest().filter(|_| window_is_full || incumbent.is_none());
        let usage = self.usage.as_mut()?;
        let admitted = candidate.zip(incumbent).is_some_and(|(candidate, incumbent)| {
            let (candidate, incumbent) = (&nodes[candidate as usize], &nodes[incumbent as usize]);
            let bonus = if candidate.region == Region::WindowReread { REREAD_BONUS } else { 0 };
            let ours = (usage.frequencies.get(hash_of(candidate)) + bonus) * incumbent.cost();
            let theirs = usage.frequencies.get(hash_of(incumbent)) * candidate.cost();
            // Between equals the incumbent stays. The margin keeps a slightly shorter key from deciding.
            ours > theirs + theirs / 16
        });
        if let Some(candidate) = candidate.filter(|_| !admitted) {
            usage.lost_by_window.add(hash_of(&nodes[candidate as usize]));
            return Some(candidate);
        }
        let incumbent = incumbent?;
        usage.lost_by_main.add(hash_of(&nodes[incumbent as usize]));
        // A large candidate must beat every entry that it displaces.
        if let Some(candidate) =
            candidate.filter(|&candidate| nodes[candidate as usize].cost() < 2 * nodes[incumbent as usize].cost())
        {
            self.place(nodes, candidate, Region::Probation);
        }
        Some(incumbent)
    }

    /// Moves an entry that must not be evicted to the safest position.
    pub fn spare(&mut self, nodes: &mut [Node], id: Id) {
        self.place(nodes, id, if self.policy == Policy::TinyLfu { Region::Protected } else { Region::Window });
    }
}
