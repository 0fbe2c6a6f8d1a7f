//! How much of the entries' memory the map may take.
//!
//! A copy saves a round trip to the sidecar, and an entry saves one to the database, which is far longer. So the map
//! displaces entries only while that costs next to no hits. When it costs more, the map starts again at its least.

/// For each fill that finds the store full there must be so many hits. So the map costs half a point of hit ratio at most.
const HITS_PER_CROWDED_FILL: i64 = 200;
/// It gives way once so many such fills are unmatched.
const PATIENCE_FILLS: i64 = 64;
/// It may grow by one step for so many spare hits.
const STEP_HITS: i64 = 1_000_000;
const STEPS: usize = 16;
/// This part of the entries' memory it may always have.
const LEAST_PARTS: usize = 32;
const LEAST_BYTES: usize = 256 << 10;

/// In bytes.
pub struct Use {
    /// What the entries and the maps have together.
    pub budget: usize,
    pub entries: usize,
    pub map: usize,
    pub is_under_pressure: bool,
}

#[derive(Default)]
pub struct Share {
    /// The size of a map's file.
    pub most: usize,
    /// Former maps that some client has yet to let go of.
    pub retired: usize,
    /// How far below its most the map must stay.
    ceded: usize,
    limit: usize,
    /// In hits.
    debt: i64,
}

impl Share {
    #[inline]
    pub fn note_hits(&mut self, hits: u32) {
        self.debt = self.debt.saturating_sub(hits.into());
    }

    pub fn note_crowded_fill(&mut self) {
        self.debt = self.debt.saturating_add(HITS_PER_CROWDED_FILL);
    }

    /// Returns whether the map may stay.
    pub fn judge(&mut self, now: Use) -> bool {
        let most = self.most.min(now.budget / 2);
        let least = (now.budget / LEAST_PARTS).max(LEAST_BYTES);
        if now.is_under_pressure || self.debt >= PATIENCE_FILLS * HITS_PER_CROWDED_FILL {
            (self.ceded, self.debt) = (most.saturating_sub(least), 0);
        } else if self.debt <= -STEP_HITS {
            (self.ceded, self.debt) = (self.ceded.saturating_sub(most / STEPS), 0);
        }
        if !now.is_under_pressure && now.entries + most <= now.budget - now.budget / 8 {
            self.ceded = 0;
        }
        self.limit = most.saturating_sub(self.ceded).max(least);
        // Its index may grow past the limit.
        now.map <= self.limit + self.limit / 2
    }

    /// What a map of this size may grow by.
    pub fn spare(&self, map_bytes: usize) -> usize {
        self.limit.min(self.most.saturating_sub(self.retired)).saturating_sub(map_bytes)
    }
}
