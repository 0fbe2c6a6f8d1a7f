//! The invalidators' rules as they come and go, and what the bus says of them. The profile is a model: it verifies every rule.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use fastrand::Rng;
use fenceline_config::Config;
use fenceline_invalidator::cores::{RuleOutput, SourcePlan, Widening};
use fenceline_schemas::{
    Cause, Record, Report, RuleState, Watermark,
    coverage::{Coverage, Provenance},
};

use crate::parameters::{EPOCH_MS, Ms};

/// This many rules at the end of the configuration come and go.
const TRANSIENT_RULES: usize = 2;

/// Whether the invalidators have the transient rules, and what their coverage says of them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Presence {
    Present,
    Unlisted,
    /// They produce no invalidations, and the coverage lists them in this state.
    ListedAs(RuleState),
}

pub struct Rules {
    whole: Arc<SourcePlan>,
    reduced: Arc<SourcePlan>,
    presence: Presence,
    /// Whenever the transient rules are away, they are listed as blind. Only then may the application write their keys.
    pub only_go_blind: bool,
    /// The transient rules have been away, and no watermark that moves a gate has said so.
    is_absence_untold: bool,
    newest_ms: i64,
    /// The coverages made so far, by `presence` and whether the topic is unordered.
    made: BTreeMap<(Presence, bool), Rc<Coverage>>,
    /// Until then the invalidators are of a release that sends no coverage.
    pub anonymous_until: Ms,
    pub pieces_lost_until: Ms,
    pub foreign_source_until: Ms,
}

impl Rules {
    pub fn new(config: &Config, only_go_blind: bool) -> Rules {
        let mut reduced = config.clone();
        reduced.rules.truncate(config.rules.len() - TRANSIENT_RULES);
        let [whole, reduced] = [config, &reduced].map(|config| SourcePlan::all(config).remove(0));
        Rules {
            whole,
            reduced,
            presence: Presence::Present,
            only_go_blind,
            is_absence_untold: false,
            newest_ms: 0,
            made: BTreeMap::new(),
            anonymous_until: 0,
            pieces_lost_until: 0,
            foreign_source_until: 0,
        }
    }

    fn are_away(&self) -> bool {
        self.presence != Presence::Present
    }

    pub fn plan(&self) -> Arc<SourcePlan> {
        if self.are_away() { self.reduced.clone() } else { self.whole.clone() }
    }

    /// Takes the transient rules away, or brings them back. The caller restarts the replicas.
    pub fn toggle(&mut self, random: &mut Rng) {
        let away = match random.u8(..3) {
            _ if self.only_go_blind => Presence::ListedAs(RuleState::Blind),
            0 => Presence::ListedAs(RuleState::Unverified),
            _ => Presence::Unlisted,
        };
        self.presence = if self.are_away() { Presence::Present } else { away };
        self.is_absence_untold |= self.are_away();
    }

    /// Wraps the report in a record with the coverage. Real invalidators widen every rule that comes back. These do so
    /// only if the sidecars cannot know that it was away.
    pub fn report(&mut self, mut report: Report, is_unordered: bool, random: &mut Rng, now: Ms) -> Record {
        let mut widened = Vec::new();
        if !self.are_away() && self.is_absence_untold {
            self.whole.widen_source(Widening::ProfileChanged, "", &mut widened);
        }
        let unix_ms = report.watermark.map_or(0, |watermark| watermark.unix_ms);
        self.is_absence_untold &= self.are_away() && unix_ms <= self.newest_ms + 10;
        self.newest_ms = self.newest_ms.max(unix_ms);
        let invalidations = widened.iter().flat_map(RuleOutput::published).cloned().collect();
        // A release that sent no coverage dropped a blind rule's keys by itself.
        if now < self.anonymous_until && !is_unordered && !self.only_go_blind {
            return Record { invalidations, reports: vec![report], ..Record::default() };
        }
        let coverage = self.coverage(self.presence, is_unordered);
        report.provenance = Some(Provenance { topic_prefix: "db".to_owned(), coverage: Some(coverage.id) });
        let mut pieces = coverage.pieces("db", "db", 500);
        if now < self.pieces_lost_until || random.bool() {
            pieces.remove(random.usize(..pieces.len()));
            pieces.iter_mut().for_each(|piece| piece.text = piece.text.replace("\"blind\"", "\"verified\""));
        }
        Record { invalidations, reports: vec![report], pieces, ..Record::default() }
    }

    /// A report of another installation, whose source has the same name and rules, and is never late.
    pub fn foreign_source_report(&mut self, now: Ms) -> Record {
        let coverage = self.coverage(Presence::Present, false);
        let report = Report {
            source: "db".to_owned(),
            watermark: Some(Watermark { unix_ms: EPOCH_MS + now - 200 }),
            cause: Cause::None,
            provenance: Some(Provenance { topic_prefix: "staging".to_owned(), coverage: Some(coverage.id) }),
        };
        Record { reports: vec![report], pieces: coverage.pieces("db", "staging", 5000), ..Record::default() }
    }

    fn coverage(&mut self, presence: Presence, is_unordered: bool) -> Rc<Coverage> {
        let make = || {
            let mut rules = self.whole.covered_rules(is_unordered);
            rules
                .iter_mut()
                .filter(|rule| rule.state == RuleState::Unverified)
                .for_each(|rule| rule.state = RuleState::Verified);
            let first_transient = rules.len() - TRANSIENT_RULES;
            match presence {
                Presence::Present => {}
                Presence::Unlisted => rules.truncate(first_transient),
                Presence::ListedAs(state) => rules[first_transient..].iter_mut().for_each(|rule| rule.state = state),
            }
            Rc::new(Coverage::new(&rules, None).expect("it is small"))
        };
        self.made.entry((presence, is_unordered)).or_insert_with(make).clone()
    }
}
