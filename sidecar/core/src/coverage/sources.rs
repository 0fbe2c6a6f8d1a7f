//! Follows what the bus says of each source's coverage: whose reports count, which coverage they name, and its pieces.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use fenceline_config::Config;
use fenceline_schemas::{
    Record, Report, RuleState,
    coverage::{Coverage, CoverageId, CoveredRule, MAX_BYTES, Piece, Stranger, Unusable},
};
use foldhash::HashSet;
use smallvec::SmallVec;

use super::{CutReason, Index, shape::widening};
use crate::time::Moment;

/// For each source, so many coverages are kept, and so many may be arriving. Replicas differ during a roll-out.
const MAX_KEPT: usize = 2;
const MAX_STRANGERS: usize = 8;
/// An invalidator reports every second.
const STRANGER_LIFE: Duration = Duration::from_secs(60);

type Rules = Arc<[CoveredRule]>;

/// What an operator should hear of. Each is given once, until it has been mended.
#[derive(Debug, PartialEq, Eq)]
pub enum Notice {
    Stranger(Stranger),
    Unusable { source: String, why: Unusable },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CoverageState {
    /// No watermark has come, or not the coverage that it names.
    Awaited,
    /// The watermark names none.
    Absent,
    /// So many rules.
    Known(usize),
}

#[derive(Default)]
struct Source {
    name: String,
    /// Absent for a relayed source whose file does not give it, until its first report.
    topic_prefix: Option<String>,
    is_prefix_learnt: bool,
    /// A second prefix has come for a source that learnt its own, so nothing says which is right.
    is_disputed: bool,
    /// Absent before the first watermark.
    named: Option<Option<CoverageId>>,
    /// It has named something else before.
    has_changed: bool,
    in_force: Option<(CoverageId, Rules)>,
    /// How many of the rules in force are this source's. It is kept because every bus record asks for the state.
    rule_count: usize,
    /// The newest first.
    whole: VecDeque<(CoverageId, Rules)>,
    /// Each with its length in the end.
    arriving: VecDeque<(CoverageId, usize, String)>,
    is_fault_told: bool,
}

impl Source {
    fn accepts(&mut self, topic_prefix: &str) -> bool {
        self.is_prefix_learnt |= self.topic_prefix.is_none();
        self.topic_prefix.get_or_insert_with(|| topic_prefix.to_owned()) == topic_prefix
    }

    fn name(&mut self, coverage: Option<CoverageId>) {
        let coverage = coverage.filter(|_| !self.is_disputed);
        self.has_changed |= self.named.replace(coverage).is_some_and(|before| before != coverage);
    }

    /// A piece that is out of turn is dropped, and the first piece of each round starts afresh.
    fn take(&mut self, piece: &Piece) -> Result<(), Unusable> {
        let Piece { coverage: id, offset, total_bytes, .. } = *piece;
        if total_bytes > MAX_BYTES {
            return Err(Unusable::TooLarge(total_bytes));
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
            self.whole.push_front((id, Coverage::read(id, &text)?.into()));
            self.whole.truncate(MAX_KEPT);
            self.is_fault_told = false;
        } else if !text.is_empty() {
            self.arriving.push_front((id, total_bytes, text));
            self.arriving.truncate(MAX_KEPT);
        }
        Ok(())
    }

    fn rules(&self) -> &[CoveredRule] {
        self.in_force.as_ref().map_or(&[], |(_, rules)| rules)
    }

    /// Puts the named coverage in force, or none if that has not arrived. Returns whether that is a change, and adds
    /// the prefixes that must then be invalidated.
    fn follow(&mut self, prefixes: &mut BTreeSet<Vec<u8>>) -> bool {
        let is_named = |(id, _): &&(CoverageId, Rules)| Some(*id) == self.named.flatten();
        let next = self.in_force.iter().chain(&self.whole).find(is_named).cloned();
        if next.as_ref().map(|(id, _)| id) == self.in_force.as_ref().map(|(id, _)| id) {
            return false;
        }
        let before = std::mem::replace(&mut self.in_force, next);
        self.rule_count = self.rules().iter().filter(|rule| rule.source.is_none()).count();
        let before: HashSet<_> = before.iter().flat_map(|(_, rules)| rules.iter()).collect();
        let after: HashSet<_> = self.rules().iter().collect();
        prefixes.extend(before.difference(&after).flat_map(|rule| widening(rule)));
        // A value written before the first coverage has kept its TTL if this sidecar's file lacks its rule.
        let is_widened = |rule: &&&CoveredRule| self.has_changed || rule.state == RuleState::Blind;
        prefixes.extend(after.difference(&before).filter(is_widened).flat_map(|rule| widening(rule)));
        true
    }

    /// Every rule leaves, and joins again with the next watermark.
    fn lapse(&mut self, prefixes: &mut BTreeSet<Vec<u8>>) -> bool {
        (self.named, self.has_changed) = (Some(None), true);
        self.follow(prefixes)
    }

    fn state(&self) -> CoverageState {
        match (&self.in_force, self.named) {
            (Some(_), _) => CoverageState::Known(self.rule_count),
            (None, Some(None)) => CoverageState::Absent,
            (None, _) => CoverageState::Awaited,
        }
    }
}

/// What one record has changed.
pub struct Change {
    pub index: Index,
    /// None of them begins with another.
    pub prefixes: Vec<Vec<u8>>,
}

pub struct Sources {
    /// In the gate's order.
    sources: Vec<Source>,
    /// The sidecar's own file, each rule with its source.
    own_rules: Vec<(usize, CoveredRule)>,
    strangers: VecDeque<(Stranger, Moment)>,
    notices: Vec<Notice>,
}

impl Sources {
    pub fn new(config: &Config, names: &[String]) -> Sources {
        let source = |(at, name): (usize, &String)| {
            let topic_prefix = config.sources.get(at).map(|source| source.topic_prefix.clone());
            Source {
                name: name.clone(),
                topic_prefix: topic_prefix.filter(|text| !text.is_empty()),
                ..Source::default()
            }
        };
        Sources {
            sources: names.iter().enumerate().map(source).collect(),
            own_rules: config.rules.iter().map(|rule| (rule.source, rule.declared_coverage())).collect(),
            strangers: VecDeque::new(),
            notices: Vec::new(),
        }
    }

    fn named(&mut self, name: &str) -> Option<&mut Source> {
        self.sources.iter_mut().find(|source| source.name == name)
    }

    /// Whether the gate may hear this report. One that does not say whose it is passes, and names no coverage.
    pub fn is_ours(&mut self, report: &Report, now: Moment) -> bool {
        let Some(provenance) = &report.provenance else { return self.named(&report.source).is_some() };
        let mut our_topic_prefix = None;
        if let Some(source) = self.named(&report.source) {
            if source.accepts(&provenance.topic_prefix) {
                return true;
            } else if source.is_prefix_learnt {
                source.is_disputed = true;
                source.name(None);
            }
            our_topic_prefix = source.topic_prefix.clone();
        }
        let (source, topic_prefix) = (report.source.clone(), provenance.topic_prefix.clone());
        self.note(Stranger { source, topic_prefix, our_topic_prefix }, now);
        false
    }

    fn note(&mut self, stranger: Stranger, now: Moment) {
        self.strangers.retain(|(_, heard)| *heard + STRANGER_LIFE > now);
        if let Some((_, heard)) = self.strangers.iter_mut().find(|(known, _)| *known == stranger) {
            *heard = now;
        } else if self.strangers.len() < MAX_STRANGERS {
            self.notices.push(Notice::Stranger(stranger.clone()));
            self.strangers.push_back((stranger, now));
        }
    }

    /// Records of the bus were lost, and the coverage may have changed in them. The caller invalidates everything.
    pub fn lapse(&mut self) -> Index {
        for source in self.sources.iter_mut().filter(|source| source.named.is_some()) {
            source.lapse(&mut BTreeSet::new());
        }
        self.index()
    }

    /// `advancing` are the record's reports that are ours, and whose watermarks will move the gate.
    pub fn hear<'a>(&mut self, record: &Record, advancing: impl Iterator<Item = &'a Report>) -> Option<Change> {
        record.pieces.iter().for_each(|piece| self.take(piece));
        let (mut prefixes, mut is_changed) = (BTreeSet::new(), false);
        let before: SmallVec<[CoverageState; 4]> = self.states().collect();
        for name in &record.lapses {
            is_changed |= self.named(name).is_some_and(|source| source.lapse(&mut prefixes));
        }
        // Each in turn, since a relay joins several records into one.
        for report in advancing {
            let Some(source) = self.named(&report.source) else { continue };
            source.name(report.provenance.as_ref().and_then(|provenance| provenance.coverage));
            is_changed |= source.follow(&mut prefixes);
        }
        self.sources.iter_mut().for_each(|source| is_changed |= source.follow(&mut prefixes));
        for (at, (before, now)) in before.into_iter().zip(self.states()).enumerate() {
            is_changed |= before != now;
            // What was written while the source named no coverage has kept its TTL.
            if (before, now) == (CoverageState::Absent, CoverageState::Awaited) {
                prefixes.extend(
                    self.own_rules.iter().filter(|(source, _)| *source == at).flat_map(|(_, rule)| widening(rule)),
                );
            }
        }
        let mut prefixes = Vec::from_iter(prefixes);
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
        is_changed.then(|| Change { index: self.index(), prefixes })
    }

    fn take(&mut self, piece: &Piece) {
        let Some(source) = self.named(&piece.source) else { return };
        if source.accepts(&piece.topic_prefix)
            && let Err(why) = source.take(piece)
            && !std::mem::replace(&mut source.is_fault_told, true)
        {
            self.notices.push(Notice::Unusable { source: piece.source.clone(), why });
        }
    }

    pub fn index(&self) -> Index {
        let (mut index, mut present) = (Index::default(), HashSet::default());
        let mut expected: Vec<_> = self.own_rules.iter().map(|(source, rule)| (Some(*source), rule)).collect();
        let identity = |source, rule: &'_ CoveredRule| {
            (source, rule.table.clone(), rule.template.clone(), rule.target, rule.on.clone())
        };
        for (at, source) in self.sources.iter().enumerate() {
            for rule in source.rules() {
                if let Some(other) = &rule.source {
                    expected.push((self.sources.iter().position(|source| source.name == *other), rule));
                    continue;
                }
                present.insert(identity(Some(at), rule));
                match rule.state {
                    RuleState::Verified => index.add(rule, at),
                    RuleState::Unverified => index.add_veto(rule, CutReason::Unverified),
                    RuleState::Blind => index.add_veto(rule, CutReason::Blind),
                }
            }
        }
        for (source, rule) in expected.into_iter().filter(|&(source, rule)| !present.contains(&identity(source, rule)))
        {
            let has_none = source.is_some_and(|source| self.sources[source].in_force.is_none());
            index.add_veto(rule, if has_none { CutReason::NoCoverage } else { CutReason::RuleMissing });
        }
        index.is_awaited = self.states().any(|state| state == CoverageState::Awaited);
        index
    }

    /// In the gate's order.
    pub fn states(&self) -> impl Iterator<Item = CoverageState> {
        self.sources.iter().map(Source::state)
    }

    pub fn strangers(&self, now: Moment) -> Vec<Stranger> {
        self.strangers
            .iter()
            .filter(|(_, heard)| *heard + STRANGER_LIFE > now)
            .map(|(known, _)| known.clone())
            .collect()
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }
}
