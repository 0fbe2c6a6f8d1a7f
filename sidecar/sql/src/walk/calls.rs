//! Calls and casts: each must be built in, and must not read the clock.

use sqlparser::ast::{
    ArrayElemTypeDef, BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArgumentList, FunctionArguments, WindowFrame, WindowFrameBound, WindowSpec, WindowType,
};

use super::{
    facts::bare,
    walker::{FOREIGN, Walked, Walker, parts},
};
use crate::{
    builtins::{self, Type},
    refusal::Refusal,
};

impl Walker<'_> {
    pub fn call(&mut self, function: &Function) -> Walked {
        let Function {
            name: _,
            uses_odbc_syntax: false,
            parameters: FunctionArguments::None,
            args,
            within_group,
            filter,
            null_treatment: _,
            over,
        } = function
        else {
            return Err(FOREIGN);
        };
        let name = self.pure_function(function)?;
        let arguments = match args {
            FunctionArguments::List(list) => self.arguments(list)?,
            FunctionArguments::Subquery(query) => self.query(query).map(|()| Vec::new())?,
            FunctionArguments::None => return Err(FOREIGN),
        };
        match (name.as_str(), arguments.as_slice()) {
            ("age", [_]) | ("unix_timestamp", []) => return Err(Refusal::Clock(name)),
            ("date", [operand]) if !self.is_mysql() => self.check_date_cast(operand)?,
            ("timestamp", [operand, ..]) => self.check_date_cast(operand)?,
            ("nullif", _) => self.operators(&["="])?,
            // These look for a cast from their argument's type.
            _ if name.contains("json") => self.check_user_cast("json").and(self.check_user_cast("jsonb"))?,
            _ => {}
        }
        self.order(within_group)?;
        self.all(filter.as_deref())?;
        match over {
            Some(WindowType::WindowSpec(window)) => self.window(window),
            Some(WindowType::NamedWindow(_)) | None => Ok(()),
        }
    }

    /// Its name in lower case. `parse` has refused the names of users' functions.
    fn pure_function(&self, function: &Function) -> Walked<String> {
        let parts = parts(&function.name)?;
        let name = parts.iter().map(|part| part.value.as_str()).collect::<Vec<_>>().join(".");
        let is_plain = matches!(parts.as_slice(), [name] if name.quote_style.is_none());
        match builtins::function(self.schema.engine, &name).filter(|_| is_plain) {
            Some(builtins::Function::Pure) => Ok(name.to_ascii_lowercase()),
            Some(builtins::Function::Clock) => Err(Refusal::Clock(name)),
            Some(builtins::Function::Volatile) => Err(Refusal::Volatile(name)),
            None => Err(Refusal::Function(name)),
        }
    }

    fn arguments<'e>(&mut self, list: &'e FunctionArgumentList) -> Walked<Vec<&'e Expr>> {
        let FunctionArgumentList { duplicate_treatment: _, args, clauses } = list;
        let mut arguments = Vec::new();
        for argument in args {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => arguments.push(expr),
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard | FunctionArgExpr::QualifiedWildcard(_)) => {}
                _ => return Err(FOREIGN),
            }
        }
        for (at, argument) in arguments.iter().enumerate() {
            if at == 1 { self.interval_or_expression(argument) } else { self.expression(argument) }?;
        }
        for clause in clauses {
            match clause {
                FunctionArgumentClause::OrderBy(keys) => self.order(keys)?,
                FunctionArgumentClause::Limit(count) => self.expression(count)?,
                _ => return Err(FOREIGN),
            }
        }
        Ok(arguments)
    }

    pub fn window(&mut self, window: &WindowSpec) -> Walked {
        let WindowSpec { window_name: _, partition_by, order_by, window_frame } = window;
        self.all(partition_by)?;
        self.order(order_by)?;
        let Some(WindowFrame { units: _, start_bound, end_bound }) = window_frame else { return Ok(()) };
        end_bound.iter().chain([start_bound]).try_for_each(|bound| match bound {
            WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset) => self.all(offset.as_deref()),
            WindowFrameBound::CurrentRow => Ok(()),
        })
    }

    pub fn cast(&mut self, operand: &Expr, data_type: &DataType) -> Walked {
        self.expression(operand)?;
        match self.type_of(data_type)? {
            Type::Key | Type::Other => Ok(()),
            Type::Date => self.check_date_cast(operand),
            Type::Clock => Err(Refusal::Clock("a cast to a time of day".into())),
        }
    }

    /// The kind of a built-in type, or of an array's elements.
    pub fn type_of(&self, mut data_type: &DataType) -> Walked<Type> {
        while let DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)) = data_type {
            data_type = element;
        }
        if matches!(data_type, DataType::Array(_)) {
            return Err(FOREIGN);
        }
        // Without what is in parentheses, such as a length.
        let text = data_type.to_string().to_ascii_lowercase();
        let name: String = text.split(['(', ')']).step_by(2).collect();
        let (kind, own_name) =
            builtins::type_of(self.schema.engine, &name).ok_or_else(|| Refusal::Cast(name.clone()))?;
        self.check_user_cast(own_name).map(|()| kind)
    }

    fn check_user_cast(&self, type_name: &str) -> Walked {
        // The name of an array's type is that of its elements after an underscore.
        let is_named = |name: &String| name.trim_start_matches('_') == type_name;
        if self.schema.user_casts.iter().any(is_named) { Err(Refusal::Cast(type_name.into())) } else { Ok(()) }
    }

    /// PostgreSQL reads the clock for a text such as `today`, which a row may hold. MySQL does for a time of day.
    fn check_date_cast(&self, operand: &Expr) -> Walked {
        let is_safe = match bare(operand) {
            Expr::Value(_) | Expr::TypedString(_) | Expr::AtTimeZone { timestamp: _, time_zone: _ } => true,
            Expr::Cast { kind: _, expr: _, data_type, format: _ } => self.type_of(data_type)? == Type::Date,
            Expr::BinaryOp { left: _, op: BinaryOperator::Plus | BinaryOperator::Minus, right: _ } => !self.is_mysql(),
            Expr::Function(function) => builtins::gives_date(self.schema.engine, &self.pure_function(function)?),
            _ => false,
        };
        if is_safe { Ok(()) } else { Err(Refusal::Clock("a cast to a date from a value of unknown type".into())) }
    }
}
