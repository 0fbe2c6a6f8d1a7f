//! `FROM` and `WHERE`: which table each name means, and which of its rows matter.

use fenceline_schemas::coverage::{Relation, Tracking};
use sqlparser::ast::{
    Expr, Ident, Join, JoinConstraint, JoinOperator, TableAlias, TableFactor, TableIndexDirective, TableWithJoins,
};

use super::{
    facts::Scope,
    walker::{FOREIGN, Item, Walked, Walker, parts, require},
};
use crate::{
    pins::{Keeps, Tree},
    plan::{MAX_TAGS, Reference},
    refusal::Refusal,
};

/// A part of a `FROM` clause, and the names that it brings into scope.
type Rows<'a> = (Tree, Scope<'a>);

impl<'a> Walker<'a> {
    /// Pins the tables of one `SELECT`. Nothing passes into it from outside.
    pub fn rows(&mut self, from: &[TableWithJoins], condition: Option<&Expr>) -> Walked {
        let mut rows = (Tree::References(0..0), Scope::default());
        // A comma binds less tightly than any join.
        for tables in from {
            let right = self.joined(tables)?;
            rows = self.join(rows, right, Keeps::Neither, &JoinConstraint::None)?;
        }
        self.all(condition)?;
        let (tree, scope) = rows;
        let facts = condition.map_or(Vec::new(), |condition| self.facts(condition, &scope));
        let references = &mut self.references;
        tree.pin(&mut facts.iter().collect(), &mut self.fuel, &mut |at, pin| references[at].pin = Some(pin));
        Ok(())
    }

    fn joined(&mut self, TableWithJoins { relation, joins }: &TableWithJoins) -> Walked<Rows<'a>> {
        let mut rows = self.factor(relation)?;
        for Join { relation, global, join_operator } in joins {
            let (keeps, constraint) = match join_operator {
                JoinOperator::Join(constraint)
                | JoinOperator::Inner(constraint)
                | JoinOperator::CrossJoin(constraint)
                | JoinOperator::StraightJoin(constraint) => (Keeps::Neither, constraint),
                JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => (Keeps::Left, constraint),
                JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => (Keeps::Right, constraint),
                // MySQL takes FULL for an alias.
                JoinOperator::FullOuter(constraint) if !self.is_mysql() => (Keeps::Both, constraint),
                _ => return Err(FOREIGN),
            };
            require(!global)?;
            // In `a JOIN b RIGHT JOIN c ON p`, `sqlparser` joins b and c first, and MySQL a and b.
            let may_regroup = !matches!(join_operator, JoinOperator::CrossJoin(_))
                && matches!(relation, TableFactor::NestedJoin { table_with_joins: _, alias: None });
            if matches!(constraint, JoinConstraint::None) && (may_regroup || keeps != Keeps::Neither) {
                return Err(Refusal::Unsupported("a JOIN with no condition before another join"));
            }
            let right = self.factor(relation)?;
            rows = self.join(rows, right, keeps, constraint)?;
        }
        Ok(rows)
    }

    fn join(&mut self, left: Rows<'a>, right: Rows<'a>, keeps: Keeps, on: &JoinConstraint) -> Walked<Rows<'a>> {
        let ((left, mut scope), (right, right_scope)) = (left, right);
        scope.items.extend(right_scope.items);
        scope.merges_columns |= right_scope.merges_columns;
        let facts = match on {
            JoinConstraint::On(condition) => {
                self.expression(condition)?;
                self.facts(condition, &scope)
            }
            JoinConstraint::Using(_) | JoinConstraint::Natural => {
                self.operators(&["="])?;
                scope.merges_columns = true;
                Vec::new()
            }
            JoinConstraint::None => Vec::new(),
            JoinConstraint::UsingAlias(..) => return Err(FOREIGN),
        };
        Ok((Tree::Join(left.into(), right.into(), keeps, facts), scope))
    }

    fn factor(&mut self, factor: &TableFactor) -> Walked<Rows<'a>> {
        let unknown_columns = |name: &str| Item { name: name.into(), schema: None, table: None };
        let (tree, item, alias) = match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version: None,
                with_ordinality: _,
                partitions: _,
                json_path: None,
                sample: None,
                index_directives,
                inheritance: _,
            } => {
                if args.is_some() {
                    return Err(Refusal::Unsupported("a function in FROM"));
                }
                require(with_hints.is_empty())?;
                require(index_directives.iter().all(|hint| matches!(hint, TableIndexDirective::MySql(_))))?;
                let item = self.named(&parts(name)?)?;
                (Tree::References(item.table.map_or(0..0, |(at, _)| at..at + 1)), item, alias)
            }
            TableFactor::Derived { lateral: _, subquery, alias, sample: None } => {
                self.query(subquery)?;
                (Tree::References(0..0), unknown_columns(""), alias)
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let (tree, scope) = self.deeper(|walker| walker.joined(table_with_joins))?;
                if alias.is_none() {
                    return Ok((tree, scope));
                }
                // The alias hides the names within.
                (tree, unknown_columns(""), alias)
            }
            _ => return Err(FOREIGN),
        };
        let item = match alias {
            // A list of names renames the columns by their places.
            Some(TableAlias { explicit: _, name, columns, at: None }) => {
                Item { table: item.table.filter(|_| columns.is_empty()), ..unknown_columns(&name.value) }
            }
            Some(_) => return Err(FOREIGN),
            None => item,
        };
        // Each table needs a tag.
        if self.items.len() == MAX_TAGS {
            return Err(Refusal::TooLarge);
        }
        self.items.push(item.clone());
        Ok((tree, Scope { items: vec![item], merges_columns: false }))
    }

    fn named(&mut self, name: &[&Ident]) -> Walked<Item<'a>> {
        let (relation, last) = match name {
            [schema, table] => (self.relation(&schema.value, &table.value), table),
            [table] => {
                let (name, relation) = (&table.value, self.search(&table.value));
                let no_table = Item { name: name.clone(), schema: None, table: None };
                if self.is_mysql() && table.quote_style.is_none() && name.eq_ignore_ascii_case("dual") {
                    return Ok(no_table);
                }
                if let Some((cte, is_sure)) = self.ctes.iter().rfind(|(cte, _)| self.may_be_same(cte, name)) {
                    if !is_sure || cte != name {
                        return Err(Refusal::Unsupported("a name that may or may not mean a common table expression"));
                    }
                    // MariaDB does not see an outer WITH from everywhere, and then reads the table.
                    if let Some(hidden) = relation.filter(|_| self.is_mysql()) {
                        self.refer(hidden)?;
                    }
                    return Ok(no_table);
                }
                (relation, table)
            }
            _ => return Err(Refusal::Unsupported("a table's name with its catalog")),
        };
        let spelled = || name.iter().map(|part| part.value.as_str()).collect::<Vec<_>>().join(".");
        let item = self.refer(relation.ok_or_else(|| Refusal::UnknownTable(spelled()))?)?;
        Ok(Item { name: last.value.clone(), ..item })
    }

    fn relation(&self, schema: &str, name: &str) -> Option<&'a Relation> {
        let mut relations = self.schema.relations.iter();
        relations.find(|relation| self.is_same(&relation.name, name) && self.is_same(&relation.schema, schema))
    }

    /// The system's tables are not listed, so the search ends where one of them could have the name.
    fn search(&self, name: &str) -> Option<&'a Relation> {
        let may_hide = |schema: &str| match schema {
            _ if self.is_mysql() => false,
            "pg_catalog" => false,
            _ => name.starts_with("pg_") || schema.starts_with("pg_") || schema == "information_schema",
        };
        let path = self.session.search_path.iter().take_while(|schema| !may_hide(schema));
        path.into_iter().find_map(|schema| self.relation(schema, name))
    }

    fn refer(&mut self, relation: &'a Relation) -> Walked<Item<'a>> {
        let refusal = match &relation.tracking {
            Tracking::Tracked(table) => {
                self.references.push(Reference { relation, table, pin: None });
                let table = Some((self.references.len() - 1, table));
                return Ok(Item { name: relation.name.clone(), schema: Some(&relation.schema), table });
            }
            Tracking::Untracked => Refusal::UntrackedTable,
            Tracking::Unverified => Refusal::UnverifiedTable,
            Tracking::View => Refusal::View,
            Tracking::RowSecurity => Refusal::RowSecurity,
            Tracking::VolatileColumn => Refusal::VolatileColumn,
        };
        Err(refusal(format!("{}.{}", relation.schema, relation.name)))
    }
}
