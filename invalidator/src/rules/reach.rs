//! Keeps a widening out of the namespaces that its rule cannot feed.
//!
//! `{repo_id}-` has no fixed start, and the empty prefix would empty the whole cache. But if `repo_id` is an
//! integer, the prefixes `-` and `0` to `9` cover every key of the rule and nothing else. So a prefix is split, a
//! byte at a time, until no part holds a namespace that must be spared. Only parts in which the rule has no key
//! worth invalidating are left out.

use std::sync::Arc;

use fenceline_config::{ColumnType, Config, Mode, Rule, Selector};
use fenceline_schemas::{
    Invalidation,
    coverage::Target,
    glob,
    template::{Function, Part},
};

/// A prefix that would split into more parts stays whole. A sidecar with the least `memory` has room for this many.
const MAX_PARTS: usize = 4096;

/// One byte out of a set, or with `repeats` any number of them.
#[derive(Clone)]
struct Step {
    bytes: [u128; 2],
    repeats: bool,
}

impl Step {
    const ANY: Step = Step { bytes: [u128::MAX; 2], repeats: true };

    fn one(of: &[u8]) -> Step {
        let mut bytes = [0; 2];
        of.iter().for_each(|&byte| bytes[usize::from(byte / 128)] |= 1 << (byte % 128));
        Step { bytes, repeats: false }
    }

    fn many(of: &[u8]) -> Step {
        Step { repeats: true, ..Step::one(of) }
    }

    fn takes(&self, byte: u8) -> bool {
        self.bytes[usize::from(byte / 128)] >> (byte % 128) & 1 == 1
    }
}

/// A set of keys, matched like a nondeterministic automaton. A state is an index into the steps, or their count for the
/// end of a key.
struct KeyPattern(Vec<Step>);

impl KeyPattern {
    /// `state`, and the states that follow it without consuming a byte.
    fn closure(&self, state: usize) -> impl Iterator<Item = usize> + use<> {
        state..=state + self.0[state..].iter().take_while(|step| step.repeats).count()
    }

    fn next(&self, states: &[usize], byte: u8) -> Vec<usize> {
        let steps =
            states.iter().filter_map(|&state| Some((state, self.0.get(state).filter(|step| step.takes(byte))?)));
        let mut next: Vec<_> =
            steps.flat_map(|(state, step)| self.closure(state + usize::from(!step.repeats))).collect();
        next.sort_unstable();
        next.dedup();
        next
    }

    fn after(&self, prefix: &[u8]) -> Vec<usize> {
        prefix.iter().fold(self.closure(0).collect(), |states: Vec<_>, &byte| self.next(&states, byte))
    }

    fn takes_all_from(&self, states: &[usize]) -> bool {
        self.0
            .last()
            .is_some_and(|last| last.repeats && last.bytes == Step::ANY.bytes && states.contains(&(self.0.len() - 1)))
    }

    fn shares_a_key_with(&self, other: &KeyPattern) -> bool {
        let (mut seen, mut open) = (foldhash::HashSet::default(), vec![(0, 0)]);
        while let Some((ours, theirs)) = open.pop() {
            if !seen.insert((ours, theirs)) {
                continue;
            }
            let (a, b) = (self.0.get(ours), other.0.get(theirs));
            open.extend(a.filter(|a| a.repeats).map(|_| (ours + 1, theirs)));
            open.extend(b.filter(|b| b.repeats).map(|_| (ours, theirs + 1)));
            match (a, b) {
                (None, None) => return true,
                (Some(a), Some(b)) if a.bytes[0] & b.bytes[0] != 0 || a.bytes[1] & b.bytes[1] != 0 => {
                    open.push((ours + usize::from(!a.repeats), theirs + usize::from(!b.repeats)));
                }
                _ => {}
            }
        }
        false
    }
}

/// A namespace's keys and mode.
struct NamespacePattern {
    pattern: KeyPattern,
    /// How many leading bytes of a key the namespace fixes. A prefix no longer than this can be split to avoid it.
    head: usize,
    fixed_start: String,
    mode: Mode,
}

/// The namespaces, in the order in which they are tried.
pub struct Namespaces(Vec<NamespacePattern>);

impl Namespaces {
    pub fn new(config: &Config) -> Arc<Namespaces> {
        let namespaces = config.ordered_namespaces().into_iter().map(|namespace| {
            let steps: Vec<_> = match &namespace.selector {
                Selector::Prefix(prefix) => prefix.bytes().map(|byte| Step::one(&[byte])).chain([Step::ANY]).collect(),
                Selector::Pattern(pattern) => {
                    let items = glob::items(pattern.as_bytes()).into_iter();
                    items.map(|item| item.map_or(Step::ANY, |bytes| Step::one(&bytes))).collect()
                }
            };
            NamespacePattern {
                head: steps.iter().take_while(|step| !step.repeats).count(),
                pattern: KeyPattern(steps),
                fixed_start: namespace.selector.fixed_start().to_owned(),
                mode: namespace.mode,
            }
        });
        Arc::new(Namespaces(namespaces.collect()))
    }
}

/// What a widening must do with a namespace.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Treatment {
    Invalidate,
    Spare,
    /// No prefix touches a `shared` key.
    Indifferent,
}

/// The keys that a rule can produce, and the namespaces that hold them.
pub struct Reach {
    pattern: KeyPattern,
    namespaces: Arc<Namespaces>,
    /// By namespace: whether the rule can produce a key in it.
    is_fed: Vec<bool>,
    /// A prefix of this length is past the head of every namespace that a split could avoid.
    whole_from: usize,
}

impl Reach {
    /// `kind_of` gives the types that columns are sure to have.
    pub fn new(rule: &Rule, kind_of: &dyn Fn(&str) -> Option<ColumnType>, namespaces: Arc<Namespaces>) -> Reach {
        let steps = rule.template.parts().iter().flat_map(|part| steps(part, kind_of));
        let pattern = KeyPattern(steps.chain((rule.target == Target::Prefix).then_some(Step::ANY)).collect());
        let start = rule.template.fixed_start();
        // No row changes an immutable value, so such a namespace is invalidated only by a rule that names it.
        let is_intended = |namespace: &NamespacePattern| {
            namespace.mode != Mode::Immutable || start.starts_with(&namespace.fixed_start)
        };
        let is_fed = namespaces
            .0
            .iter()
            .map(|namespace| is_intended(namespace) && pattern.shares_a_key_with(&namespace.pattern))
            .collect();
        let below = namespaces.0.iter().filter(|namespace| !namespace.pattern.after(start.as_bytes()).is_empty());
        Reach { whole_from: below.map(|namespace| namespace.head).max().unwrap_or(0), pattern, namespaces, is_fed }
    }

    /// Whether none of the rule's keys can be `shared`, which a prefix does not reach, or `strong`, whose other values
    /// it would lose.
    pub fn feeds_only_copies(&self) -> bool {
        let mut fed = self.namespaces.0.iter().zip(&self.is_fed).filter(|(_, is_fed)| **is_fed);
        fed.all(|(namespace, _)| !matches!(namespace.mode, Mode::Shared | Mode::Strong))
    }

    /// The parts to publish in place of the prefix. `None` if it can stay as it is.
    pub fn narrow(&self, prefix: &[u8]) -> Option<Arc<[Invalidation]>> {
        if prefix.len() >= self.whole_from {
            return None;
        }
        let treatments = self.namespaces.0.iter().zip(&self.is_fed).map(|(namespace, &is_fed)| match namespace.mode {
            Mode::Shared => Treatment::Indifferent,
            _ if is_fed => Treatment::Invalidate,
            _ => Treatment::Spare,
        });
        let candidates = self
            .namespaces
            .0
            .iter()
            .zip(treatments)
            .map(|(namespace, treatment)| (namespace, treatment, namespace.pattern.after(prefix)));
        let (candidates, mut parts): (Vec<_>, _) = (candidates.collect(), Vec::new());
        self.split(&mut prefix.to_vec(), &self.pattern.after(prefix), &candidates, &mut parts);
        let is_whole = matches!(&parts[..], [Invalidation::Prefix { prefix: only }] if only == prefix);
        (!is_whole && parts.len() <= MAX_PARTS).then(|| parts.into())
    }

    fn split(
        &self,
        prefix: &mut Vec<u8>,
        states: &[usize],
        candidates: &[Candidate<'_>],
        parts: &mut Vec<Invalidation>,
    ) {
        let last = candidates.iter().position(|(namespace, _, states)| namespace.pattern.takes_all_from(states));
        let candidates = candidates[..last.map_or(candidates.len(), |last| last + 1)].iter();
        let candidates: Vec<_> = candidates.filter(|(.., states)| !states.is_empty()).collect();
        let are_deeper = |wanted| {
            candidates
                .iter()
                .filter(move |(_, treatment, _)| *treatment == wanted)
                .map(|(namespace, ..)| namespace.head > prefix.len())
        };
        if parts.len() > MAX_PARTS || are_deeper(Treatment::Invalidate).next().is_none() {
            return;
        }
        let helps = are_deeper(Treatment::Spare).any(|is_deeper| is_deeper)
            || (are_deeper(Treatment::Spare).next().is_some()
                && are_deeper(Treatment::Invalidate).all(|is_deeper| is_deeper));
        if !helps {
            return parts.push(Invalidation::Prefix { prefix: prefix.clone() });
        }
        if states.contains(&self.pattern.0.len()) && !prefix.is_empty() {
            parts.push(Invalidation::Deleted { key: prefix.clone() });
        }
        for byte in 0..=u8::MAX {
            let states = self.pattern.next(states, byte);
            if !states.is_empty() {
                let next = candidates.iter().map(|(namespace, treatment, states)| {
                    (*namespace, *treatment, namespace.pattern.next(states, byte))
                });
                prefix.push(byte);
                self.split(prefix, &states, &next.collect::<Vec<_>>(), parts);
                prefix.pop();
            }
        }
    }
}

/// A namespace that may hold keys under the prefix so far, with its states after that prefix.
type Candidate<'a> = (&'a NamespacePattern, Treatment, Vec<usize>);

fn steps(part: &Part, kind_of: &dyn Fn(&str) -> Option<ColumnType>) -> Vec<Step> {
    const HEX: &[u8] = b"0123456789abcdef";
    match part {
        Part::Text(text) => text.bytes().map(|byte| Step::one(&[byte])).collect(),
        Part::Call(Function::Sha256, _) => vec![Step::one(HEX); 64],
        Part::Call(Function::Lower, _) => vec![Step::ANY],
        Part::Column(name) => match kind_of(name) {
            Some(ColumnType::Integer | ColumnType::Unsigned) => {
                vec![Step::one(b"-0123456789"), Step::many(b"0123456789")]
            }
            // PostgreSQL also has `NaN` and `Infinity`, and for times `infinity`.
            Some(ColumnType::Decimal { .. }) => vec![Step::one(b"-0123456789NI"), Step::ANY],
            Some(ColumnType::Date | ColumnType::Time(_) | ColumnType::Timestamp(_)) => {
                vec![Step::one(b"-0123456789i"), Step::ANY]
            }
            Some(ColumnType::Uuid | ColumnType::Bytes) => vec![Step::many(b"-0123456789abcdef")],
            Some(ColumnType::Boolean) => vec![Step::one(b"tf"), Step::many(b"aelrsu")],
            Some(ColumnType::Plain) | None => vec![Step::ANY],
        },
    }
}

#[cfg(test)]
mod tests {
    use fenceline_config::ParseContext;
    use proptest::prelude::*;

    use super::*;

    fn config(rule: &str, namespaces: &str) -> Config {
        let source = "[[source]]\nname = 'a'\ntopic_prefix = 'a'\nheartbeat_table = 'p.h'\nproof = 'heartbeat'";
        Config::parse(&format!("{source}\n[[rule]]\ntable = 'p.t'\n{rule}\n{namespaces}"), ParseContext::EMPTY).unwrap()
    }

    /// Returns a test of whether the rule's widest widening covers a key.
    fn widening(config: &Config) -> impl Fn(&str) -> bool + use<> {
        let rule = &config.rules[0];
        let prefix = rule.template.fixed_start().as_bytes();
        let parts = Reach::new(rule, &|name| rule.declared_type(name), Namespaces::new(config)).narrow(prefix);
        let parts = parts.unwrap_or_else(|| [Invalidation::Prefix { prefix: prefix.into() }].into());
        move |key| {
            parts.iter().any(|part| match part {
                Invalidation::Prefix { prefix } => key.as_bytes().starts_with(prefix),
                exact => exact.target() == key.as_bytes(),
            })
        }
    }

    #[test]
    fn rule_with_no_fixed_start_spares_what_it_cannot_feed() {
        let keys = ["12-main", "-1-main", "ref:1-a", "obj:1-a", "o-a", "ob"];
        let integer = widening(&config("prefix = '{id}-'\ntypes = { id = 'integer' }", ""));
        assert_eq!(keys.map(integer), [true, true, false, false, false, false]);
        assert_eq!(keys.map(widening(&config("key = '{id}'", ""))), [true, true, true, false, true, true]);
        assert!(widening(&config("prefix = 'obj:{id}/'", ""))("obj:1/a"));
    }

    #[test]
    fn fenced_pattern_keeps_its_keys_inside_a_spared_prefix() {
        let covers = widening(&config("key = '{name}:count'", "[[namespace]]\npattern = '*:count'"));
        assert!(covers("obj:1:count"));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(128))]
        #[test]
        fn every_fenced_key_of_a_rule_stays_covered(
            texts in ["[a1:]{0,2}", "[a1:]{0,2}"],
            is_integer: bool,
            namespaces in prop::collection::btree_map("[a1:*?]{1,3}", any::<bool>(), 0..4),
            values in prop::collection::vec(("[a1:]{0,3}", -20..200_i32), 50),
        ) {
            let types = if is_integer { "types = { v = 'integer' }" } else { "" };
            let namespaces = namespaces.iter().map(|(text, is_immutable)| {
                let selector = if text.contains(['*', '?']) { "pattern" } else { "prefix" };
                let mode = if *is_immutable { "immutable" } else { "fenced" };
                format!("[[namespace]]\n{selector} = '{text}'\nmode = '{mode}'\n")
            });
            let config = config(&format!("key = '{}{{v}}{}'\n{types}", texts[0], texts[1]), &namespaces.collect::<String>());
            let fed = widening(&config);
            for (text, number) in values {
                let key = format!("{}{}{}", texts[0], if is_integer { number.to_string() } else { text }, texts[1]);
                let ordered = config.ordered_namespaces();
                let owner = ordered.iter().find(|namespace| namespace.matches(key.as_bytes())).unwrap();
                if owner.mode == Mode::Fenced && !key.is_empty() {
                    prop_assert!(fed(&key), "{key}");
                }
            }
        }
    }
}
