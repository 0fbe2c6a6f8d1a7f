//! Finds the rules that produce a key, at a cost that does not grow with their number.
//!
//! The index is a trie whose edges are literal texts and columns. Rules with the same steps are merged at their last
//! node.

use std::sync::Arc;

use fenceline_schemas::{
    coverage::{CoveredRule, Fit, Spelling, Target, WriteKind},
    database::untag,
};
use foldhash::HashMap;
use smallvec::SmallVec;

use super::{
    CutReason,
    shape::{Step, steps},
};

/// Text columns can split a key in very many ways. A key that takes more visits than this is not covered.
const MAX_VISITS: usize = 256;
const ALL_WRITES: u8 = (1 << WriteKind::ALL.len()) - 1;

/// Why a key is not covered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Gap {
    pub reason: CutReason,
    /// The template and the table of the rule that is the cause.
    pub rule: Option<Arc<str>>,
}

#[derive(Default)]
struct Node {
    /// Each edge's first byte, text and target node. Sorted, and no two begin with the same byte.
    texts: Vec<(u8, Box<[u8]>, usize)>,
    columns: Vec<(Spelling, usize)>,
    groups: Vec<RuleGroup>,
}

/// The rules that have the same steps, the same target and the same widening.
struct RuleGroup {
    target: Target,
    widens_to: Option<Vec<Vec<u8>>>,
    /// The label of the first of these rules.
    rule: Arc<str>,
    veto: Option<(CutReason, Arc<str>)>,
    sources: SmallVec<[usize; 2]>,
    /// One of these rules follows every write of its table.
    is_complete: bool,
    /// For the other rules: the table's number, and a bit for each kind of write that is followed.
    partial: Vec<(usize, u8)>,
}

/// The rules in force, of all sources.
pub struct RuleIndex {
    nodes: Vec<Node>,
    tables: HashMap<(usize, String), usize>,
    /// Some source's coverage has yet to arrive.
    pub is_awaited: bool,
}

impl Default for RuleIndex {
    fn default() -> RuleIndex {
        RuleIndex { nodes: vec![Node::default()], tables: HashMap::default(), is_awaited: false }
    }
}

impl RuleIndex {
    /// Adds a verified rule of this source.
    pub fn add(&mut self, rule: &CoveredRule, source: usize) {
        let count = self.tables.len();
        let table = *self.tables.entry((source, rule.table.clone())).or_insert(count);
        let (writes, group) = (rule.on.iter().fold(0, |bits, &write| bits | 1 << write as u8), self.group_of(rule));
        if !group.sources.contains(&source) {
            group.sources.push(source);
        }
        if writes == ALL_WRITES { group.is_complete = true } else { group.partial.push((table, writes)) }
    }

    /// Adds a rule in doubt: no key that it can produce is covered.
    pub fn add_veto(&mut self, rule: &CoveredRule, reason: CutReason) {
        let group = self.group_of(rule);
        if group.veto.as_ref().is_none_or(|(known, _)| *known < reason) {
            group.veto = Some((reason, label(rule)));
        }
    }

    /// Whether the key is covered, in a namespace that these sources gate.
    pub fn check(&self, key: &[u8], gating: &[usize]) -> Result<(), Gap> {
        let mut search = Search {
            nodes: &self.nodes,
            key: untag(key).0,
            gating,
            visits: 0,
            is_complete: false,
            partial: SmallVec::new(),
            veto: None,
        };
        search.visit(0, search.key, Fit::Sure);
        let gap = |reason, rule: Option<&Arc<str>>| Err(Gap { reason, rule: rule.cloned() });
        match search.veto {
            Some((reason, rule)) => gap(reason, Some(rule)),
            None if search.visits > MAX_VISITS => gap(CutReason::Spelling, None),
            None if search.is_complete => Ok(()),
            None if search.partial.is_empty() => gap(CutReason::NoRule, None),
            None => gap(CutReason::SomeWrites, Some(search.partial[0].2)),
        }
    }

    /// Whether a key with this gap has a blind rule, or may have one in a coverage that is still awaited.
    pub fn may_be_blind(&self, reason: CutReason) -> bool {
        reason == CutReason::Blind || (reason == CutReason::NoCoverage && self.is_awaited)
    }

    /// Whether any rule can produce the key, whatever its state.
    pub fn has_rule(&self, key: &[u8]) -> bool {
        !matches!(self.check(key, &[]), Err(Gap { reason: CutReason::NoRule, .. }))
    }

    fn group_of(&mut self, rule: &CoveredRule) -> &mut RuleGroup {
        let node = steps(rule).into_iter().fold(0, |node, step| match step {
            Step::Text(text) => self.follow_text(node, &text),
            Step::Column(spelling) => self.follow_column(node, spelling),
        });
        let groups = &mut self.nodes[node].groups;
        let known = groups.iter().position(|group| group.target == rule.target && group.widens_to == rule.widens_to);
        let at = known.unwrap_or_else(|| {
            groups.push(RuleGroup {
                target: rule.target,
                widens_to: rule.widens_to.clone(),
                rule: label(rule),
                veto: None,
                sources: SmallVec::new(),
                is_complete: false,
                partial: Vec::new(),
            });
            groups.len() - 1
        });
        &mut groups[at]
    }

    fn add_node(&mut self, node: Node) -> usize {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn follow_column(&mut self, node: usize, spelling: Spelling) -> usize {
        let known = self.nodes[node].columns.iter().find(|(known, _)| *known == spelling).map(|&(_, next)| next);
        known.unwrap_or_else(|| {
            let next = self.add_node(Node::default());
            self.nodes[node].columns.push((spelling, next));
            next
        })
    }

    /// Returns the node that `text` leads to, and adds it if need be. An edge that shares only its start with `text` is
    /// split.
    fn follow_text(&mut self, mut node: usize, mut text: &[u8]) -> usize {
        while let Some(&first) = text.first() {
            let at = self.nodes[node].texts.binary_search_by_key(&first, |edge| edge.0).unwrap_or_else(|at| {
                let next = self.add_node(Node::default());
                self.nodes[node].texts.insert(at, (first, text.into(), next));
                at
            });
            let (_, edge, mut next) = self.nodes[node].texts[at].clone();
            let shared = edge.iter().zip(text).take_while(|(a, b)| a == b).count();
            if shared < edge.len() {
                let texts = vec![(edge[shared], edge[shared..].into(), next)];
                next = self.add_node(Node { texts, ..Node::default() });
                self.nodes[node].texts[at] = (first, edge[..shared].into(), next);
            }
            (node, text) = (next, &text[shared..]);
        }
        node
    }
}

fn label(rule: &CoveredRule) -> Arc<str> {
    format!("{} of {}", rule.template, rule.table).into()
}

impl Node {
    /// Follows the edge that `rest` begins with. Returns its target node and the remainder of `rest`.
    fn after_text<'k>(&self, rest: &'k [u8]) -> Option<(usize, &'k [u8])> {
        let at = self.texts.binary_search_by_key(rest.first()?, |edge| edge.0).ok()?;
        let (_, text, next) = &self.texts[at];
        Some((*next, rest.strip_prefix(&**text)?))
    }
}

/// One key's walk through the trie, and the sum of the rules found so far.
struct Search<'a> {
    nodes: &'a [Node],
    key: &'a [u8],
    gating: &'a [usize],
    visits: usize,
    is_complete: bool,
    partial: SmallVec<[(usize, u8, &'a Arc<str>); 2]>,
    veto: Option<(CutReason, &'a Arc<str>)>,
}

impl<'a> Search<'a> {
    fn visit(&mut self, node: usize, rest: &[u8], fit: Fit) {
        let node = &self.nodes[node];
        node.groups
            .iter()
            .filter(|group| rest.is_empty() || group.target == Target::Prefix)
            .for_each(|group| self.add_rules(group, fit));
        self.descend(node, rest, fit);
    }

    fn descend(&mut self, node: &Node, rest: &[u8], fit: Fit) {
        self.visits += 1;
        if self.visits > MAX_VISITS {
            return;
        }
        if let Some((next, rest)) = node.after_text(rest) {
            self.visit(next, rest, fit);
        }
        for &(spelling, next) in &node.columns {
            if spelling.is_open_ended() {
                self.split(spelling, &self.nodes[next], rest, fit);
            } else if let Some(length) = spelling.length(rest) {
                self.visit(next, &rest[length..], fit);
            }
        }
    }

    /// A text column takes the rest of the key, or ends wherever a step of `next` could begin.
    fn split(&mut self, spelling: Spelling, next: &'a Node, rest: &[u8], fit: Fit) {
        next.groups.iter().for_each(|group| self.add_rules(group, fit.min(spelling.fit(rest))));
        if next.texts.is_empty() && next.columns.is_empty() {
            return;
        }
        for (value, rest) in (0..=rest.len()).map(|length| rest.split_at(length)) {
            if self.visits <= MAX_VISITS && (!next.columns.is_empty() || next.after_text(rest).is_some()) {
                self.descend(next, rest, fit.min(spelling.fit(value)));
            }
        }
    }

    fn add_rules(&mut self, group: &'a RuleGroup, fit: Fit) {
        // A widening spares some namespaces. A key in one of them would outlive a truncate.
        let is_reached =
            group.widens_to.as_ref().is_none_or(|parts| parts.iter().any(|part| self.key.starts_with(part)));
        let veto = match &group.veto {
            Some((reason, rule)) => Some((*reason, rule)),
            None if fit == Fit::Unsure || !is_reached => Some((CutReason::Spelling, &group.rule)),
            None if group.sources.iter().any(|source| !self.gating.contains(source)) => {
                Some((CutReason::UngatedSource, &group.rule))
            }
            None => None,
        };
        self.veto = self.veto.max(veto);
        self.is_complete |= group.is_complete;
        for &(table, writes) in &group.partial {
            let at = self.partial.iter().position(|known| known.0 == table).unwrap_or_else(|| {
                self.partial.push((table, 0, &group.rule));
                self.partial.len() - 1
            });
            self.partial[at].1 |= writes;
            self.is_complete |= self.partial[at].1 == ALL_WRITES;
        }
    }
}
