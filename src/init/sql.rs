//! Writes `setup.sql` and `undo.sql`. Either may run twice.

use std::collections::BTreeMap;

use fenceline_invalidator::{
    database::{Engine, postgres_literal},
    profile::{Catalog, catalog::Table, judge::write_risk::STRICT_VERSION},
};

use super::{
    capture::Captured,
    folder::Identities,
    names::{MARK, Name},
    publishing::TablePlan,
    role::Role,
    script::{dollar_quote, ignoring_error, only_if, with_lock_timeout},
};

/// What setup.sql is made from.
pub struct Setup<'a> {
    pub catalog: &'a Catalog,
    pub name: &'a Name,
    /// The URL's user, as a `GRANT` names it.
    pub user: &'a str,
    pub role: Option<&'a Role>,
    pub heartbeat: &'a Table,
    pub captured: &'a [Captured<'a>],
    pub publishing: &'a [TablePlan<'a>],
    /// The tables that were tracked, and are no longer captured.
    pub released: &'a [&'a Table],
    /// The id's statements, if a table is tracked.
    pub id: &'a str,
    pub makes_guard: bool,
    pub identities: &'a Identities,
}

impl Setup<'_> {
    pub fn text(&self) -> String {
        let (engine, beat) = (self.catalog.engine, self.heartbeat.quoted(self.catalog.engine));
        let head = "-- Written by `fenceline init`. The heartbeat is one row that is written every second, and shows how far the changes have come.\n";
        let tables = self.captured.iter().map(|captured| captured.table).chain([self.heartbeat]);
        let role = self.role.map(|role| role.setup_sql(tables)).unwrap_or_default();
        if engine == Engine::MySql {
            return format!(
                "{head}CREATE TABLE IF NOT EXISTS {beat} (id integer PRIMARY KEY, at datetime(6) NOT NULL) ENGINE = InnoDB COMMENT = '{MARK}';\n{role}{}",
                self.id
            );
        }
        let quoted_name = engine.quote(&self.name.0);
        let writers = Vec::from_iter([self.user.to_owned()].into_iter().chain(self.role.map(Role::quoted))).join(", ");
        let mut sql = head.to_owned();
        sql += &ignoring_error(
            &format!("CREATE SCHEMA {quoted_name};\n  COMMENT ON SCHEMA {quoted_name} IS '{MARK}';"),
            "duplicate_schema",
        );
        sql += &format!(
            "CREATE TABLE IF NOT EXISTS {beat} (id integer PRIMARY KEY, at timestamptz NOT NULL);\n\
             -- Anyone's pg_dump reads it.\nGRANT USAGE ON SCHEMA {quoted_name} TO PUBLIC;\nGRANT SELECT ON {beat} TO PUBLIC;\n\
             {role}GRANT INSERT, UPDATE ON {beat} TO {writers};\n\n\
             -- The tables that the connector reads. It makes its replication slot itself.\n"
        );
        let create = format!(
            "CREATE PUBLICATION {quoted_name} WITH (publish_via_partition_root = true);\n  COMMENT ON PUBLICATION {quoted_name} IS '{MARK}';"
        );
        sql += &ignoring_error(&create, "duplicate_object");
        if self.catalog.version >= STRICT_VERSION {
            sql += &format!("ALTER PUBLICATION {quoted_name} SET (publish_generated_columns = stored);\n");
        }
        sql += &membership(&quoted_name, self.heartbeat, true);
        sql + self.id + &self.guard(&quoted_name) + &self.tables(&quoted_name) + &self.releases(&quoted_name)
    }

    fn releases(&self, quoted_name: &str) -> String {
        let release = |table: &&Table| {
            let quoted = table.quoted(Engine::Postgres);
            let restored = self.identities.get(&quoted).map(|was| restore(&quoted, was)).unwrap_or_default();
            format!("\n{}", with_lock_timeout(&(membership(quoted_name, table, false) + &restored)))
        };
        self.released.iter().map(release).collect()
    }

    fn guard(&self, quoted_name: &str) -> String {
        if !self.makes_guard {
            return String::new();
        }
        let widened: Vec<_> =
            self.identities.keys().map(|table| format!("to_regclass({})", postgres_literal(table))).collect();
        let code =
            include_str!("guard.sql").replace("{publication}", &self.name.0).replace("{widened}", &widened.join(", "));
        format!(
            "\n-- The guard. PostgreSQL refuses the updates of a published table whose replica identity is missing, or holds a generated column\n\
             -- that is not published. When a change of schema would lead to that, this steps back within the same statement.\n\
             CREATE OR REPLACE FUNCTION {quoted_name}.guard() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER\n\
             SET search_path = pg_catalog, pg_temp SET jit = off AS {};\n\
             -- The schema's owner could have made one of that name, and must not be able to change this one.\n\
             ALTER FUNCTION {quoted_name}.guard() OWNER TO CURRENT_USER;\n{}ALTER EVENT TRIGGER {quoted_name} ENABLE ALWAYS;\n",
            dollar_quote(&code),
            ignoring_error(
                &format!(
                    "CREATE EVENT TRIGGER {quoted_name} ON ddl_command_end EXECUTE FUNCTION {quoted_name}.guard();"
                ),
                "duplicate_object"
            ),
        )
    }

    /// A table and its partitions share a transaction, so that none is published unless it has its identity. A
    /// transaction that is done takes no lock again, so that a retry on a busy database gets further.
    fn tables(&self, quoted_name: &str) -> String {
        let mut by_root = BTreeMap::<_, [String; 2]>::new();
        for TablePlan { table, is_published, identity } in self.publishing {
            let root = self.catalog.ancestry(table).last().unwrap_or(table).full_name();
            let [identities, memberships] = by_root.entry(root).or_default();
            if identity.as_deref() == Some("FULL") {
                *identities += "-- A rule needs old values that are not logged yet. The log grows by the old row of each update and delete.\n";
            }
            identities.extend(identity.iter().map(|new| set_identity(table, new)));
            *memberships += &membership(quoted_name, table, *is_published);
        }
        by_root.values().map(|statements| format!("\n{}", with_lock_timeout(&statements.concat()))).collect()
    }
}

/// `identity` is `FULL` or `DEFAULT`.
fn set_identity(table: &Table, identity: &str) -> String {
    let (table, code) = (table.quoted(Engine::Postgres), if identity == "FULL" { 'f' } else { 'd' });
    let differs =
        format!("(SELECT relreplident FROM pg_class WHERE oid = {}::regclass) <> '{code}'", postgres_literal(&table));
    only_if(&differs, &format!("ALTER TABLE {table} REPLICA IDENTITY {identity};"))
}

/// `publication` is a plain name in quotes.
fn membership(publication: &str, table: &Table, is_published: bool) -> String {
    let (table, (verb, not)) =
        (table.quoted(Engine::Postgres), if is_published { ("ADD", "NOT ") } else { ("DROP", "") });
    let differs = format!(
        "{not}EXISTS (SELECT FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid WHERE pubname = '{}' AND prrelid = {}::regclass)",
        publication.trim_matches('"'),
        postgres_literal(&table)
    );
    only_if(&differs, &format!("ALTER PUBLICATION {publication} {verb} TABLE ONLY {table};"))
}

/// What undo.sql is made from.
pub struct Undo<'a> {
    pub engine: Engine,
    pub name: &'a Name,
    pub database: &'a str,
    pub role: Option<&'a Role>,
    pub heartbeat: &'a Table,
    pub identities: &'a Identities,
}

impl Undo<'_> {
    pub fn text(&self) -> String {
        let head = "-- Written by `fenceline init`. Delete the connector first. `fenceline init ... --undo --apply` does both.\n";
        let [beat, id] = [self.heartbeat, &self.heartbeat.id_table()].map(|table| table.quoted(self.engine));
        let table = format!("DROP TABLE IF EXISTS {beat}, {id};\n");
        let role = self.role.map(|role| role.drop_sql(self.database)).unwrap_or_default();
        if self.engine == Engine::MySql {
            return format!("{head}{role}{table}");
        }
        let Name(name) = self.name;
        // A connector that still runs must not come back. Only a member of its role may end its session.
        let shut_out = self.role.map(Role::quoted).map(|role| {
            let statements = format!("ALTER ROLE {role} NOLOGIN;\n  IF NOT pg_has_role('{}', 'usage') THEN GRANT {role} TO CURRENT_USER; END IF;", role.trim_matches('"'));
            with_lock_timeout(&ignoring_error(&statements, "undefined_object"))
        });
        let slot = format!("FROM pg_replication_slots WHERE slot_name = '{name}' AND database = current_database();");
        let restored: String =
            self.identities.iter().map(|(table, was)| with_lock_timeout(&restore(table, was))).collect();
        format!(
            "{head}{}SELECT pg_terminate_backend(active_pid), pg_sleep(0.5) {}\nSELECT pg_drop_replication_slot(slot_name) {slot}\n{}{restored}{}",
            shut_out.unwrap_or_default(),
            slot.replace(';', " AND active;"),
            with_lock_timeout(&format!(
                "DROP EVENT TRIGGER IF EXISTS \"{name}\";\nDROP FUNCTION IF EXISTS \"{name}\".guard();\nDROP PUBLICATION IF EXISTS \"{name}\";\n"
            )),
            with_lock_timeout(&format!("{table}DROP SCHEMA IF EXISTS \"{name}\";\n{role}")),
        )
    }
}

/// Restores a table's replica identity, unless another publication now holds the table and it would be left with none.
fn restore(table: &str, was: &str) -> String {
    let id = format!("to_regclass({})", postgres_literal(table));
    let is_safe = match was {
        "NOTHING" => "false".to_owned(),
        "DEFAULT" => format!("EXISTS (SELECT FROM pg_index WHERE indrelid = {id} AND indisprimary AND indimmediate)"),
        _ => "true".to_owned(),
    };
    let is_published = format!(
        "EXISTS (SELECT FROM pg_publication, pg_get_publication_tables(pubname::text) t WHERE t.relid IN (SELECT {id} UNION SELECT pg_partition_ancestors({id})))"
    );
    let alter = format!("ALTER TABLE IF EXISTS {table} REPLICA IDENTITY {was};");
    ignoring_error(&format!("IF {is_safe} OR NOT {is_published} THEN\n    {alter}\n  END IF;"), "undefined_object")
}
