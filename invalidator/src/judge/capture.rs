//! Whether the writes of a rule's tables reach its topic at all.

use fenceline_config::Rule;
use fenceline_schemas::coverage::{Target, Write};

use super::{Findings, Pipe, Status, harm, tables::Family};
use crate::{
    decode::TableName,
    profile::{
        Catalog,
        catalog::{Engine, Publication, Table, TableKind},
    },
    rules::{Planned, plan::SourcePlan},
};

const WRITES: [(Write, &str, &str); 3] =
    [(Write::Insert, "insert", "c"), (Write::Update, "update", "u"), (Write::Delete, "delete", "d")];

#[derive(Default)]
pub struct Arrival {
    /// The tables whose names the records come under. With no catalog, it has only a name.
    pub tables: Vec<Table>,
    pub topics: Vec<String>,
    /// A transform that we do not know has a hand in them.
    pub is_altered: bool,
    /// The setting that mends it, if truncates do not arrive.
    lacks_truncates: Option<(String, String)>,
}

pub fn judge(
    findings: &mut Findings,
    plan: &SourcePlan,
    planned: &Planned,
    family: Option<&Family<'_>>,
    pipe: Option<&Pipe<'_>>,
) -> Arrival {
    let (rule, mut arrival) = (&planned.rule, Arrival::default());
    if let Some(pipe) = pipe {
        judge_operations(findings, rule, pipe, &mut arrival);
    }
    match family {
        Some(family) => {
            judge_existence(findings, planned, family, pipe);
            for table in &family.members {
                let announced = judge_table(findings, rule, family.catalog, table, pipe, &mut arrival);
                if !arrival.tables.iter().any(|known| known.name == announced.name && known.schema == announced.schema)
                {
                    pipe.inspect(|pipe| judge_passage(findings, planned, announced, pipe, true, &mut arrival));
                    arrival.tables.push(announced.clone());
                }
                judge_cascades(findings, plan, rule, table, pipe);
            }
        }
        None => {
            let (schema, name) = rule.table.rsplit_once('.').unwrap_or_default();
            let table = Table { schema: schema.to_owned(), name: name.to_owned(), ..Table::default() };
            if let Some(pipe) = pipe {
                // With a router, the rule's table may be a logical name, which no list would hold.
                let is_real = !rule.table.contains('*') && !pipe.may_route() && has_catalog(pipe);
                judge_passage(findings, planned, &table, pipe, is_real, &mut arrival);
            }
            arrival.tables.push(table);
        }
    }
    if let Some((detail, fix)) = arrival.lacks_truncates.take() {
        // A truncate gives the table new storage, which the catalog shows.
        match family.map(|family| family.members.iter().all(|table| table.identity.is_some())) {
            Some(true) => {
                findings.pass("truncates", format!("{detail}, but the catalog shows those of {}", rule.table))
            }
            Some(false) => {
                let fix = format!("{fix}, or GRANT PROCESS ON *.* TO the user of `database_url`");
                findings.fail("truncates", detail, fix).unverified();
            }
            None => findings.fail("truncates", detail, format!("{fix}, or set `database_url`")).unverified(),
        }
    }
    arrival
}

fn has_catalog(pipe: &Pipe<'_>) -> bool {
    pipe.connector.is_of(&["postgres", "mysql", "mariadb"])
}

fn judge_operations(findings: &mut Findings, rule: &Rule, pipe: &Pipe<'_>, arrival: &mut Arrival) {
    let connector = pipe.connector;
    let skipped = format!("skipped.operations={}", connector.get("skipped.operations").unwrap_or("t (the default)"));
    if WRITES.iter().any(|(write, _, code)| rule.on.contains(write) && connector.skips(code)) {
        findings.fail("skipped", &skipped, "set skipped.operations=none").blind();
    }
    let is_before = |version| connector.version.is_some_and(|own| own < version);
    let lack = |detail: &str, fix: &str| Some((detail.to_owned(), fix.to_owned()));
    arrival.lacks_truncates = match connector.is_of(&["postgres"]) {
        _ if !has_catalog(pipe) => None,
        true if connector.publication().is_none() => {
            lack("only pgoutput reports truncates", "set plugin.name=pgoutput")
        }
        true if is_before((2, 0)) && connector.choice("truncate.handling.mode", "skip") != "include" => {
            lack("Debezium 1.x skips truncates", "set truncate.handling.mode=include")
        }
        false if is_before((2, 1)) => lack("Debezium before 2.1 reports no truncates of MySQL", "upgrade it"),
        _ if connector.skips("t") => lack(&format!("{skipped} drops truncates"), "set skipped.operations=none"),
        _ => None,
    };
}

fn judge_existence(findings: &mut Findings, planned: &Planned, family: &Family<'_>, pipe: Option<&Pipe<'_>>) {
    let (rule, catalog) = (&planned.rule, family.catalog);
    if !family.relatives.is_empty() {
        return;
    }
    // MySQL hides a table from a user with no right to it, and only with PROCESS does it show in another way.
    let may_be_hidden =
        catalog.engine == Engine::MySql && catalog.tables.values().all(|table| table.identity.is_none());
    let fix = match may_be_hidden {
        true => format!("mend the rule's `table`, or GRANT SELECT ON {} to the user of `database_url`", rule.table),
        false => "mend the rule's `table`".to_owned(),
    };
    let finding = findings.fail("table", format!("{} does not exist", rule.table), fix);
    let is_routed_in_the_dark = || {
        let unknown = |pipe: &Pipe<'_>| catalog.tables.values().any(|table| pipe.passage(table).unknown.is_some());
        pipe.is_none_or(unknown)
    };
    if may_be_hidden || is_routed_in_the_dark() { finding.unverified() } else { finding.blind() }
}

/// Returns the table whose name its changes come under.
fn judge_table<'a>(
    findings: &mut Findings,
    rule: &Rule,
    catalog: &'a Catalog,
    table: &'a Table,
    pipe: Option<&Pipe<'_>>,
    arrival: &mut Arrival,
) -> &'a Table {
    let (name, spelt) = (table.full_name(), table.spelt(catalog.engine));
    match table.kind {
        TableKind::View => {
            let detail = format!("{name} is a view or a foreign table, and has no changes in the log");
            findings.fail("capture", detail, "write rules for the tables that its rows come from").blind();
        }
        TableKind::Unlogged => {
            findings.fail("capture", format!("{name} is unlogged"), format!("ALTER TABLE {spelt} SET LOGGED;")).blind();
        }
        TableKind::Hidden => {
            let fix = format!("GRANT SELECT ON {spelt} TO the user of `database_url`");
            findings.warn("database", format!("the columns of {name} may not be read"), fix).unverified();
        }
        _ if table.identity.is_none() => {
            let detail = format!("InnoDB's id of {name} cannot be read, so a swap or a dropped partition goes unseen");
            let fix = "GRANT PROCESS ON *.* TO the user of `database_url`, and keep the table in InnoDB";
            findings.warn("database", detail, fix).unverified();
        }
        _ => {}
    }
    if let Some(doubt) = &table.doubt {
        let detail = format!("{name} {doubt}, so the log may lack some of its changes");
        findings.warn("capture", detail, "keep its rows in an ordinary table").unverified();
    }
    let in_list = |setting| {
        catalog
            .setting(setting)
            .filter(|list| !list.is_empty())
            .map(|list| list.split(',').any(|own| own == table.schema))
    };
    if in_list("binlog_do_db").map_or(in_list("binlog_ignore_db") == Some(true), |is_listed| !is_listed) {
        let detail = format!("the binlog leaves out the database {}", table.schema);
        findings.fail("capture", detail, "mend the server's binlog-do-db or binlog-ignore-db").blind();
    }
    let Some((publication_name, publication)) = publication(findings, catalog, pipe) else { return table };
    if matches!(table.kind, TableKind::View | TableKind::Unlogged) {
        return table;
    }
    let published = catalog.publishing(table, publication);
    let announced = published.last().copied().filter(|_| publication.via_root).unwrap_or(table);
    let publication_name = catalog.engine.spell(publication_name);
    if published.is_empty() {
        let fix = match harm::of(table, table.replica_identity.as_deref(), publication) {
            _ if publication.is_guarded => "run `fenceline init --apply` again".to_owned(),
            _ if publication.all_tables => format!("take it off the EXCEPT list of {publication_name}"),
            Some(harm) => format!("{}, or its updates would fail; then publish it", harm.cure(table)),
            None => format!("ALTER PUBLICATION {publication_name} ADD TABLE {spelt};"),
        };
        findings.fail("capture", format!("{name} is not published"), fix).blind();
    } else if !publication.holds_whole(announced)
        && publication.tables.get(&announced.full_name()).is_some_and(|own| own.has_row_filter)
    {
        let spelt = announced.spelt(catalog.engine);
        let fix = format!(
            "ALTER PUBLICATION {publication_name} DROP TABLE {spelt}; ALTER PUBLICATION {publication_name} ADD TABLE {spelt};"
        );
        findings
            .fail("capture", format!("{publication_name} has a row filter on {}", announced.full_name()), fix)
            .blind();
    }
    let lacks = |write: &str| !publication.writes.iter().any(|own| own == write);
    let fix = format!("ALTER PUBLICATION {publication_name} SET (publish = 'insert, update, delete, truncate');");
    if WRITES.iter().any(|(write, name, _)| rule.on.contains(write) && lacks(name)) {
        findings.fail("capture", format!("{publication_name} leaves out some kinds of write"), fix).blind();
    } else if lacks("truncate") {
        arrival.lacks_truncates.get_or_insert((format!("{publication_name} leaves out truncates"), fix));
    }
    announced
}

pub fn publication<'a: 'b, 'b>(
    findings: &mut Findings,
    catalog: &'a Catalog,
    pipe: Option<&'b Pipe<'_>>,
) -> Option<(&'b str, &'a Publication)> {
    let name = pipe.filter(|_| catalog.engine == Engine::Postgres)?.connector.publication()?;
    let publication = catalog.publications.get(name);
    if publication.is_none() {
        let fix = "let the connector make it, or mend its publication.name";
        findings.fail("capture", format!("the publication {name} does not exist"), fix).unverified();
    }
    publication.map(|publication| (name, publication))
}

/// `is_real` if a table of just this name is known to exist.
fn judge_passage(
    findings: &mut Findings,
    planned: &Planned,
    table: &Table,
    pipe: &Pipe<'_>,
    is_real: bool,
    arrival: &mut Arrival,
) {
    let (name, passage) = (table.full_name(), pipe.passage(table));
    if let Some(setting) = pipe.excludes_table(table).filter(|_| is_real) {
        let fix = format!("mend the connector's {setting}, so that it captures {name}");
        findings.fail("capture", format!("{setting} leaves out {name}"), fix).blind();
    }
    if let Some(transform) = passage.dropped_by.as_ref().filter(|_| is_real) {
        let fix = format!("give {transform} a predicate that spares {}", passage.topic);
        findings.fail("transforms", format!("{transform} drops the records of {name}"), fix).blind();
    }
    if let Some((transform, why)) = &passage.unknown {
        let fix = format!(
            "keep {transform} from {name} with a TopicNameMatches predicate, or run a second connector without it"
        );
        findings.warn("transforms", format!("{transform} cannot be judged: {why}"), fix).unverified();
        arrival.is_altered = true;
    } else if is_real && planned.reads(&passage.topic) {
        arrival.topics.push(passage.topic.clone());
    } else if is_real {
        let fix = match table.parents.first() {
            Some(parent) => format!(
                "a partition's changes come under its own name: make the rule's `table` a pattern such as \"{parent}_*\", or publish via the root"
            ),
            None => format!(
                "set topic = {:?} in the rule, or with proof = \"order\" mend the connector's router",
                passage.topic
            ),
        };
        let detail = format!("the changes of {name} go to {}, which the rule does not read", passage.topic);
        findings.fail("topic", detail, fix).blind();
    }
    if let Some((transform, is_certain)) =
        passage.deletes_dropped_by.filter(|_| planned.rule.on.contains(&Write::Delete))
    {
        let fix = format!(
            "set transforms.{transform}.delete.tombstone.handling.mode=rewrite (before Debezium 2.5, delete.handling.mode=rewrite)"
        );
        match is_certain {
            true => findings.fail("deletes", format!("{transform} drops deletes"), fix).blind(),
            false => {
                findings.warn("deletes", format!("{transform} drops deletes before Debezium 3.2"), fix).unverified()
            }
        }
    }
    if let Some(transform) = passage.unwrapped_by.filter(|_| has_catalog(pipe)) {
        arrival.lacks_truncates =
            Some((format!("{transform} drops truncates"), format!("remove {transform} from transforms")));
    }
}

fn judge_cascades(findings: &mut Findings, plan: &SourcePlan, rule: &Rule, table: &Table, pipe: Option<&Pipe<'_>>) {
    let start = rule.template.widest_prefix();
    // With other keys for its records, Debezium sends a change of the primary key as an update.
    let has_own_keys = pipe.is_some_and(|pipe| pipe.connector.get("message.key.columns").is_some());
    let by_update = table.updates_cascade_from.iter().chain(table.cascades_from.iter().filter(|_| has_own_keys));
    let by_delete = table.cascades_from.iter().map(|parent| (parent, Write::Delete, "delete"));
    for (parent, write, word) in by_delete.chain(by_update.map(|parent| (parent, Write::Update, "update"))) {
        let covers = |other: &Rule| {
            other.target == Target::Prefix
                && other.on.contains(&write)
                && TableName::parse(parent).may_match(&other.table)
                && start.starts_with(other.template.widest_prefix())
        };
        let fix = format!(
            "add a [[rule]] with table = \"{parent}\", on = [\"{word}\"] and a prefix that covers its children, such as \"{start}\""
        );
        let detail = format!("{word}s in {parent} cascade to {} without reaching the binlog", table.full_name());
        let is_covered = plan.rules.iter().any(|other| covers(&other.rule));
        findings.require(is_covered, "cascade", detail, fix).into_iter().for_each(super::Finding::blind);
    }
}

/// No rule is the worse for these: without heartbeats there is no watermark at all.
pub fn judge_heartbeat(findings: &mut Findings, catalog: &Catalog, name: &str, pipe: Option<&Pipe<'_>>) {
    let Some(table) = super::tables::named(catalog, name).next() else { return };
    if let Some(setting) = pipe.and_then(|pipe| pipe.excludes_table(table)) {
        findings.add(
            Status::Fail,
            "capture",
            format!("{setting} leaves out {name}"),
            format!("mend the connector's {setting}, so that it captures {name}"),
        );
    }
    if let Some((publication, _)) = publication(findings, catalog, pipe).filter(|(_, own)| !own.holds(table)) {
        let fix = format!(
            "ALTER PUBLICATION {} ADD TABLE {};",
            catalog.engine.spell(publication),
            table.spelt(catalog.engine)
        );
        findings.fail("capture", format!("{name} is not published"), fix);
    }
}
