//! How much of the entries' memory the map may take.
//!
//! A copy saves a round trip to the sidecar, and an entry saves one to the database, which is far longer. So the map
//! displaces entries only while that costs next to no hits. When it costs more, the map starts again at its minimum
//! size.

/// The hits that must make up for each fill that finds the store full. So the map costs half a point of hit ratio at
/// most.
const HITS_PER_CROWDED_FILL: i64 = 200;
/// The map shrinks once this many such fills have not been made up for.
const MAX_UNMATCHED_FILLS: i64 = 64;
/// The map may grow by one step for this many surplus hits.
const STEP_HITS: i64 = 1_000_000;
const STEPS: usize = 16;
/// The map may always have the entries' memory divided by this.
const MIN_DIVISOR: usize = 32;
const MIN_BYTES: usize = 256 << 10;

/// The memory in use, in bytes.
pub struct MemoryUse {
    /// What the entries and the maps have together.
    pub budget: usize,
    pub entries: usize,
    pub map: usize,
    pub is_under_pressure: bool,
}

/// The map's limit, which follows what the map costs in hits.
#[derive(Default)]
pub struct MapBudget {
    /// The size of a map's file.
    pub max_bytes: usize,
    /// The bytes of closed maps that some client still has mapped.
    pub retired: usize,
    /// How far below its maximum the map must stay.
    ceded: usize,
    limit: usize,
    /// The hits still needed to make up for fills that found the store full. Negative for a surplus.
    debt: i64,
}

impl MapBudget {
    #[inline]
    pub fn note_hits(&mut self, hits: u32) {
        self.debt = self.debt.saturating_sub(hits.into());
    }

    pub fn note_crowded_fill(&mut self) {
        self.debt = self.debt.saturating_add(HITS_PER_CROWDED_FILL);
    }

    /// Updates the limit, and returns whether the map is still within it.
    pub fn update_limit(&mut self, usage: MemoryUse) -> bool {
        let max_bytes = self.max_bytes.min(usage.budget / 2);
        let min_bytes = (usage.budget / MIN_DIVISOR).max(MIN_BYTES);
        if usage.is_under_pressure || self.debt >= MAX_UNMATCHED_FILLS * HITS_PER_CROWDED_FILL {
            (self.ceded, self.debt) = (max_bytes.saturating_sub(min_bytes), 0);
        } else if self.debt <= -STEP_HITS {
            (self.ceded, self.debt) = (self.ceded.saturating_sub(max_bytes / STEPS), 0);
        }
        if !usage.is_under_pressure && usage.entries + max_bytes <= usage.budget - usage.budget / 8 {
            self.ceded = 0;
        }
        self.limit = max_bytes.saturating_sub(self.ceded).max(min_bytes);
        // The map's index may grow past the limit.
        usage.map <= self.limit + self.limit / 2
    }

    /// What a map of this size may grow by.
    pub fn spare(&self, map_bytes: usize) -> usize {
        self.limit.min(self.max_bytes.saturating_sub(self.retired)).saturating_sub(map_bytes)
    }
}
