//! The states of an invalidator's rules, and the Kafka header in which it reports them to the sidecars.

use serde::{Deserialize, Serialize};

/// Whether a rule's changes can be relied on to arrive, from best to worst. The names are metric labels.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RuleState {
    /// Every change of its tables arrives, or is covered by a widening.
    Verified,
    /// Something could not be read or judged, so its keys live for `max_lag` at most.
    Unverified,
    /// Ordinary writes are known not to arrive, so its keys live for `max_lag` at most.
    Blind,
}

impl RuleState {
    pub const ALL: [RuleState; 3] = [RuleState::Verified, RuleState::Unverified, RuleState::Blind];

    pub fn name(self) -> &'static str {
        ["verified", "unverified", "blind"][self as usize]
    }
}

/// One rule's state, with the cause and the cure if it is not verified.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleStatus {
    pub table: String,
    /// The rule's template.
    pub rule: String,
    pub state: RuleState,
    pub cause: Option<String>,
    pub cure: Option<String>,
}

/// The states of one source's rules. Only for display: no read depends on it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleReport {
    pub source: String,
    pub verified: usize,
    pub unverified: usize,
    pub blind: usize,
    /// At most `MAX_LISTED` rules, worst first.
    pub rules: Vec<RuleStatus>,
}

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Wire {
    format: u32,
    sources: Vec<RuleReport>,
}

impl RuleReport {
    pub const MAX_LISTED: usize = 32;

    pub fn new(source: &str, mut rules: Vec<RuleStatus>) -> RuleReport {
        let [verified, unverified, blind] =
            RuleState::ALL.map(|state| rules.iter().filter(|rule| rule.state == state).count());
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.state));
        rules.truncate(RuleReport::MAX_LISTED);
        RuleReport { source: source.to_owned(), verified, unverified, blind, rules }
    }

    pub fn encode_all(reports: &[RuleReport]) -> Vec<u8> {
        serde_json::to_vec(&Wire { format: FORMAT, sources: reports.to_vec() }).expect("a report has string keys")
    }

    /// Returns no reports if the header is damaged or of an unknown format.
    pub fn decode_all(bytes: &[u8]) -> Vec<RuleReport> {
        let wire = serde_json::from_slice::<Wire>(bytes).ok().filter(|wire| wire.format == FORMAT);
        wire.map(|wire| wire.sources).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_report_of_format_1_opens_whole_and_is_what_we_write() {
        let golden = include_str!("../golden/rule-report.v1.json").trim_end();
        let rule = |table: &str, state, why: Option<&str>| RuleStatus {
            table: table.into(),
            rule: "k:{id}".into(),
            state,
            cause: why.map(|why| format!("no {why}")),
            cure: why.map(|why| format!("add a {why}")),
        };
        let rules =
            vec![rule("public.a", RuleState::Verified, None), rule("public.b", RuleState::Blind, Some("topic"))];
        let reports = [RuleReport::new("vcs", rules)];
        assert_eq!(RuleReport::decode_all(golden.as_bytes()), reports);
        assert_eq!(RuleReport::encode_all(&reports), golden.as_bytes());
        assert_eq!(RuleReport::decode_all(golden.replace("\"format\":1", "\"format\":2").as_bytes()), []);
    }
}
