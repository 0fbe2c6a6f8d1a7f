//! Queries and their clauses.

use sqlparser::ast::{
    Cte, Distinct, Fetch, GroupByExpr, GroupByWithModifier, LimitClause, NamedWindowDefinition, NamedWindowExpr,
    Offset, OrderBy, OrderByExpr, OrderByKind, OrderByOptions, OrderBySort, Query, Select, SelectFlavor, SelectItem,
    SelectItemQualifiedWildcardKind, SetExpr, SetOperator, SetQuantifier, Values, WildcardAdditionalOptions, With,
};

use super::walker::{FOREIGN, Walked, Walker, require};
use crate::{plan::MAX_TAGS, refusal::Refusal};

impl Walker<'_> {
    pub fn query(&mut self, query: &Query) -> Walked {
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        if !locks.is_empty() {
            return Err(Refusal::LockingRead);
        }
        require(for_clause.is_none() && settings.is_none() && format_clause.is_none() && pipe_operators.is_empty())?;
        let outer_ctes = self.ctes.len();
        with.iter().try_for_each(|with| self.with(with))?;
        self.body(body)?;
        match order_by {
            Some(OrderBy { kind: OrderByKind::Expressions(keys), interpolate: None }) => self.order(keys)?,
            Some(_) => return Err(FOREIGN),
            None => {}
        }
        match limit_clause {
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) => {
                require(limit_by.is_empty())?;
                self.all(limit.iter().chain(offset.iter().map(|Offset { value, rows: _ }| value)))?;
            }
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => self.all([offset, limit])?,
            None => {}
        }
        if let Some(Fetch { with_ties: _, percent: _, quantity }) = fetch {
            self.all(quantity)?;
        }
        self.ctes.truncate(outer_ctes);
        Ok(())
    }

    /// An expression sees those before it. With `RECURSIVE` it sees itself, and except in MySQL also those after it.
    fn with(&mut self, With { with_token: _, recursive, cte_tables }: &With) -> Walked {
        let first = self.ctes.len();
        if first + cte_tables.len() > MAX_TAGS {
            return Err(Refusal::TooLarge);
        }
        if *recursive {
            let is_sure = !self.is_mysql();
            self.ctes.extend(cte_tables.iter().map(|cte| (cte.alias.name.value.clone(), is_sure)));
        }
        for (at, Cte { alias, query, from, materialized: _, closing_paren_token: _ }) in cte_tables.iter().enumerate() {
            require(from.is_none())?;
            if *recursive {
                self.ctes[first + at].1 = true;
                self.query(query)?;
            } else {
                self.query(query)?;
                self.ctes.push((alias.name.value.clone(), true));
            }
        }
        Ok(())
    }

    fn body(&mut self, body: &SetExpr) -> Walked {
        self.deeper(|walker| match body {
            SetExpr::Select(select) => walker.select(select),
            SetExpr::Query(query) => walker.query(query),
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                require(matches!(op, SetOperator::Union | SetOperator::Except | SetOperator::Intersect))?;
                require(matches!(set_quantifier, SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None))?;
                walker.body(left)?;
                walker.body(right)
            }
            SetExpr::Values(Values { explicit_row: _, value_keyword: _, rows }) => {
                walker.all(rows.iter().flat_map(|row| &row.content))
            }
            SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_) => Err(Refusal::NotARead),
            SetExpr::Table(_) => Err(FOREIGN),
        })
    }

    fn select(&mut self, select: &Select) -> Walked {
        let Select {
            select_token: _,
            optimizer_hints,
            distinct,
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection,
            exclude: None,
            into: None,
            from,
            lateral_views,
            prewhere: None,
            selection,
            connect_by,
            group_by: GroupByExpr::Expressions(groups, group_modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: SelectFlavor::Standard,
        } = select
        else {
            return Err(FOREIGN);
        };
        require(optimizer_hints.is_empty() && lateral_views.is_empty() && connect_by.is_empty())?;
        require(cluster_by.is_empty() && distribute_by.is_empty() && sort_by.is_empty())?;
        require(group_modifiers.iter().all(|modifier| matches!(modifier, GroupByWithModifier::Rollup)))?;
        self.rows(from, selection.as_ref())?;
        match distinct {
            Some(Distinct::On(keys)) => self.all(keys)?,
            Some(Distinct::All | Distinct::Distinct) | None => {}
        }
        projection.iter().try_for_each(|item| self.select_item(item))?;
        self.all(groups.iter().chain(having))?;
        named_window.iter().try_for_each(|NamedWindowDefinition(_, window)| match window {
            NamedWindowExpr::WindowSpec(window) => self.window(window),
            NamedWindowExpr::NamedWindow(_) => Ok(()),
        })
    }

    fn select_item(&mut self, item: &SelectItem) -> Walked {
        match item {
            SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, alias: _ } => self.expression(expr),
            SelectItem::Wildcard(options)
            | SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(_), options) => {
                require(matches!(
                    options,
                    WildcardAdditionalOptions {
                        wildcard_token: _,
                        opt_ilike: None,
                        opt_exclude: None,
                        opt_except: None,
                        opt_replace: None,
                        opt_rename: None,
                        opt_alias: None,
                    }
                ))
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::Expr(_), _)
            | SelectItem::ExprWithAliases { expr: _, aliases: _ } => Err(FOREIGN),
        }
    }

    pub fn order(&mut self, keys: &[OrderByExpr]) -> Walked {
        keys.iter().try_for_each(|OrderByExpr { expr, options: OrderByOptions { sort, nulls_first: _ }, with_fill }| {
            require(with_fill.is_none() && matches!(sort, None | Some(OrderBySort::Asc | OrderBySort::Desc)))?;
            self.expression(expr)
        })
    }
}
