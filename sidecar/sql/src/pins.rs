//! From what a query's conditions say of its rows, to the constants that a reference's columns must equal.
//!
//! A row of a table matters only if it can be part of a joined row that satisfies the facts around its reference.
//! This holds across outer joins, because no fact is true of NULL. So where a joined row that is padded with NULLs
//! satisfies them, so does one with any real row in their place, and a row that prevents the padding matters too.

use std::ops::Range;

/// The steps that one statement may take. With none left, references get their tables' tags.
pub const FUEL: usize = 200_000;
/// What a pin costs, which bounds a plan's size.
const PIN_FUEL: usize = 64;

/// A tag column of one reference to a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Column {
    pub reference: usize,
    /// Its place among the table's tag columns.
    pub tag: usize,
}

/// The constants of a slot.
#[derive(Debug, Clone, Copy)]
pub struct Operand {
    pub slot: usize,
    pub is_negated: bool,
}

/// Something that is true wherever a condition is.
#[derive(Debug)]
pub enum Fact {
    /// The column equals one of the constants.
    Among(Column, Vec<Operand>),
    /// Two columns of one kind are equal.
    Same(Column, Column),
    /// All facts of at least one branch hold.
    Either(Vec<Vec<Fact>>),
}

/// The rows of a table that matter. Only a statement's constants tell which part is usable, and which is narrowest.
#[derive(Debug)]
pub enum Pin {
    Among {
        tag: usize,
        operands: Vec<Operand>,
    },
    /// Any one part covers them.
    Narrowest(Vec<Pin>),
    /// It takes all parts to cover them.
    Union(Vec<Pin>),
}

impl Pin {
    pub fn heap_bytes(&self) -> usize {
        16 + match self {
            Pin::Among { tag: _, operands } => operands.capacity() * size_of::<Operand>(),
            Pin::Narrowest(parts) | Pin::Union(parts) => {
                parts.capacity() * size_of::<Pin>() + parts.iter().map(Pin::heap_bytes).sum::<usize>()
            }
        }
    }
}

/// Which side of a join keeps its rows that have no partner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Keeps {
    Neither,
    Left,
    Right,
    Both,
}

/// A `FROM` clause.
pub enum Tree {
    /// Those that stand for tables, if any.
    References(Range<usize>),
    Join(Box<Tree>, Box<Tree>, Keeps, Vec<Fact>),
}

impl Tree {
    /// What is true of every row that it gives.
    fn facts<'a>(&'a self, facts: &mut Vec<&'a Fact>) {
        let Tree::Join(left, right, keeps, on) = self else { return };
        match keeps {
            Keeps::Neither => {
                left.facts(facts);
                right.facts(facts);
                facts.extend(on);
            }
            Keeps::Left => left.facts(facts),
            Keeps::Right => right.facts(facts),
            Keeps::Both => {}
        }
    }

    /// Calls `found` for each reference that is pinned, given that only rows which satisfy `around` matter.
    pub fn pin<'a>(&'a self, around: &mut Vec<&'a Fact>, fuel: &mut usize, found: &mut impl FnMut(usize, Pin)) {
        match self {
            Tree::References(references) => {
                for reference in references.clone() {
                    if let Some(pin) = pin(reference, Vec::new(), around, fuel) {
                        found(reference, pin);
                    }
                }
            }
            Tree::Join(left, right, keeps, on) => {
                for (side, other, kept) in [(left, right, Keeps::Left), (right, left, Keeps::Right)] {
                    let outer = around.len();
                    // A row of a side that is not kept matters only with a partner.
                    if *keeps != kept && *keeps != Keeps::Both {
                        around.extend(on);
                        other.facts(around);
                    }
                    side.pin(around, fuel, found);
                    around.truncate(outer);
                }
            }
        }
    }
}

/// `equals` holds other references' columns, each with the tag column of this reference that it is known to equal.
fn pin(reference: usize, mut equals: Vec<(Column, usize)>, facts: &[&Fact], fuel: &mut usize) -> Option<Pin> {
    let tag_of = |column: &Column, equals: &[(Column, usize)]| match column.reference == reference {
        true => Some(column.tag),
        false => equals.iter().find(|(equal, _)| equal == column).map(|(_, tag)| *tag),
    };
    let mut spend = |steps: usize| {
        *fuel = fuel.saturating_sub(steps);
        (*fuel > 0).then_some(())
    };
    loop {
        let known = equals.len();
        for fact in facts {
            spend(1 + equals.len())?;
            if let Fact::Same(a, b) = fact {
                match (tag_of(a, &equals), tag_of(b, &equals)) {
                    (Some(tag), None) => equals.push((*b, tag)),
                    (None, Some(tag)) => equals.push((*a, tag)),
                    _ => {}
                }
            }
        }
        if equals.len() == known {
            break;
        }
    }
    let parts = facts.iter().filter_map(|fact| match fact {
        Fact::Among(column, operands) => {
            let tag = tag_of(column, &equals)?;
            *fuel = fuel.checked_sub(PIN_FUEL * operands.len())?;
            Some(Pin::Among { tag, operands: operands.clone() })
        }
        Fact::Either(branches) => {
            let of = |branch: &Vec<Fact>| pin(reference, equals.clone(), &Vec::from_iter(branch), fuel);
            branches.iter().map(of).collect::<Option<_>>().map(Pin::Union)
        }
        Fact::Same(..) => None,
    });
    let mut parts: Vec<Pin> = parts.collect();
    if parts.len() > 1 { Some(Pin::Narrowest(parts)) } else { parts.pop() }
}
