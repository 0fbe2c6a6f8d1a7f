//! `fenceline init`: from a bare database to a proved cache, through a connector of Fenceline's own.
//!
//! It first writes files and looks for obstacles, and changes a server only if there is none. `fenceline.toml` decides:
//! the SQL and the connector are made to fit its rules, also after the user has edited it.

mod apply;
mod capture;
mod connector;
mod database_id;
mod draft;
mod first_watermark;
mod folder;
mod installation;
mod log_cost;
mod manifests;
mod names;
mod obstacles;
mod publishing;
mod queries;
mod retry;
mod role;
mod rules;
mod script;
mod selection;
mod slot;
mod sql;
mod survey;
mod tracked_section;
mod tracking;
mod transport;
mod undo;
mod worker;

use std::{io::stdout, process::ExitCode};

use anyhow::Result;

use crate::cli::Init;

pub fn run(args: &Init) -> Result<ExitCode> {
    let has_passed = match args.undo {
        true => undo::undo(args, &mut stdout()).map(|()| true),
        false => apply::init(args, &mut stdout()),
    };
    Ok(ExitCode::from(u8::from(!has_passed?)))
}
