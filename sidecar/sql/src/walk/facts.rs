//! What a condition says of tag columns. A part that is not understood says nothing, and neither does `NOT`.

use fenceline_schemas::coverage::TagKind;
use sqlparser::ast::{Array, BinaryOperator, Expr, Ident, InTarget, UnaryOperator, Value};

use super::walker::{Item, Walker};
use crate::{
    builtins::Type,
    pins::{Column, Fact, Operand},
};

/// The items of its own `SELECT` that a condition can see. They hide those of outer queries.
#[derive(Default)]
pub struct Scope<'a> {
    pub items: Vec<Item<'a>>,
    /// After `USING` or `NATURAL`, a bare name may mean the column of either side.
    pub merges_columns: bool,
}

impl Walker<'_> {
    /// The condition must have been walked, which bounds its depth.
    pub fn facts(&self, condition: &Expr, scope: &Scope) -> Vec<Fact> {
        let conjuncts = operands_of(condition, &BinaryOperator::And);
        conjuncts.into_iter().filter_map(|conjunct| self.fact(conjunct, scope)).collect()
    }

    fn fact(&self, condition: &Expr, scope: &Scope) -> Option<Fact> {
        let among = |column: &Expr, constants: &[Expr]| {
            let (column, _) = self.tag_column(column, scope)?;
            let constants =
                constants.iter().filter(|constant| !matches!(constant, Expr::Value(v) if v.value == Value::Null));
            Some(Fact::Among(column, constants.map(|constant| self.operand(constant)).collect::<Option<_>>()?))
        };
        match condition {
            Expr::BinaryOp { left: _, op: BinaryOperator::Or, right: _ } => {
                let branches = operands_of(condition, &BinaryOperator::Or);
                Some(Fact::Either(branches.into_iter().map(|branch| self.facts(branch, scope)).collect()))
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                match (self.tag_column(left, scope), self.tag_column(right, scope)) {
                    (Some((a, a_kind)), Some((b, b_kind))) => (a_kind == b_kind).then_some(Fact::Same(a, b)),
                    (Some((column, _)), None) => Some(Fact::Among(column, vec![self.operand(right)?])),
                    (None, Some((column, _))) => Some(Fact::Among(column, vec![self.operand(left)?])),
                    (None, None) => None,
                }
            }
            Expr::In { expr, target: InTarget::List(constants), negated: false, global: false } => {
                among(expr, constants)
            }
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, is_some: _ } => match self.uncast(right) {
                Expr::Array(Array { elem, named: true }) => among(left, elem),
                _ => None,
            },
            _ => None,
        }
    }

    fn operand(&self, constant: &Expr) -> Option<Operand> {
        let (constant, is_negated) = match self.uncast(constant) {
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => (self.uncast(expr), true),
            constant => (constant, false),
        };
        let Expr::Value(value) = constant else { return None };
        let Value::Number(slot, _) = &value.value else { return None };
        Some(Operand { slot: slot.parse().ok()?, is_negated })
    }

    /// Without the casts that keep a constant's value or fail.
    fn uncast<'e>(&self, expr: &'e Expr) -> &'e Expr {
        match bare(expr) {
            Expr::Cast { kind: _, expr, data_type, format: None } if self.type_of(data_type) == Ok(Type::Key) => {
                self.uncast(expr)
            }
            expr => expr,
        }
    }

    /// A name that two items could claim is left alone, though the database would mostly reject it.
    fn tag_column(&self, expr: &Expr, scope: &Scope) -> Option<(Column, TagKind)> {
        let of = |item: &Item, name: &Ident| {
            let (reference, table) = item.table?;
            let is_named =
                |column: &str| column == name.value || (self.is_mysql() && column.eq_ignore_ascii_case(&name.value));
            let tag = table.tag_columns.iter().position(|column| is_named(&column.name))?;
            Some((Column { reference, tag }, table.tag_columns[tag].kind))
        };
        let item = |name: &Ident| {
            let item = only(scope.items.iter().filter(|item| self.may_be_same(&item.name, &name.value)))?;
            self.is_same(&item.name, &name.value).then_some(item)
        };
        match bare(expr) {
            Expr::Identifier(name) if !scope.merges_columns => {
                only(scope.items.iter().filter_map(|item| of(item, name)))
            }
            Expr::CompoundIdentifier(parts) => match parts.as_slice() {
                [table, name] => of(item(table)?, name),
                [schema, table, name] => of(
                    item(table).filter(|item| item.schema.is_some_and(|own| self.is_same(own, &schema.value)))?,
                    name,
                ),
                _ => None,
            },
            _ => None,
        }
    }
}

/// Without its parentheses.
pub fn bare(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// The operands of a chain of one operator, from left to right.
fn operands_of<'e>(chain: &'e Expr, operator: &BinaryOperator) -> Vec<&'e Expr> {
    let (mut operands, mut pending) = (Vec::new(), vec![chain]);
    while let Some(expr) = pending.pop() {
        match bare(expr) {
            Expr::BinaryOp { left, op, right } if op == operator => pending.extend([&**right, &**left]),
            operand => operands.push(operand),
        }
    }
    operands
}

fn only<T>(mut candidates: impl Iterator<Item = T>) -> Option<T> {
    candidates.next().filter(|_| candidates.next().is_none())
}
