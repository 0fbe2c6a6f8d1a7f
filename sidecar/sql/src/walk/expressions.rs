//! Expressions: each must depend on nothing but its columns, its constants and its subqueries.

use sqlparser::ast::{
    AccessExpr, Array, BinaryOperator, CaseWhen, CastKind, Expr, InTarget, Interval, Subscript, TypedString,
    UnaryOperator, Value, ValueWithSpan,
};

use super::walker::{FOREIGN, Walked, Walker, require};
use crate::{builtins::Words, refusal::Refusal};

/// Where `sqlparser` takes one of these for a column, it has misread the statement.
static RESERVED: Words = Words::new(
    "all and as between case distinct else from group having in is join like limit not on or order select then union
     using when where with",
);

impl Walker<'_> {
    pub fn all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Walked {
        exprs.into_iter().try_for_each(|expr| self.expression(expr))
    }

    pub fn expression(&mut self, expr: &Expr) -> Walked {
        self.deeper(|walker| match expr {
            // Kept apart, so that a long chain takes little stack.
            Expr::BinaryOp { left, op, right } => walker.binary(left, op, right),
            _ => walker.other(expr),
        })
    }

    fn binary(&mut self, left: &Expr, operator: &BinaryOperator, right: &Expr) -> Walked {
        self.operator(operator)?;
        self.expression(left)?;
        match operator {
            BinaryOperator::Plus | BinaryOperator::Minus => self.interval_or_expression(right),
            _ => self.expression(right),
        }
    }

    /// Anywhere else, MySQL's `INTERVAL 1 DAY + a` may take in the conditions that follow it.
    pub fn interval_or_expression(&mut self, expr: &Expr) -> Walked {
        match expr {
            Expr::Interval(interval) if self.is_mysql() => self.expression(&interval.value),
            _ => self.expression(expr),
        }
    }

    /// `parse` lets only built-in symbols through, but a user may have given one another meaning.
    fn operator(&self, operator: &BinaryOperator) -> Walked {
        use BinaryOperator::*;
        match operator {
            And | Or => Ok(()),
            Custom(symbol) => self.operators(&[symbol]),
            Eq | NotEq | Lt | LtEq | Gt | GtEq | Plus | Minus | Multiply | Divide | Modulo | PGRegexMatch => {
                self.operators(&[&operator.to_string()])
            }
            _ => Err(FOREIGN),
        }
    }

    pub fn operators(&self, symbols: &[&str]) -> Walked {
        match self.schema.user_operators.iter().find(|own| symbols.contains(&own.as_str())) {
            Some(symbol) => Err(Refusal::Operator(symbol.clone())),
            None => Ok(()),
        }
    }

    fn other(&mut self, expr: &Expr) -> Walked {
        // The operators that PostgreSQL calls for it, and its operands.
        let (operators, operands): (&[&str], Vec<&Expr>) = match expr {
            Expr::Value(value) => return constant(value),
            Expr::Identifier(name) if name.quote_style.is_none() && RESERVED.has(&name.value) => {
                return Err(Refusal::Unparsable);
            }
            Expr::Identifier(name) => return self.column(&[name]),
            Expr::CompoundIdentifier(parts) => return self.column(&Vec::from_iter(parts)),
            Expr::CompoundFieldAccess { root, access_chain } => return self.subscripted(root, access_chain),
            Expr::Function(function) => return self.call(function),
            Expr::Subquery(query) | Expr::Exists { subquery: query, negated: _ } => return self.query(query),
            Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, format: None } => {
                return self.cast(expr, data_type);
            }
            Expr::TypedString(TypedString { data_type, value, uses_odbc_syntax: false }) => {
                return self.cast(&Expr::Value(value.clone()), data_type);
            }
            Expr::Convert { is_try: false, expr, data_type, charset: _, target_before_value: false, styles } => {
                require(styles.is_empty())?;
                return if let Some(data_type) = data_type {
                    self.cast(expr, data_type)
                } else {
                    self.expression(expr)
                };
            }
            Expr::Interval(Interval {
                value,
                leading_field: _,
                leading_precision: _,
                last_field: _,
                fractional_seconds_precision: _,
            }) if !self.is_mysql() && matches!(**value, Expr::Value(_)) => (&[], vec![value]),
            Expr::Nested(expr)
            | Expr::IsFalse(expr)
            | Expr::IsNotFalse(expr)
            | Expr::IsTrue(expr)
            | Expr::IsNotTrue(expr)
            | Expr::IsNull(expr)
            | Expr::IsNotNull(expr)
            | Expr::IsUnknown(expr)
            | Expr::IsNotUnknown(expr)
            | Expr::UnaryOp { op: UnaryOperator::Not, expr }
            | Expr::Collate { expr, collation: _ }
            | Expr::Extract { field: _, syntax: _, expr }
            | Expr::Ceil { expr, field: _ }
            | Expr::Floor { expr, field: _ } => (&[], vec![expr]),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => (&["-"], vec![expr]),
            Expr::UnaryOp { op: UnaryOperator::Plus, expr } => (&["+"], vec![expr]),
            Expr::UnaryOp { op: UnaryOperator::BitwiseNot, expr } => (&["~"], vec![expr]),
            Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => (&["="], vec![left, right]),
            Expr::In { expr, target: InTarget::List(list), negated, global: false } => {
                (if *negated { &["<>"] } else { &["="] }, list.iter().chain([&**expr]).collect())
            }
            Expr::In { expr, target: InTarget::Subquery(query), negated: _, global: false } => {
                self.query(query)?;
                (&["="], vec![expr])
            }
            Expr::AnyOp { left, compare_op, right, is_some: _ } | Expr::AllOp { left, compare_op, right } => {
                self.operator(compare_op)?;
                (&[], vec![left, right])
            }
            Expr::Between { expr, negated: _, low, high } => (&["<", "<=", ">", ">="], vec![expr, low, high]),
            Expr::Like { negated: _, any: _, expr, pattern, escape_char } => {
                (&["~~", "!~~"], [expr, pattern].into_iter().chain(escape_char).map(Box::as_ref).collect())
            }
            Expr::ILike { negated: _, any: _, expr, pattern, escape_char } => {
                (&["~~*", "!~~*"], [expr, pattern].into_iter().chain(escape_char).map(Box::as_ref).collect())
            }
            Expr::SimilarTo { negated: _, expr, pattern, escape_char } => {
                (&["~", "!~"], [expr, pattern].into_iter().chain(escape_char).map(Box::as_ref).collect())
            }
            Expr::RLike { negated: _, expr, pattern: other, regexp: _ } | Expr::Position { expr, r#in: other } => {
                (&[], vec![expr, other])
            }
            Expr::AtTimeZone { timestamp, time_zone } => (&[], vec![timestamp, time_zone]),
            Expr::Substring { expr, substring_from, substring_for, special: _, shorthand: _ } => {
                (&[], substring_from.iter().chain(substring_for).chain([expr]).map(Box::as_ref).collect())
            }
            Expr::Trim { trim_where: _, trim_what, expr, trim_characters } => {
                (&[], trim_what.iter().chain([expr]).map(Box::as_ref).chain(trim_characters.iter().flatten()).collect())
            }
            Expr::Overlay { expr, overlay_what, overlay_from, overlay_for } => {
                (&[], [expr, overlay_what, overlay_from].into_iter().chain(overlay_for).map(Box::as_ref).collect())
            }
            Expr::Case { case_token: _, end_token: _, operand, conditions, else_result } => {
                let branches = conditions.iter().flat_map(|CaseWhen { condition, result }| [condition, result]);
                let operands = operand.iter().chain(else_result).map(Box::as_ref).chain(branches).collect();
                (if operand.is_some() { &["="] } else { &[] }, operands)
            }
            Expr::Tuple(list) | Expr::Array(Array { elem: list, named: _ }) => (&[], list.iter().collect()),
            Expr::GroupingSets(sets) | Expr::Cube(sets) | Expr::Rollup(sets) => (&[], sets.iter().flatten().collect()),
            _ => return Err(FOREIGN),
        };
        self.operators(operators)?;
        self.all(operands)
    }

    /// `t.a[1]`, but not `(t).a`, which may be a call.
    fn subscripted(&mut self, root: &Expr, mut chain: &[AccessExpr]) -> Walked {
        if let Expr::Identifier(first) = root {
            let mut name = vec![first];
            while let [AccessExpr::Dot(Expr::Identifier(part)), rest @ ..] = chain {
                name.push(part);
                chain = rest;
            }
            self.column(&name)?;
        } else {
            self.expression(root)?;
        }
        chain.iter().try_for_each(|access| match access {
            AccessExpr::Subscript(Subscript::Index { index }) => self.expression(index),
            AccessExpr::Subscript(Subscript::Slice { lower_bound, upper_bound, stride: None }) => {
                self.all(lower_bound.iter().chain(upper_bound))
            }
            _ => Err(FOREIGN),
        })
    }
}

fn constant(ValueWithSpan { value, span: _ }: &ValueWithSpan) -> Walked {
    require(matches!(value, Value::Number(..) | Value::Boolean(_) | Value::Null))
}
