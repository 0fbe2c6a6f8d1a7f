//! The part of a draft that `--queries` adds: the list of tracked tables, and what the user is told of it.

use std::io::Write;

use anyhow::{Result, ensure};
use fenceline_config::Tracked;
use fenceline_invalidator::{database::Engine, profile::Catalog};

use super::{
    installation::{CONFIG, Installation},
    publishing::PublicationPlanner,
    selection,
    tracking::{self, Choice},
};
use crate::cli::Init;

/// A note names at most this many tables.
const MAX_NAMED: usize = 5;

/// Chooses the tables, and prints those that are left out.
pub fn choose(
    installation: &mut Installation,
    args: &Init,
    catalog: &Catalog,
    out: &mut impl Write,
) -> Result<Vec<Tracked>> {
    let selection = selection::select(catalog, args, &installation.usual_schema(), &installation.heartbeat)?;
    let is_guarded = installation.is_guarded(catalog);
    let Installation { session, name, folder, .. } = installation;
    let planner = PublicationPlanner { catalog, name, is_guarded, changed: folder.identities() };
    let Choice { tracked, left_out } = tracking::choose(session, &planner, &selection)?;
    for (table, reason) in &left_out {
        writeln!(out, "left   {} is not tracked: {reason}", table.escape_debug())?;
    }
    ensure!(
        !tracked.is_empty(),
        "there is no table to track; run the application's migrations first, or mend --database, --table, --exclude or what is named above"
    );
    Ok(tracked)
}

/// What to say of the tables that the configuration lists. `chosen` are those that `--queries` would track.
pub fn notes(installation: &Installation, catalog: &Catalog, listed: &[Tracked], chosen: &[Tracked]) -> Vec<String> {
    let lacking = |all: &[Tracked], others: &[Tracked]| {
        let lacking = all.iter().filter(|one| !others.iter().any(|other| other.table == one.table));
        let names: Vec<_> = lacking.map(|tracked| tracked.table.as_str()).collect();
        let more =
            if names.len() > MAX_NAMED { format!(" and {} more", names.len() - MAX_NAMED) } else { String::new() };
        (!names.is_empty()).then(|| names[..names.len().min(MAX_NAMED)].join(", ") + &more)
    };
    let columns: usize = listed.iter().map(|tracked| tracked.columns.len()).sum();
    let count = format!(
        "{} tables are tracked, with {columns} tag columns; a table that a later migration adds is not cached until you run this again",
        listed.len()
    );
    let unlisted = lacking(chosen, listed).map(|names| {
        format!("the [source.tracked] of your {CONFIG} lacks {names}; copy lines from {CONFIG}.new, or remove the section to get a new one")
    });
    let unguarded = (catalog.engine == Engine::Postgres && !installation.is_guarded(catalog)).then(|| {
        "without a superuser there is no guard, so updates fail if a migration drops the primary key of a table that does not \
         log whole old rows; run this as a superuser to add it"
            .to_owned()
    });
    [Some(count), unlisted, unguarded].into_iter().flatten().collect()
}

/// Fails if the configuration tracks a table that `--exclude` leaves out.
pub fn require_within(installation: &Installation, args: &Init, catalog: &Catalog, listed: &[Tracked]) -> Result<()> {
    let excluded = selection::select(catalog, args, &installation.usual_schema(), &installation.heartbeat)?.excluded;
    let wrong = listed.iter().find(|tracked| excluded.contains(&tracked.table));
    wrong.map_or(Ok(()), |Tracked { table, .. }| {
        anyhow::bail!("your {CONFIG} tracks {table}, which --exclude leaves out; take it off [source.tracked]")
    })
}
