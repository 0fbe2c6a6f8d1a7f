//! Follows the coverage of all sources: whose reports count, and which rules are in force.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use fenceline_config::Config;
use fenceline_schemas::{
    Record, Report, RuleState,
    coverage::{CoverageError, CoveredRule, ForeignSource, Piece, Schema},
};
use foldhash::HashSet;
use smallvec::SmallVec;

use super::{
    CutReason, RuleIndex,
    shape::widening,
    source::{CoverageState, Source},
};
use crate::time::Moment;

const MAX_FOREIGN_SOURCES: usize = 8;
/// How long another installation stays listed after its last report. An invalidator reports every second.
const FOREIGN_SOURCE_LIFE: Duration = Duration::from_secs(60);

/// A fault to log for the operator. Each is given once, until it has been fixed.
#[derive(Debug, PartialEq, Eq)]
pub enum CoverageNotice {
    ForeignSource(ForeignSource),
    Unusable { source: String, why: CoverageError },
}

/// The new index after a record, and the prefixes to invalidate with it.
pub struct CoverageChange {
    pub index: RuleIndex,
    /// No prefix here begins with another.
    pub prefixes: Vec<Vec<u8>>,
}

pub struct Sources {
    /// In the gate's order.
    sources: Vec<Source>,
    /// The rules of the sidecar's own configuration, each with its source.
    configured_rules: Vec<(usize, CoveredRule)>,
    foreign_sources: VecDeque<(ForeignSource, Moment)>,
    notices: Vec<CoverageNotice>,
}

impl Sources {
    pub fn new(config: &Config, names: &[String]) -> Sources {
        let source = |(at, name): (usize, &String)| {
            let topic_prefix = config.sources.get(at).map(|source| source.topic_prefix.clone());
            Source::new(name.clone(), topic_prefix.filter(|text| !text.is_empty()))
        };
        Sources {
            sources: names.iter().enumerate().map(source).collect(),
            configured_rules: config.rules.iter().map(|rule| (rule.source, rule.declared_coverage())).collect(),
            foreign_sources: VecDeque::new(),
            notices: Vec::new(),
        }
    }

    fn source_mut(&mut self, name: &str) -> Option<&mut Source> {
        self.sources.iter_mut().find(|source| source.name == name)
    }

    /// Whether the report is of this installation. A report without provenance passes, and names no coverage.
    pub fn is_ours(&mut self, report: &Report, now: Moment) -> bool {
        let Some(provenance) = &report.provenance else { return self.source_mut(&report.source).is_some() };
        let mut our_topic_prefix = None;
        if let Some(source) = self.source_mut(&report.source) {
            if source.accepts(&provenance.topic_prefix) {
                return true;
            } else if source.is_prefix_learnt {
                source.is_disputed = true;
                source.set_named(None);
            }
            our_topic_prefix = source.topic_prefix.clone();
        }
        let (source, topic_prefix) = (report.source.clone(), provenance.topic_prefix.clone());
        self.note_foreign_source(ForeignSource { source, topic_prefix, our_topic_prefix }, now);
        false
    }

    fn note_foreign_source(&mut self, foreign_source: ForeignSource, now: Moment) {
        self.foreign_sources.retain(|(_, last_seen)| *last_seen + FOREIGN_SOURCE_LIFE > now);
        if let Some((_, last_seen)) = self.foreign_sources.iter_mut().find(|(known, _)| *known == foreign_source) {
            *last_seen = now;
        } else if self.foreign_sources.len() < MAX_FOREIGN_SOURCES {
            self.notices.push(CoverageNotice::ForeignSource(foreign_source.clone()));
            self.foreign_sources.push_back((foreign_source, now));
        }
    }

    /// Call when bus records were lost, since the coverage may have changed in them. The caller invalidates everything.
    pub fn lapse(&mut self) -> RuleIndex {
        for source in self.sources.iter_mut().filter(|source| source.has_watermark()) {
            source.lapse(&mut BTreeSet::new());
        }
        self.index()
    }

    /// Applies a bus record. `advancing` are those of its reports that are ours, and whose watermarks will move the
    /// gate.
    pub fn on_record<'a>(
        &mut self,
        record: &Record,
        advancing: impl Iterator<Item = &'a Report>,
    ) -> Option<CoverageChange> {
        record.pieces.iter().for_each(|piece| self.add_piece(piece));
        let (mut prefixes, mut is_changed) = (BTreeSet::new(), false);
        let before: SmallVec<[CoverageState; 4]> = self.states().collect();
        for name in &record.relay_gaps {
            is_changed |= self.source_mut(name).is_some_and(|source| source.lapse(&mut prefixes));
        }
        // One report at a time, since a relay joins several records into one.
        for report in advancing {
            let Some(source) = self.source_mut(&report.source) else { continue };
            source.set_named(report.provenance.as_ref().and_then(|provenance| provenance.coverage));
            is_changed |= source.follow(&mut prefixes);
        }
        self.sources.iter_mut().for_each(|source| is_changed |= source.follow(&mut prefixes));
        for (at, (before, now)) in before.into_iter().zip(self.states()).enumerate() {
            is_changed |= before != now;
            // What was written while the source named no coverage has kept its TTL.
            if (before, now) == (CoverageState::Absent, CoverageState::Awaited) {
                prefixes.extend(
                    self.configured_rules
                        .iter()
                        .filter(|(source, _)| *source == at)
                        .flat_map(|(_, rule)| widening(rule)),
                );
            }
        }
        let mut prefixes = Vec::from_iter(prefixes);
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
        is_changed.then(|| CoverageChange { index: self.index(), prefixes })
    }

    fn add_piece(&mut self, piece: &Piece) {
        let Some(source) = self.source_mut(&piece.source) else { return };
        if source.accepts(&piece.topic_prefix)
            && let Err(why) = source.add_piece(piece)
            && !std::mem::replace(&mut source.is_fault_reported, true)
        {
            self.notices.push(CoverageNotice::Unusable { source: piece.source.clone(), why });
        }
    }

    /// Builds the index of the rules in force. A rule that is expected and missing becomes a veto.
    pub fn index(&self) -> RuleIndex {
        let (mut index, mut present) = (RuleIndex::default(), HashSet::default());
        let mut expected: Vec<_> = self.configured_rules.iter().map(|(source, rule)| (Some(*source), rule)).collect();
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
            let has_none = source.is_some_and(|source| !self.sources[source].has_coverage());
            index.add_veto(rule, if has_none { CutReason::NoCoverage } else { CutReason::RuleMissing });
        }
        index.is_awaited = self.states().any(|state| state == CoverageState::Awaited);
        index
    }

    pub fn schema(&self, source: usize) -> Option<Arc<Schema>> {
        self.sources.get(source)?.schema().cloned()
    }

    /// Each source's state, in the gate's order.
    pub fn states(&self) -> impl Iterator<Item = CoverageState> {
        self.sources.iter().map(Source::state)
    }

    pub fn foreign_sources(&self, now: Moment) -> Vec<ForeignSource> {
        self.foreign_sources
            .iter()
            .filter(|(_, last_seen)| *last_seen + FOREIGN_SOURCE_LIFE > now)
            .map(|(known, _)| known.clone())
            .collect()
    }

    pub fn take_notices(&mut self) -> Vec<CoverageNotice> {
        std::mem::take(&mut self.notices)
    }
}
