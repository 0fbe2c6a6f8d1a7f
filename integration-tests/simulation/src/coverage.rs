//! The invalidators' rules as they come and go, and what the bus says of them. The profile is a model: it verifies every rule.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use fastrand::Rng;
use fenceline_config::Config;
use fenceline_invalidator::cores::{Outcome, SourcePlan, Widening};
use fenceline_schemas::{
    Cause, Record, Report, RuleState, Watermark,
    coverage::{Coverage, CoveredRule, Provenance},
};

use crate::{EPOCH_MS, Ms};

/// The last so many rules of the configuration come and go.
const PASSING_RULES: usize = 2;

pub struct Rules {
    whole: Arc<SourcePlan>,
    reduced: Arc<SourcePlan>,
    /// While the passing rules are away: the state in which the coverage still lists them, if it does.
    away: Option<Option<RuleState>>,
    /// Whenever they are away, they are listed as blind. Only then may the application write their keys.
    pub only_go_blind: bool,
    /// They have been away, and no watermark that moves a gate has said so.
    is_absence_untold: bool,
    newest_ms: i64,
    /// By `away`, and whether the topic is unordered.
    made: BTreeMap<(Option<Option<RuleState>>, bool), Rc<Coverage>>,
    /// Until then the invalidators are of a release that sends no coverage.
    pub anonymous_until: Ms,
    pub pieces_lost_until: Ms,
    pub stranger_until: Ms,
}

impl Rules {
    pub fn new(config: &Config, only_go_blind: bool) -> Rules {
        let mut reduced = config.clone();
        reduced.rules.truncate(config.rules.len() - PASSING_RULES);
        let [whole, reduced] = [config, &reduced].map(|config| SourcePlan::all(config).remove(0));
        let (away, is_absence_untold) = (None, false);
        Rules {
            whole,
            reduced,
            away,
            only_go_blind,
            is_absence_untold,
            newest_ms: 0,
            made: BTreeMap::new(),
            anonymous_until: 0,
            pieces_lost_until: 0,
            stranger_until: 0,
        }
    }

    pub fn plan(&self) -> Arc<SourcePlan> {
        if self.away.is_some() { self.reduced.clone() } else { self.whole.clone() }
    }

    /// Takes the passing rules away, or brings them back. The caller restarts the replicas.
    pub fn toggle(&mut self, random: &mut Rng) {
        let listed = match random.u8(..3) {
            _ if self.only_go_blind => Some(RuleState::Blind),
            0 => Some(RuleState::Unverified),
            _ => None,
        };
        self.away = self.away.xor(Some(listed));
        self.is_absence_untold |= self.away.is_some();
    }

    /// Real invalidators widen every rule that comes back. These do so only if the sidecars cannot know that it was away.
    pub fn report(&mut self, mut report: Report, is_unordered: bool, random: &mut Rng, now: Ms) -> Record {
        let mut widened = Vec::new();
        if self.away.is_none() && self.is_absence_untold {
            self.whole.widen_source(Widening::ProfileChanged, "", &mut widened);
        }
        let unix_ms = report.watermark.map_or(0, |watermark| watermark.unix_ms);
        self.is_absence_untold &= self.away.is_some() && unix_ms <= self.newest_ms + 10;
        self.newest_ms = self.newest_ms.max(unix_ms);
        let invalidations = widened.iter().flat_map(Outcome::published).cloned().collect();
        // A release that sent no coverage dropped a blind rule's keys by itself.
        if now < self.anonymous_until && !is_unordered && !self.only_go_blind {
            return Record { invalidations, reports: vec![report], ..Record::default() };
        }
        let coverage = self.coverage(self.away, is_unordered);
        report.provenance = Some(Provenance { topic_prefix: "db".to_owned(), coverage: Some(coverage.id) });
        let mut pieces = coverage.pieces("db", "db", 500);
        if now < self.pieces_lost_until || random.bool() {
            pieces.remove(random.usize(..pieces.len()));
            pieces.iter_mut().for_each(|piece| piece.text = piece.text.replace("\"blind\"", "\"verified\""));
        }
        Record { invalidations, reports: vec![report], pieces, ..Record::default() }
    }

    /// Another installation's, whose source has the same name and rules, and is never late.
    pub fn stranger_report(&mut self, now: Ms) -> Record {
        let coverage = self.coverage(None, false);
        let report = Report {
            source: "db".to_owned(),
            watermark: Some(Watermark { unix_ms: EPOCH_MS + now - 200 }),
            cause: Cause::None,
            provenance: Some(Provenance { topic_prefix: "staging".to_owned(), coverage: Some(coverage.id) }),
        };
        Record { reports: vec![report], pieces: coverage.pieces("db", "staging", 5000), ..Record::default() }
    }

    fn coverage(&mut self, away: Option<Option<RuleState>>, is_unordered: bool) -> Rc<Coverage> {
        let make = || {
            let mut rules = self.whole.covered_rules(is_unordered);
            rules
                .iter_mut()
                .filter(|rule| rule.state == RuleState::Unverified)
                .for_each(|rule| rule.state = RuleState::Verified);
            if let Some(listed) = away {
                let passing = rules.split_off(rules.len() - PASSING_RULES);
                rules.extend(passing.into_iter().filter_map(|rule| Some(CoveredRule { state: listed?, ..rule })));
            }
            Rc::new(Coverage::new(&rules).expect("it is small"))
        };
        self.made.entry((away, is_unordered)).or_insert_with(make).clone()
    }
}
