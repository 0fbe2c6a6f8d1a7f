//! Small questions about nodes of the syntax tree.

use sqlparser::ast::{Expr, Ident, ObjectName};

use crate::refusal::Refusal;

pub type Walked<T = ()> = Result<T, Refusal>;

/// The refusal for what only other databases have, or what is too rare to be worth judging.
pub const FOREIGN: Refusal = Refusal::Unsupported("syntax that the analysis does not know");

pub fn require(is_known: bool) -> Walked {
    if is_known { Ok(()) } else { Err(FOREIGN) }
}

pub fn parts(name: &ObjectName) -> Walked<Vec<&Ident>> {
    name.0.iter().map(|part| part.as_ident().ok_or(FOREIGN)).collect()
}

/// Without its parentheses.
pub fn bare(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// The parts of a column's name, if that is all that the expression is.
pub fn column_name(expr: &Expr) -> Option<&[Ident]> {
    match expr {
        Expr::Identifier(name) => Some(std::slice::from_ref(name)),
        Expr::CompoundIdentifier(parts) => Some(parts),
        _ => None,
    }
}
