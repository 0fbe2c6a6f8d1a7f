//! As `model`, for values that come from several rows. The oracle knows only which writes each value has seen.

use std::collections::{HashMap, VecDeque};

use proptest::{prelude::*, test_runner::TestError};

use super::{model::runner, *};

const ROWS: usize = 4;
const CONFIG: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\nsettle = '0s'";

/// A bit for each row.
type Rows = u8;

#[derive(Debug, Clone, Copy)]
enum Step {
    Write(usize),
    /// Invalidates the rows with even numbers, or the odd ones.
    Truncate(usize),
    Deliver,
    /// Invalidations of other keys, which evict tombstones from a small table.
    Noise,
    Load {
        page: usize,
        rows: Rows,
    },
    Fill(usize),
    Sweep,
}

fn histories() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => (0..ROWS).prop_map(Step::Write),
        1 => prop_oneof![(0..2_usize).prop_map(Step::Truncate), Just(Step::Noise), Just(Step::Sweep)],
        5 => Just(Step::Deliver),
        5 => (0..3_usize, 1..1_u8 << ROWS).prop_map(|(page, rows)| Step::Load { page, rows }),
        5 => (0..8_usize).prop_map(Step::Fill),
    ];
    prop::collection::vec(step, 0..80)
}

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Design,
    /// As a cache with tags and no leases.
    FillIgnoresDependencies,
    PrefixSparesDependents,
}

#[derive(Clone, Copy)]
struct Value {
    rows: Rows,
    /// The step at which the value was read from the database.
    read: usize,
}

fn rows_in(rows: Rows) -> impl Iterator<Item = usize> {
    (0..ROWS).filter(move |row| rows >> row & 1 == 1)
}

fn name(row: usize) -> String {
    format!("ref:{}/{row}", row % 2)
}

/// Returns how many fills were stored, and how many refused.
fn run(history: &[Step], rule: Rule, few_tombstones: bool) -> Result<[usize; 2], TestCaseError> {
    let mut rig = Rig::with_table_sizes(CONFIG, |table_sizes| {
        table_sizes.tombstones = if few_tombstones { 16 } else { 64 << 10 }
    });
    // For each row: the step of the last write that was delivered, and the step of that delivery.
    let (mut delivered, mut fenced) = ([0; ROWS], [0; ROWS]);
    let (mut stream, mut loads, mut pages, mut tally) =
        (VecDeque::new(), Vec::new(), HashMap::<_, Value>::new(), [0; 2]);
    for (number, &step) in (1..).zip(history) {
        match step {
            Step::Write(row) => stream.push_back((number, 1 << row, changed(&name(row), Some(number as i64)))),
            Step::Truncate(half) => stream.push_back((number, 0b0101 << half, prefix(&format!("ref:{half}/")))),
            Step::Deliver => {
                let Some((write, rows, invalidation)) = stream.pop_front() else { continue };
                let is_spared =
                    rule == Rule::PrefixSparesDependents && matches!(invalidation, Invalidation::Prefix { .. });
                rig.invalidate(invalidation);
                rows_in(rows).for_each(|row| (delivered[row], fenced[row]) = (write, number));
                pages.retain(|_, value| is_spared || value.rows & rows == 0);
            }
            Step::Noise => (0..4).for_each(|n| _ = rig.invalidate(changed(&format!("ref:noise{n}"), Some(1)))),
            Step::Sweep => rig.cache.sweep(rig.now()),
            Step::Load { page, rows } => {
                let (page, unmet) = (format!("page:{page}"), Some(Version(i64::MAX)));
                let Read::Miss(lease) =
                    rig.read_if(&page, ReadConditions { min_version: unmet, ..ReadConditions::default() }, 0)
                else {
                    unreachable!()
                };
                loads.push((page, lease, Value { rows, read: number }));
            }
            Step::Fill(which) if !loads.is_empty() => {
                let (page, lease, value) = loads.remove(which % loads.len());
                let mut stored =
                    rule == Rule::FillIgnoresDependencies || rows_in(value.rows).all(|row| fenced[row] < value.read);
                if rule == Rule::Design {
                    let (depends, text) = (
                        rows_in(value.rows).map(|row| name(row).into_bytes()).collect::<Vec<_>>(),
                        value.read.to_string(),
                    );
                    // A version higher than any must not help.
                    let fill =
                        Fill { lease: Some(lease), version: Some(Version(9999)), depends: &depends, ..of(&text) };
                    let real = rig.offer(&page, fill).stored.is_ok();
                    prop_assert!(real == stored || (few_tombstones && !real), "step {number}: the cache says {real}");
                    stored = real;
                }
                tally[usize::from(!stored)] += 1;
                pages.extend(stored.then_some((page, value)));
            }
            Step::Fill(_) => {}
        }
        for page in (0..3).map(|page| format!("page:{page}")) {
            let shown = pages.get(&page);
            let is_fresh = |value: &Value| rows_in(value.rows).all(|row| value.read > delivered[row]);
            prop_assert!(shown.is_none_or(is_fresh), "step {number}: {page} is stale");
            if rule == Rule::Design {
                prop_assert_eq!(rig.held(&page), shown.map(|value| value.read.to_string()), "step {}", number);
            }
        }
    }
    Ok(tally)
}

#[test]
fn cache_follows_the_model_of_dependencies_also_with_few_tombstones() {
    for few_tombstones in [false, true] {
        let tallies = std::cell::RefCell::new(Vec::new());
        let check =
            |history: Vec<_>| run(&history, Rule::Design, few_tombstones).map(|tally| tallies.borrow_mut().push(tally));
        runner().run(&histories(), check).unwrap();
        let [stored, refused] = [0, 1].map(|kind| tallies.borrow().iter().map(|tally| tally[kind]).sum::<usize>());
        assert!(stored > 5000 && refused > 5000, "{stored} stored, {refused} refused");
    }
}

#[test]
fn oracle_catches_the_weaker_rules_of_dependencies() {
    for rule in [Rule::FillIgnoresDependencies, Rule::PrefixSparesDependents] {
        let result = runner().run(&histories(), |history| run(&history, rule, false).map(drop));
        assert!(matches!(&result, Err(TestError::Fail(why, _)) if why.message().contains("is stale")), "{result:?}");
    }
}
