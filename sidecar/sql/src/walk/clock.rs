//! The conversions that read the clock, which only the columns' types reveal.
//!
//! MySQL gives a time of day today's date when it meets a date, and PostgreSQL today's offset when it meets a zone.
//! PostgreSQL also casts a text such as `today`, which a row may hold, to a date.

use std::collections::BTreeSet;

use fenceline_schemas::coverage::TrackedTable;
use sqlparser::ast::{
    BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident,
};

use super::syntax::{bare, column_name};
use crate::{builtins, refusal::Refusal};

/// What a statement does with dates and times. Columns go by name alone, which errs towards a refusal.
#[derive(Default)]
pub struct Clock {
    /// It makes a time of day.
    pub has_time: bool,
    /// It has something that completes a time of day from the clock.
    pub completes_time: bool,
    /// It may compute with columns that it does not name.
    pub uses_all: bool,
    /// In lower case, the names that it computes with. A column that is only returned or sorted by is not among them.
    used: BTreeSet<String>,
    /// Each alias of a column that is returned, and that column.
    aliases: Vec<(String, String)>,
    /// The columns that it casts to dates, each with its qualifier.
    cast: BTreeSet<(Option<String>, String)>,
}

impl Clock {
    pub fn note_use(&mut self, column: &Ident) {
        self.used.insert(column.value.to_lowercase());
    }

    pub fn note_alias(&mut self, alias: &Ident, column: &Ident) {
        self.aliases.push((alias.value.to_lowercase(), column.value.to_lowercase()));
    }

    /// For PostgreSQL: the operand must be a constant, which `scan` checks, or something other than text.
    pub fn note_date_cast(&mut self, operand: &Expr) -> Result<(), Refusal> {
        match bare(operand) {
            Expr::Value(_) | Expr::TypedString(_) | Expr::AtTimeZone { timestamp: _, time_zone: _ } => Ok(()),
            Expr::BinaryOp { left: _, op: BinaryOperator::Plus | BinaryOperator::Minus, right: _ } => Ok(()),
            Expr::Cast { kind: _, expr: _, data_type: DataType::Date | DataType::Timestamp(..), format: _ } => Ok(()),
            Expr::Cast { kind: _, expr: _, data_type: DataType::Custom(name, _), format: _ }
                if name.to_string() == "timestamptz" =>
            {
                Ok(())
            }
            Expr::Function(function) => self.note_call(function),
            operand => match column_name(operand) {
                Some([qualifiers @ .., column]) => {
                    self.cast.insert((qualifiers.last().map(|item| item.value.clone()), column.value.clone()));
                    Ok(())
                }
                _ => Err(unknown_operand()),
            },
        }
    }

    fn note_call(&mut self, function: &Function) -> Result<(), Refusal> {
        match (function.name.to_string().as_str(), &function.args) {
            (name, _) if builtins::POSTGRES_GIVES_DATE.has(name) => Ok(()),
            ("coalesce" | "greatest" | "least" | "max" | "min", FunctionArguments::List(list)) => {
                list.args.iter().try_for_each(|argument| match argument {
                    FunctionArg::Unnamed(FunctionArgExpr::Expr(operand)) => self.note_date_cast(operand),
                    _ => Err(unknown_operand()),
                })
            }
            _ => Err(unknown_operand()),
        }
    }

    /// `items` are those of all `FROM` clauses, each with its table if it has that table's columns.
    pub fn check(
        mut self,
        is_mysql: bool,
        tables: &[&TrackedTable],
        items: &[(&str, Option<&TrackedTable>)],
    ) -> Result<(), Refusal> {
        for (qualifier, column) in &self.cast {
            let is_no_text = |table: &TrackedTable| {
                table.dates.contains(column) || table.times.contains(column) || !table.columns.contains(column)
            };
            let mut named =
                items.iter().filter(|(name, _)| qualifier.as_ref().is_none_or(|qualifier| qualifier == name));
            let is_known = tables.iter().any(|table| table.columns.contains(column));
            if !is_known || !named.all(|(_, table)| table.is_some_and(is_no_text)) {
                return Err(unknown_operand());
            }
        }
        self.aliases.retain(|(alias, _)| self.used.contains(alias));
        self.used.extend(self.aliases.into_iter().map(|(_, column)| column));
        let is_used = |column: &&String| self.uses_all || self.used.contains(&column.to_lowercase());
        for table in tables {
            self.has_time |= table.times.iter().any(|time| is_used(&time));
            self.completes_time |=
                table.dates.iter().filter(is_used).any(|date| is_mysql || table.times.contains(date));
        }
        match self.has_time && self.completes_time {
            true => Err(Refusal::Clock("a time of day beside a date or a time zone".into())),
            false => Ok(()),
        }
    }
}

fn unknown_operand() -> Refusal {
    Refusal::Clock("a cast to a date from what may be text".into())
}
