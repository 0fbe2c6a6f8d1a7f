//! Rules against the tables as the database describes them.

use fenceline_schemas::config::{ColumnType, Freshness, Rule, Target, Write};

use super::{Report, connector::Connector};
use crate::{decode::TableName, plan::SourcePlan};

pub const TIME_AS_VERSION: &str = "remove `version`: times tie and run backwards, and leases alone are enough";

#[derive(Debug, Default)]
pub struct Table {
    /// With its schema.
    pub name: String,
    /// Each with its SQL type in lower case.
    pub columns: Vec<(String, String)>,
    pub primary_key: Vec<String>,
    /// The statement that makes the log carry whole old rows, unless it does already.
    pub for_full_old_row: Option<String>,
    /// The statement that gets its changes to the connector, unless they do already.
    pub for_capture: Option<String>,
    /// Tables whose changes alter this one without reaching the log.
    pub silent_parents: Vec<String>,
}

pub struct Database {
    pub is_mysql: bool,
    pub tables: Vec<Table>,
    /// How far its clock is ahead of ours, at the least.
    pub ahead_ms: i64,
}

impl Table {
    fn type_of(&self, column: &str) -> Option<&str> {
        self.columns.iter().find(|(name, _)| name == column).map(|(_, kind)| kind.as_str())
    }
}

impl Database {
    pub fn tables_of<'a>(&'a self, rule: &'a Rule) -> impl Iterator<Item = &'a Table> {
        self.tables.iter().filter(|table| TableName::parse(&table.name).may_match(&rule.table))
    }

    pub fn check(
        &self,
        report: &mut Report,
        plan: &SourcePlan,
        freshness: &Freshness,
        connector: Option<&Connector>,
        schemaless: bool,
    ) {
        let in_step = self.ahead_ms <= freshness.max_clock_skew.as_millis() as i64
            && -self.ahead_ms < freshness.warn_lag.as_millis() as i64;
        let detail = format!("the database's clock is {} ms ahead of this one", self.ahead_ms);
        report.require(in_step, "clock", detail, "synchronise the clocks with NTP, or raise max_clock_skew");
        let heartbeat = &plan.source.heartbeat_table;
        let time = if self.is_mysql { "datetime(6)" } else { "timestamptz" };
        match self.tables.iter().find(|table| table.name == *heartbeat).map(|table| &table.for_capture) {
            None => report.fail(
                "heartbeat",
                format!("{heartbeat} does not exist"),
                format!("CREATE TABLE {heartbeat} (id integer PRIMARY KEY, at {time} NOT NULL);"),
            ),
            Some(Some(fix)) => report.fail("capture", format!("{heartbeat} is not published"), fix),
            Some(None) => {}
        }
        for rule in plan.rules() {
            if self.tables_of(rule).next().is_none() {
                report.fail("table", format!("{} does not exist", rule.table), "mend the rule's `table`");
            }
            for table in self.tables_of(rule) {
                check_columns(report, rule, table);
                check_old_row(report, rule, table);
                check_cascades(report, plan, rule, table);
                self.check_types(report, rule, table, connector, schemaless);
            }
        }
    }

    fn check_types(
        &self,
        report: &mut Report,
        rule: &Rule,
        table: &Table,
        connector: Option<&Connector>,
        schemaless: bool,
    ) {
        let setting = |key, default| connector.map_or(default, |connector| connector.get(key, default));
        for (column, sql) in rule.template.columns().filter_map(|column| Some((column, table.type_of(column)?))) {
            let base = sql.split(['(', ' ']).next().unwrap_or(sql);
            let digits = sql.split(['(', ')']).nth(1);
            let precision = digits.and_then(|digits| digits.parse().ok()).unwrap_or(if self.is_mysql { 0 } else { 6 });
            let coarse = setting("time.precision.mode", "adaptive") == "connect";
            let unit = |fine: bool| if fine && !coarse { "us" } else { "ms" };
            let needed = match base {
                "real" | "float" | "double" | "interval" => {
                    report.warn(
                        "types",
                        format!("{}.{column} is {sql}, so every change widens", table.name),
                        "make the key from other columns",
                    );
                    continue;
                }
                "numeric" | "decimal"
                    if digits.is_some() && setting("decimal.handling.mode", "precise") == "precise" =>
                {
                    format!("decimal({})", digits.unwrap_or_default())
                }
                "bytea" | "binary" | "varbinary" | "blob" if setting("binary.handling.mode", "bytes") != "hex" => {
                    "bytes".to_owned()
                }
                "date" => "date".to_owned(),
                "time" if !sql.contains("with time zone") => format!("time_{}", unit(self.is_mysql || precision > 3)),
                "timestamp" if self.is_mysql || sql.contains("with time zone") => "timestamptz".to_owned(),
                "timestamp" | "datetime" => format!("timestamp_{}", unit(precision > 3)),
                _ => continue,
            };
            let declared = rule.types.iter().find(|(name, _)| name == column).map(|&(_, kind)| kind);
            if schemaless && declared != needed.parse().ok() {
                let detail = format!("{}.{column} is {sql}, and without a schema its keys would be wrong", table.name);
                report.fail("types", detail, format!("add {column} = \"{needed}\" to the rule's types"));
            }
        }
    }
}

fn check_columns(report: &mut Report, rule: &Rule, table: &Table) {
    let named =
        rule.template.columns().chain(rule.version.as_deref()).chain(rule.unchanging.iter().map(String::as_str));
    let missing: Vec<_> = named.filter(|column| table.type_of(column).is_none()).collect();
    let names: Vec<_> = table.columns.iter().map(|(name, _)| name.as_str()).collect();
    match missing.as_slice() {
        [] => report.pass("columns", format!("{} has the columns of {}", table.name, rule.template)),
        _ => report.fail(
            "columns",
            format!("{} has no {}", table.name, missing.join(", ")),
            format!("its columns are {}", names.join(", ")),
        ),
    }
    if let Some(fix) = &table.for_capture {
        report.fail("capture", format!("{} is not published", table.name), fix);
    }
}

fn check_old_row(report: &mut Report, rule: &Rule, table: &Table) {
    let name = &table.name;
    let beside_key = rule.template.columns().find(|column| !table.primary_key.iter().any(|key| key == column));
    match (rule.full_old_row, &table.for_full_old_row, beside_key) {
        (true, Some(fix), _) => {
            report.fail("old_row", format!("the rule says \"full\", but {name} logs only its key"), fix)
        }
        (true, None, _) => report.pass("old_row", format!("{name} logs whole old rows")),
        (false, _, None) => {
            report.pass("old_row", format!("the primary key of {name} is enough for {}", rule.template))
        }
        (false, fix, Some(column)) => {
            let fix =
                format!("{}set old_row = \"full\"", fix.as_ref().map(|fix| format!("{fix} Then ")).unwrap_or_default());
            report.warn("old_row", format!("the old `{column}` of {name} is unknown, so its writes widen"), fix);
        }
    }
}

fn check_cascades(report: &mut Report, plan: &SourcePlan, rule: &Rule, table: &Table) {
    let start = rule.template.widest_prefix();
    for parent in &table.silent_parents {
        let covers = |other: &Rule| {
            let own = other.template.widest_prefix();
            other.target == Target::Prefix
                && other.on.contains(&Write::Delete)
                && TableName::parse(parent).may_match(&other.table)
                && start.starts_with(own)
        };
        let fix = format!(
            "add a [[rule]] with table = \"{parent}\", on = [\"delete\"] and a prefix that covers its children, such as \"{start}\""
        );
        let detail = format!("deletes in {parent} cascade to {} without reaching the binlog", table.name);
        report.require(plan.rules().any(|other| covers(other)), "cascade", detail, fix);
    }
}

pub fn check_versions(report: &mut Report, plan: &SourcePlan, database: Option<&Database>) {
    for (rule, column) in plan.rules().filter_map(|rule| Some((rule, rule.version.as_deref()?))) {
        let sql = database.and_then(|database| database.tables_of(rule).next()?.type_of(column)).unwrap_or_default();
        let declared = rule.types.iter().find(|(name, _)| name == column).map(|(_, kind)| kind);
        let lower = column.to_lowercase();
        if sql.starts_with("time")
            || sql.starts_with("date")
            || matches!(declared, Some(ColumnType::Timestamp(_) | ColumnType::Date))
        {
            report.fail("version", format!("the version of {} is a time", rule.table), TIME_AS_VERSION);
        } else if ["_at", "_on", "_unix", "time", "stamp", "updated", "modified"].iter().any(|end| lower.ends_with(end))
        {
            report.warn(
                "version",
                format!("the version of {}, `{column}`, looks like a time", rule.table),
                TIME_AS_VERSION,
            );
        } else if !sql.is_empty() && !["int", "numeric", "decimal"].iter().any(|kind| sql.contains(kind)) {
            report.warn(
                "version",
                format!("the version of {} is {sql}, and is ignored", rule.table),
                "name an integer column, or remove `version`",
            );
        }
    }
}
