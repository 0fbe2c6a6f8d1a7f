//! What the readers of PostgreSQL's and MySQL's catalogs have in common.

use crate::{AccessError, database::Session, profile::Catalog};

/// Picks the tables to be read in full, from a catalog that has only their names, kinds and parents.
pub type TableFilter<'a> = &'a dyn Fn(&Catalog) -> std::collections::BTreeSet<String>;

/// The queries that read one kind of database's catalog.
pub trait CatalogReader: Send {
    /// Reads the catalog. `None` if a cheap query shows that it has not changed since the last call.
    fn read(&mut self, session: &mut Session, wanted: TableFilter<'_>) -> Result<Option<Catalog>, AccessError>;

    /// Notes that the session is new, and that the server may have restarted. The next `read` returns a catalog.
    fn reconnected(&mut self);
}
