//! One source's coverage: the pieces that have arrived, and which coverage is in force.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use fenceline_schemas::{
    RuleState,
    coverage::{Contents, Coverage, CoverageError, CoverageId, CoveredRule, MAX_BYTES, Piece, Schema},
    tags,
};
use foldhash::HashSet;

use super::shape::widening;

/// The most coverages that a source keeps complete, and the most that may be arriving. Replicas differ during a
/// roll-out.
const MAX_KEPT: usize = 2;

/// How much is known of one source's coverage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CoverageState {
    /// No watermark has come yet, or the coverage that it names has not.
    Awaited,
    /// The watermark names no coverage.
    Absent,
    /// The coverage is in force, and has this many rules.
    Known(usize),
}

/// Which coverage a source's newest watermark names.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Named {
    #[default]
    NoWatermarkYet,
    NoCoverage,
    Coverage(CoverageId),
}

/// What the bus has said of one source.
#[derive(Default)]
pub struct Source {
    pub name: String,
    /// `None` for a relayed source whose configuration does not give it, until its first report.
    pub topic_prefix: Option<String>,
    pub is_prefix_learnt: bool,
    /// A second topic prefix has come for a source that learnt its prefix from the bus, so neither can be trusted.
    pub is_disputed: bool,
    named: Named,
    /// An earlier watermark named something else.
    has_changed: bool,
    in_force: Option<(CoverageId, Arc<Contents>)>,
    /// How many of the rules in force are this source's. It is kept because every bus record asks for the state.
    rule_count: usize,
    /// The coverages that have arrived whole, newest first.
    whole: VecDeque<(CoverageId, Arc<Contents>)>,
    /// The coverages that are partly here: each one's id, total length, and text so far.
    arriving: VecDeque<(CoverageId, usize, String)>,
    pub is_fault_reported: bool,
}

impl Source {
    pub fn new(name: String, topic_prefix: Option<String>) -> Source {
        Source { name, topic_prefix, ..Source::default() }
    }

    pub fn has_watermark(&self) -> bool {
        self.named != Named::NoWatermarkYet
    }

    /// Whether this is the source's topic prefix. A source without one adopts the first that it sees.
    pub fn accepts(&mut self, topic_prefix: &str) -> bool {
        self.is_prefix_learnt |= self.topic_prefix.is_none();
        self.topic_prefix.get_or_insert_with(|| topic_prefix.to_owned()) == topic_prefix
    }

    /// Records the coverage that a watermark names. It comes into force with `follow`.
    pub fn set_named(&mut self, coverage: Option<CoverageId>) {
        let named = coverage.filter(|_| !self.is_disputed).map_or(Named::NoCoverage, Named::Coverage);
        self.has_changed |= self.has_watermark() && self.named != named;
        self.named = named;
    }

    /// Adds a piece of a coverage. A piece that is out of order is dropped, and a first piece starts the coverage
    /// afresh.
    pub fn add_piece(&mut self, piece: &Piece) -> Result<(), CoverageError> {
        let Piece { coverage: id, offset, total_bytes, .. } = *piece;
        if total_bytes > MAX_BYTES {
            return Err(CoverageError::TooLarge(total_bytes));
        } else if self.whole.iter().chain(&self.in_force).any(|(known, _)| *known == id) {
            return Ok(());
        }
        let known = self.arriving.iter().position(|(known, total, _)| (*known, *total) == (id, total_bytes));
        let mut text = known.and_then(|at| self.arriving.remove(at)).map(|(.., text)| text).unwrap_or_default();
        if offset == 0 {
            text.clone_from(&piece.text);
        } else if offset == text.len() {
            text += &piece.text;
        }
        if text.len() >= total_bytes {
            self.whole.push_front((id, Coverage::decode(id, &text)?.into()));
            self.whole.truncate(MAX_KEPT);
            self.is_fault_reported = false;
        } else if !text.is_empty() {
            self.arriving.push_front((id, total_bytes, text));
            self.arriving.truncate(MAX_KEPT);
        }
        Ok(())
    }

    pub fn has_coverage(&self) -> bool {
        self.in_force.is_some()
    }

    /// The rules in force.
    pub fn rules(&self) -> &[CoveredRule] {
        self.in_force.as_ref().map_or(&[], |(_, contents)| &contents.rules)
    }

    pub fn schema(&self) -> Option<&Arc<Schema>> {
        self.in_force.as_ref()?.1.schema.as_ref()
    }

    /// Puts the named coverage in force, or none if that has not arrived. Returns whether that is a change, and adds
    /// the prefixes that must then be invalidated.
    pub fn follow(&mut self, prefixes: &mut BTreeSet<Vec<u8>>) -> bool {
        let is_named = |(id, _): &&(CoverageId, Arc<Contents>)| self.named == Named::Coverage(*id);
        let next = self.in_force.iter().chain(&self.whole).find(is_named).cloned();
        if next.as_ref().map(|(id, _)| id) == self.in_force.as_ref().map(|(id, _)| id) {
            return false;
        }
        let before = std::mem::replace(&mut self.in_force, next);
        self.rule_count = self.rules().iter().filter(|rule| rule.source.is_none()).count();
        // A snapshot or the tier may hold values whose tags were worked out from a schema that this sidecar never saw.
        if before.is_none() && self.schema().is_some() {
            prefixes.insert(tags::source_prefix(&self.name).into());
        }
        let before: HashSet<_> = before.iter().flat_map(|(_, contents)| &contents.rules).collect();
        let after: HashSet<_> = self.rules().iter().collect();
        prefixes.extend(before.difference(&after).flat_map(|rule| widening(rule)));
        // A value written before the first coverage has kept its TTL if this sidecar's configuration lacks its rule.
        let is_widened = |rule: &&&CoveredRule| self.has_changed || rule.state == RuleState::Blind;
        prefixes.extend(after.difference(&before).filter(is_widened).flat_map(|rule| widening(rule)));
        true
    }

    /// Takes every rule out of force until the next watermark.
    pub fn lapse(&mut self, prefixes: &mut BTreeSet<Vec<u8>>) -> bool {
        (self.named, self.has_changed) = (Named::NoCoverage, true);
        self.follow(prefixes)
    }

    pub fn state(&self) -> CoverageState {
        match (&self.in_force, self.named) {
            (Some(_), _) => CoverageState::Known(self.rule_count),
            (None, Named::NoCoverage) => CoverageState::Absent,
            (None, _) => CoverageState::Awaited,
        }
    }
}
