//! Whether the writes of a rule's tables reach its topic at all.

use fenceline_config::Rule;
use fenceline_schemas::coverage::WriteKind;

use super::{Findings, Pipeline, Status, cascades, tables::Family, write_risk};
use crate::{
    database::Engine,
    profile::{
        Catalog,
        catalog::{Publication, Table, TableKind},
        transforms::DroppedDeletes,
    },
    rules::{CascadeParent, PlannedRule, plan::SourcePlan},
};

const WRITES: [(WriteKind, &str, &str); 3] =
    [(WriteKind::Insert, "insert", "c"), (WriteKind::Update, "update", "u"), (WriteKind::Delete, "delete", "d")];

/// How a rule's records reach Kafka.
#[derive(Default)]
pub struct Delivery {
    /// The tables whose names the records carry. With no catalog this is one table, with only its name.
    pub tables: Vec<Table>,
    pub topics: Vec<String>,
    /// An unknown transform may alter the records.
    pub is_altered: bool,
    /// For a tracked table: the tables whose changes stand in for its unlogged ones.
    pub cascade_parents: Vec<CascadeParent>,
    /// If truncates do not arrive: why, and the cure.
    lacks_truncates: Option<(String, String)>,
}

/// Judges whether each kind of write to the rule's tables is captured.
pub fn judge(
    findings: &mut Findings,
    plan: &SourcePlan,
    planned: &PlannedRule,
    family: Option<&Family<'_>>,
    pipeline: Option<&Pipeline<'_>>,
) -> Delivery {
    let (rule, mut delivery) = (&planned.rule, Delivery::default());
    if let Some(pipeline) = pipeline {
        judge_operations(findings, rule, pipeline, &mut delivery);
    }
    match family {
        Some(family) => {
            judge_existence(findings, planned, family, pipeline);
            for table in &family.members {
                let announced = judge_table(findings, rule, family.catalog, table, pipeline, &mut delivery);
                if !delivery.tables.iter().any(|known| known.name == announced.name && known.schema == announced.schema)
                {
                    pipeline
                        .inspect(|pipeline| judge_route(findings, planned, announced, pipeline, true, &mut delivery));
                    delivery.tables.push(announced.clone());
                }
                let parents = cascades::judge(findings, plan, planned, (family.catalog, table), pipeline);
                delivery.cascade_parents.extend(parents);
            }
        }
        None => {
            let (schema, name) = rule.table.rsplit_once('.').unwrap_or_default();
            let table = Table { schema: schema.to_owned(), name: name.to_owned(), ..Table::default() };
            if let Some(pipeline) = pipeline {
                // With a router, the rule's table may be a logical name, which no list would hold.
                let exists = !rule.table.contains('*') && !pipeline.may_route() && has_catalog(pipeline);
                judge_route(findings, planned, &table, pipeline, exists, &mut delivery);
            }
            delivery.tables.push(table);
        }
    }
    if let Some((detail, fix)) = delivery.lacks_truncates.take() {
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
    delivery
}

fn has_catalog(pipeline: &Pipeline<'_>) -> bool {
    pipeline.connector.is_of(&["postgres", "mysql", "mariadb"])
}

fn judge_operations(findings: &mut Findings, rule: &Rule, pipeline: &Pipeline<'_>, delivery: &mut Delivery) {
    let connector = pipeline.connector;
    let skipped = format!("skipped.operations={}", connector.get("skipped.operations").unwrap_or("t (the default)"));
    if WRITES.iter().any(|(write, _, code)| rule.on.contains(write) && connector.skips(code)) {
        findings.fail("skipped", &skipped, "set skipped.operations=none").blind();
    }
    let is_before = |version| connector.version.is_some_and(|running| running < version);
    let lack = |detail: &str, fix: &str| Some((detail.to_owned(), fix.to_owned()));
    delivery.lacks_truncates = match connector.is_of(&["postgres"]) {
        _ if !has_catalog(pipeline) => None,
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

fn judge_existence(
    findings: &mut Findings,
    planned: &PlannedRule,
    family: &Family<'_>,
    pipeline: Option<&Pipeline<'_>>,
) {
    let (rule, catalog) = (&planned.rule, family.catalog);
    if !family.relatives.is_empty() {
        return;
    } else if planned.is_tracked() {
        let fix = "run `fenceline init --queries --apply` again, or take it off [source.tracked]";
        return findings.warn("table", format!("{} does not exist, or may not be seen", rule.table), fix).unverified();
    }
    // MySQL hides a table from a user with no right to it, and only with PROCESS does it show in another way.
    let may_be_hidden =
        catalog.engine == Engine::MySql && catalog.tables.values().all(|table| table.identity.is_none());
    let fix = match may_be_hidden {
        true => format!("mend the rule's `table`, or GRANT SELECT ON {} to the user of `database_url`", rule.table),
        false => "mend the rule's `table`".to_owned(),
    };
    let finding = findings.fail("table", format!("{} does not exist", rule.table), fix);
    let may_be_routed_here = || {
        let unknown =
            |pipeline: &Pipeline<'_>| catalog.tables.values().any(|table| pipeline.route(table).unknown.is_some());
        pipeline.is_none_or(unknown)
    };
    if may_be_hidden || may_be_routed_here() { finding.unverified() } else { finding.blind() }
}

/// Judges whether the log holds the table's changes. Returns the table whose name they carry.
fn judge_table<'a>(
    findings: &mut Findings,
    rule: &Rule,
    catalog: &'a Catalog,
    table: &'a Table,
    pipeline: Option<&Pipeline<'_>>,
    delivery: &mut Delivery,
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
    if catalog.binlog_leaves_out(&table.schema) {
        let detail = format!("the binlog leaves out the database {}", table.schema);
        findings.fail("capture", detail, "mend the server's binlog-do-db or binlog-ignore-db").blind();
    }
    let Some((publication_name, publication)) = publication(findings, catalog, pipeline) else { return table };
    if matches!(table.kind, TableKind::View | TableKind::Unlogged) {
        return table;
    }
    let published = catalog.publishing(table, publication);
    let announced = published.last().copied().filter(|_| publication.via_root).unwrap_or(table);
    let publication_name = catalog.engine.spell(publication_name);
    if published.is_empty() {
        let fix = match write_risk::of(table, table.replica_identity.as_deref(), publication) {
            _ if publication.is_guarded => "run `fenceline init --apply` again".to_owned(),
            _ if publication.all_tables => format!("take it off the EXCEPT list of {publication_name}"),
            Some(risk) => format!("{}, or its updates would fail; then publish it", risk.cure(table)),
            None => format!("ALTER PUBLICATION {publication_name} ADD TABLE {spelt};"),
        };
        findings.fail("capture", format!("{name} is not published"), fix).blind();
    } else if !publication.holds_whole(announced)
        && publication.tables.get(&announced.full_name()).is_some_and(|published| published.has_row_filter)
    {
        let spelt = announced.spelt(catalog.engine);
        let fix = format!(
            "ALTER PUBLICATION {publication_name} DROP TABLE {spelt}; ALTER PUBLICATION {publication_name} ADD TABLE {spelt};"
        );
        findings
            .fail("capture", format!("{publication_name} has a row filter on {}", announced.full_name()), fix)
            .blind();
    }
    let lacks = |write: &str| !publication.writes.iter().any(|sent| sent == write);
    let fix = format!("ALTER PUBLICATION {publication_name} SET (publish = 'insert, update, delete, truncate');");
    if WRITES.iter().any(|(write, name, _)| rule.on.contains(write) && lacks(name)) {
        findings.fail("capture", format!("{publication_name} leaves out some kinds of write"), fix).blind();
    } else if lacks("truncate") {
        delivery.lacks_truncates.get_or_insert((format!("{publication_name} leaves out truncates"), fix));
    }
    announced
}

/// The connector's publication with its name. Adds a finding if it does not exist.
pub fn publication<'a: 'b, 'b>(
    findings: &mut Findings,
    catalog: &'a Catalog,
    pipeline: Option<&'b Pipeline<'_>>,
) -> Option<(&'b str, &'a Publication)> {
    let name = pipeline.filter(|_| catalog.engine == Engine::Postgres)?.connector.publication()?;
    let publication = catalog.publications.get(name);
    if publication.is_none() {
        let fix = "let the connector make it, or mend its publication.name";
        findings.fail("capture", format!("the publication {name} does not exist"), fix).unverified();
    }
    publication.map(|publication| (name, publication))
}

/// Judges the table's way through the connector. `exists` says that a table of exactly this name is known to exist.
fn judge_route(
    findings: &mut Findings,
    planned: &PlannedRule,
    table: &Table,
    pipeline: &Pipeline<'_>,
    exists: bool,
    delivery: &mut Delivery,
) {
    let (name, route) = (table.full_name(), pipeline.route(table));
    if let Some(setting) = pipeline.excludes_table(table).filter(|_| exists) {
        let fix = format!("mend the connector's {setting}, so that it captures {name}");
        findings.fail("capture", format!("{setting} leaves out {name}"), fix).blind();
    }
    if let Some(transform) = route.dropped_by.as_ref().filter(|_| exists) {
        let fix = format!("give {transform} a predicate that spares {}", route.topic);
        findings.fail("transforms", format!("{transform} drops the records of {name}"), fix).blind();
    }
    // The heartbeat's headers name the connector's run, so a transform that touches them is a doubt for tags too.
    let beside_rows = route.beside_rows.as_ref().filter(|_| !planned.is_tracked() || pipeline.alters_heartbeat);
    if let Some((transform, why)) = route.unknown.as_ref().or(beside_rows) {
        let fix = format!(
            "keep {transform} from {name} with a TopicNameMatches predicate, or run a second connector without it"
        );
        findings.warn("transforms", format!("{transform} cannot be judged: {why}"), fix).unverified();
        delivery.is_altered = true;
    } else if exists && planned.reads(&route.topic) {
        delivery.topics.push(route.topic.clone());
    } else if exists {
        let fix = match table.parents.first() {
            Some(parent) => format!(
                "a partition's changes come under its own name: make the rule's `table` a pattern such as \"{parent}_*\", or publish via the root"
            ),
            None => format!(
                "set topic = {:?} in the rule, or with proof = \"order\" mend the connector's router",
                route.topic
            ),
        };
        let detail = format!("the changes of {name} go to {}, which the rule does not read", route.topic);
        findings.fail("topic", detail, fix).blind();
    }
    if let Some(DroppedDeletes { transform, is_certain }) =
        route.dropped_deletes.filter(|_| planned.rule.on.contains(&WriteKind::Delete))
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
    if let Some(transform) = route.unwrapped_by.filter(|_| has_catalog(pipeline)) {
        delivery.lacks_truncates =
            Some((format!("{transform} drops truncates"), format!("remove {transform} from transforms")));
    }
}

/// Judges whether the heartbeat is captured. These findings change no rule's state: without heartbeats there is no
/// watermark at all.
pub fn judge_heartbeat(findings: &mut Findings, catalog: &Catalog, name: &str, pipeline: Option<&Pipeline<'_>>) {
    let Some(table) = super::tables::named(catalog, name).next() else { return };
    if let Some(setting) = pipeline.and_then(|pipeline| pipeline.excludes_table(table)) {
        findings.add(
            Status::Fail,
            "capture",
            format!("{setting} leaves out {name}"),
            format!("mend the connector's {setting}, so that it captures {name}"),
        );
    }
    if let Some((publication, _)) =
        publication(findings, catalog, pipeline).filter(|(_, publication)| !publication.holds(table))
    {
        let fix = format!(
            "ALTER PUBLICATION {} ADD TABLE {};",
            catalog.engine.spell(publication),
            table.spelt(catalog.engine)
        );
        findings.fail("capture", format!("{name} is not published"), fix);
    }
}
