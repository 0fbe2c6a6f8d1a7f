//! Decides how each table of PostgreSQL is published, so that no write which works now can fail afterwards.
//!
//! A new partition has the default replica identity, so a partitioned table is published only if it has a primary key.
//! Otherwise its partitions are published one by one. Whole old rows conflict with generated columns, so they are
//! requested only where no single change of schema or of version makes updates fail. Without them a rule's changes
//! widen.

use fenceline_invalidator::profile::{
    Catalog,
    catalog::{Publication, Table, TableKind},
    judge::write_risk::{self, STRICT_VERSION, WriteRisk},
};

use super::{capture::Captured, folder::Identities, names::Name};

const AS_SUPERUSER: &str = "run this command as a superuser, so that it can add a guard against that";
const EXPOSED: &str = "from PostgreSQL 18 on, a new generated column would then make its updates fail";

/// What setup.sql does with one table.
pub struct TablePlan<'a> {
    pub table: &'a Table,
    pub is_published: bool,
    /// What follows `REPLICA IDENTITY`, if that must change.
    pub identity: Option<String>,
}

impl TablePlan<'_> {
    /// Whether the log will hold the column's old values.
    pub fn logs(&self, column: &String) -> bool {
        match self.identity.as_deref() {
            Some("FULL") => true,
            Some(_) => self.table.primary_key.contains(column),
            None => self.table.replica_identity.as_ref().is_none_or(|logged| logged.contains(column)),
        }
    }
}

/// The plan for all captured tables.
#[derive(Default)]
pub struct PublicationPlan<'a> {
    pub tables: Vec<TablePlan<'a>>,
    pub obstacles: Vec<String>,
    pub notes: Vec<String>,
}

pub struct PublicationPlanner<'a> {
    pub catalog: &'a Catalog,
    pub name: &'a Name,
    /// The event trigger of guard.sql exists, or will be created.
    pub is_guarded: bool,
    /// The replica identities that earlier runs changed.
    pub changed: &'a Identities,
}

impl PublicationPlanner<'_> {
    pub fn decide<'t>(&self, captured: &[Captured<'t>]) -> PublicationPlan<'t> {
        let mut decided = PublicationPlan::default();
        for captured in captured {
            let (table, name) = (captured.table, captured.table.full_name());
            let is_published = table.kind != TableKind::Partitioned || self.has_safe_key(table);
            let identity = if is_published { self.identity(captured, &mut decided.notes) } else { Ok(None) };
            if !is_published {
                decided.notes.push(format!(
                    "{name} has no primary key that a new partition could use, so only today's partitions are published; run this again after you add one"
                ));
            }
            match identity {
                Ok(identity) => decided.tables.push(TablePlan { table, is_published, identity }),
                Err(obstacle) => decided.obstacles.push(obstacle),
            }
        }
        decided
    }

    fn others<'s>(&'s self, table: &'s Table) -> impl Iterator<Item = (&'s String, &'s Publication)> {
        write_risk::publications_of(self.catalog, table).filter(|(name, _)| **name != self.name.0)
    }

    /// The risk to the table's writes in our own publication, with this replica identity.
    fn risk<'t>(&self, table: &'t Table, identity: Option<&[String]>) -> Option<WriteRisk<'t>> {
        write_risk::of(
            table,
            identity,
            &Publication { sends_generated: self.catalog.version >= STRICT_VERSION, ..Publication::default() },
        )
    }

    fn has_safe_key(&self, table: &Table) -> bool {
        table.usable_key().is_some_and(|key| self.risk(table, Some(key)).is_none())
    }

    /// Why `init` must not ask for whole old rows, and the cure. Like the guard, it counts any other publication
    /// against a generated column, since that publication may come to hold the table.
    fn against_whole_rows(&self, table: &Table) -> Option<(String, &'static str)> {
        let others = self.catalog.publications.iter().filter(|(name, _)| **name != self.name.0);
        let mut risks = others.filter_map(|(_, other)| write_risk::of(table, None, other));
        match self.risk(table, None).or_else(|| risks.next()) {
            Some(risk) => Some((
                format!("its updates could fail, as it then {}", risk.cause()),
                "make the rule's key from the primary key",
            )),
            None => {
                (self.catalog.version >= STRICT_VERSION && !self.is_guarded).then(|| (EXPOSED.to_owned(), AS_SUPERUSER))
            }
        }
    }

    /// The replica identity to give the table, `None` to leave it, or an obstacle.
    fn identity(&self, captured: &Captured<'_>, notes: &mut Vec<String>) -> Result<Option<String>, String> {
        let (table, name) = (captured.table, captured.table.full_name());
        let now = table.replica_identity.as_deref();
        let Some((against, cure)) = self.against_whole_rows(table) else {
            let has_enough = |logged: &[String]| {
                // With no guard, only whole old rows keep updates working if a migration drops the primary key.
                !captured.says_whole_rows
                    && (self.is_guarded || !captured.is_tracked)
                    && captured.keyed.iter().all(|name| logged.iter().any(|column| column == name))
            };
            return Ok(match now {
                None => None,
                Some(logged) if !logged.is_empty() && has_enough(logged) && self.risk(table, now).is_none() => None,
                Some([]) if self.has_safe_key(table) && has_enough(&table.primary_key) => Some("DEFAULT".to_owned()),
                Some(_) => Some("FULL".to_owned()),
            });
        };
        let is_ours = self.changed.contains_key(&table.quoted(self.catalog.engine));
        let risk = self.risk(table, now);
        // If another publication has the same risk, the updates would fail without ours too.
        let is_shared = self.others(table).any(|(_, other)| write_risk::of(table, now, other) == risk);
        let (logged, identity) = match now {
            None if !is_ours
                && (is_shared || (risk.is_none() && (self.is_guarded || self.catalog.version < STRICT_VERSION))) =>
            {
                return Ok(None);
            }
            Some(logged @ [_, ..]) if risk.is_none() => (logged, None),
            None | Some([]) if (is_ours || now.is_some()) && self.has_safe_key(table) => {
                (&table.primary_key[..], Some("DEFAULT".to_owned()))
            }
            _ => {
                let cause = risk.map_or_else(
                    || format!("logs whole old rows, and {EXPOSED}"),
                    |risk| format!("{}, so its updates could fail", risk.cause()),
                );
                let or = if cure == AS_SUPERUSER { format!("; or {cure}") } else { String::new() };
                return Err(format!(
                    "{name} cannot be published: it {cause}; {}{or}",
                    risk.unwrap_or(WriteRisk::NoIdentity).cure(table)
                ));
            }
        };
        let lacking = captured.keyed.iter().find(|name| !logged.iter().any(|column| column == *name));
        let has_list =
            |(_, other): &(&String, &Publication)| write_risk::of(table, None, other) == Some(WriteRisk::ColumnList);
        if let Some((other, _)) = self.others(table).find(has_list).filter(|_| lacking.is_some()) {
            return Err(format!(
                "a rule needs the whole old rows of {name}, and with those the column list of the publication {other} would \
                 make every update fail; remove that list, or make the rule's key from the primary key alone"
            ));
        } else if captured.says_whole_rows {
            return Err(format!(
                "a rule of {name} says old_row = \"full\", but {against}; {cure}, or remove that line from the rule"
            ));
        }
        notes.extend(lacking.map(|column| {
            format!("each change of {name} will invalidate all keys made from `{column}`. Whole old rows would avoid that, but {against}; {cure}")
        }));
        Ok(identity)
    }
}
