//! A rule's template as a sequence of steps, each of which matches a part of a key.

use fenceline_schemas::{
    coverage::{CoveredRule, Spelling},
    template::{Function, Part, Template},
};

#[derive(Debug, PartialEq)]
pub enum Step {
    Text(Vec<u8>),
    Column(Spelling),
}

/// A template that this release cannot parse is assumed to produce any key.
pub fn steps(rule: &CoveredRule) -> Vec<Step> {
    let Ok(template) = rule.template.parse::<Template>() else { return vec![Step::Column(Spelling::Unknown)] };
    let mut steps = Vec::new();
    flatten(rule, template.parts(), false, &mut steps);
    // In `{a}{b}` nothing shows where one number ends and the next begins.
    for at in 1..steps.len() {
        if let [Step::Column(spelling), next] = &mut steps[at - 1..=at] {
            let runs_on = match next {
                Step::Text(text) => spelling.runs_into(text[0]),
                Step::Column(_) => spelling.runs_into(b'0'),
            };
            *spelling = if runs_on { Spelling::Unknown } else { *spelling };
        }
    }
    steps
}

/// The prefixes that hold every key which the rule covers.
pub fn widening(rule: &CoveredRule) -> Vec<Vec<u8>> {
    let fixed_start = || rule.template.parse::<Template>().unwrap_or_default().fixed_start().into();
    rule.widens_to.clone().unwrap_or_else(|| vec![fixed_start()])
}

fn flatten(rule: &CoveredRule, parts: &[Part], is_lowered: bool, steps: &mut Vec<Step>) {
    for part in parts {
        match part {
            Part::Text(text) => {
                steps.push(Step::Text(if is_lowered { text.to_lowercase() } else { text.clone() }.into()))
            }
            Part::Column(name) => steps.push(Step::Column(match spelling(rule, name) {
                Spelling::Text if is_lowered => Spelling::Lower,
                Spelling::Padded(_) | Spelling::Timestamp if is_lowered => Spelling::Unknown,
                spelling => spelling,
            })),
            Part::Call(Function::Lower, parts) => flatten(rule, parts, true, steps),
            Part::Call(Function::Sha256, parts) => {
                let is_sure = has_one_spelling(rule, parts, false);
                steps.push(Step::Column(if is_sure { Spelling::Sha256 } else { Spelling::Unknown }));
            }
        }
    }
}

fn spelling(rule: &CoveredRule, column: &str) -> Spelling {
    rule.columns.get(column).copied().unwrap_or(Spelling::Unknown)
}

/// A hash hides how its columns were spelt, so it is trusted only if their types allow a single spelling.
fn has_one_spelling(rule: &CoveredRule, parts: &[Part], is_lowered: bool) -> bool {
    parts.iter().all(|part| match part {
        Part::Text(_) => true,
        Part::Column(name) => match spelling(rule, name) {
            Spelling::Unknown | Spelling::Padded(_) => false,
            Spelling::Caseless => is_lowered,
            _ => true,
        },
        Part::Call(function, parts) => has_one_spelling(rule, parts, *function == Function::Lower),
    })
}
