//! A database's `Schema`, read with no connector and no Kafka.

use fenceline_config::Tracked;
use fenceline_schemas::coverage::Schema;

use super::database::read_whole_catalog;
use crate::{AccessError, database::Session, profile::judge::schema_if_captured};

/// The schema that a coverage would carry if these tables were tracked, and all their changes arrived. It has no id.
pub fn read_schema(session: &mut Session, tracked: &[Tracked]) -> Result<Schema, AccessError> {
    Ok(schema_if_captured(&read_whole_catalog(session, true)?, &session.url.database, tracked))
}
