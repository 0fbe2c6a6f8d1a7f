//! How the columns of a rule arrive: in what form, whether whole, and with which old values.

use std::mem::discriminant;

use fenceline_config::{ColumnType, Rule};
use fenceline_schemas::{
    coverage::Spelling,
    template::{Function, Part},
};

use super::{Findings, Pipeline, capture::Delivery, tables::Family, types, write_risk};
use crate::{
    profile::{
        Connector,
        catalog::{Column, Table, TableKind},
    },
    rules::{Coding, ColumnForm, Decoding, Doubt, OldRow},
};

/// The cure for a rule whose `version` is a time.
pub const TIME_AS_VERSION: &str = "remove `version`: times tie and run backwards, and leases alone are enough";
const MASKED: &str = "is masked by the connector";

struct ColumnJudge<'a> {
    findings: &'a mut Findings,
    rule: &'a Rule,
    family: Option<&'a Family<'a>>,
    pipeline: Option<&'a Pipeline<'a>>,
}

/// Judges the rule's columns, and returns how to decode them.
pub fn judge(
    findings: &mut Findings,
    rule: &Rule,
    family: Option<&Family<'_>>,
    pipeline: Option<&Pipeline<'_>>,
    delivery: &Delivery,
) -> Decoding {
    let is_described = |family: &&Family<'_>| {
        !family.members.is_empty() && family.members.iter().all(|table| table.kind != TableKind::Hidden)
    };
    let mut judge = ColumnJudge { findings, rule, family: family.filter(is_described), pipeline };
    let mut names: Vec<_> = rule.template.columns().chain(rule.version.as_deref()).collect();
    names.sort_unstable();
    names.dedup();
    let columns = names.iter().filter_map(|name| {
        let forms: Vec<_> = delivery.tables.iter().filter_map(|table| judge.form(table, name)).collect();
        forms.into_iter().reduce(merge)
    });
    let columns = columns.collect();
    for table in &delivery.tables {
        judge.check_presence(table);
        judge.check_hidden_changes(table);
    }
    let old_row = judge.old_row(delivery);
    judge.check_version(delivery.tables.first(), &old_row);
    Decoding {
        columns,
        is_unsure: delivery.is_altered || pipeline.is_none_or(|pipeline| pipeline.has_custom_code().is_some()),
        old_row,
        tables: judge.family.map(|_| delivery.tables.iter().map(Table::full_name).collect()),
        tags: None,
    }
}

/// Combines the forms that one column has in two of the rule's tables.
fn merge(a: ColumnForm, b: ColumnForm) -> ColumnForm {
    let is_plain = |form: &ColumnForm| matches!(form.kind, ColumnType::Plain | ColumnType::Integer);
    let kind =
        if a.kind == b.kind { Some(a.kind) } else { (is_plain(&a) && is_plain(&b)).then_some(ColumnType::Plain) };
    match kind.filter(|_| (a.coding, &a.doubt) == (b.coding, &b.doubt)) {
        Some(kind) => {
            let spelling = if a.spelling == b.spelling { a.spelling } else { Spelling::Unknown };
            ColumnForm { kind, nullable: a.nullable || b.nullable, spelling, ..a }
        }
        None => ColumnForm {
            kind: ColumnType::Plain,
            doubt: Doubt::All("differs among the rule's tables"),
            spelling: Spelling::Text,
            ..a
        },
    }
}

impl ColumnJudge<'_> {
    /// The column's form by its type alone, with no masks and no `types` of the rule.
    fn natural_form(&self, family: &Family<'_>, column: &Column) -> ColumnForm {
        types::form_of(
            family.catalog.engine,
            column,
            self.pipeline.map_or(&Connector::default(), |pipeline| pipeline.connector),
        )
    }

    fn is_published(&self, table: &Table, column: &str) -> bool {
        let publication = || self.family?.catalog.publications.get(self.pipeline?.connector.publication()?);
        let listed = publication().and_then(|publication| publication.tables.get(&table.full_name())?.columns.as_ref());
        listed.is_none_or(|listed| listed.iter().any(|name| name == column))
    }

    fn form(&mut self, table: &Table, name: &str) -> Option<ColumnForm> {
        let (place, mask) =
            (format!("{}.{name}", table.full_name()), self.pipeline.and_then(|pipeline| pipeline.mask(table, name)));
        let Some((family, column)) = self.family.zip(table.column(name)) else {
            let (kind, coding) = (self.rule.declared_type(name).unwrap_or(ColumnType::Plain), Coding::default());
            return mask.map(|_| ColumnForm {
                name: name.to_owned(),
                kind,
                coding,
                doubt: Doubt::All(MASKED),
                nullable: true,
                spelling: Spelling::Text,
            });
        };
        let mut form = self.natural_form(family, column);
        match mask {
            _ if !self.is_published(table, name) => form.doubt = Doubt::All("is not in the publication's column list"),
            Some((_, Some(length)))
                if matches!(form.kind, ColumnType::Plain | ColumnType::Bytes) && form.doubt == Doubt::None =>
            {
                form.doubt = Doubt::CutAt(length);
            }
            Some(_) if matches!(form.kind, ColumnType::Plain | ColumnType::Bytes | ColumnType::Uuid) => {
                form.doubt = Doubt::All(MASKED);
            }
            _ => {}
        }
        self.apply_declared(&place, column, &mut form);
        form.spelling = types::spelling_of(column, &form, self.rule.declared_type(name));
        if self.rule.template.columns().any(|column| column == name) {
            self.advise(table, &place, column, &form);
        }
        Some(form)
    }

    /// Applies the type that the rule declares for the column, and warns if the catalog contradicts it.
    fn apply_declared(&mut self, place: &str, column: &Column, form: &mut ColumnForm) {
        use ColumnType::{Boolean, Bytes, Decimal, Integer, Plain, Unsigned, Uuid};
        let Some(declared) = self.rule.declared_type(&column.name) else { return };
        match (form.kind, declared) {
            // The catalog knows a unit or a scale better than the rule does, and the other pairs print alike.
            (actual, _) if discriminant(&actual) == discriminant(&declared) => {}
            (Integer | Unsigned | Boolean | Uuid, Plain)
            | (Unsigned | Plain, Integer)
            | (Decimal { scale: 0 }, Integer | Unsigned) => {}
            (Bytes | Plain, Uuid) | (Integer, Boolean) => form.kind = declared,
            _ => {
                let detail = format!("{place} is {}, and the rule's `types` says otherwise", column.kind);
                self.findings
                    .warn("types", detail, format!("remove `{}` from the rule's types", column.name))
                    .unverified();
                form.kind = declared;
            }
        }
        if form.doubt == Doubt::MayBeUuid {
            form.doubt = Doubt::None;
        }
    }

    /// Warns if the column makes changes widen, or keeps keys from being covered.
    fn advise(&mut self, table: &Table, place: &str, column: &Column, form: &ColumnForm) {
        let is_in_key = table.primary_key.contains(&column.name);
        if let Doubt::All(why) = form.doubt {
            let fix = "make the key from other columns, or mend that setting";
            self.findings.warn("types", format!("{place} {why}, so every change widens"), fix);
        } else if let Some(setting) =
            self.pipeline.and_then(|pipeline| pipeline.excludes_column(table, &column.name)).filter(|_| !is_in_key)
        {
            let detail = format!("{setting} leaves out {place}, so every change widens");
            self.findings.warn("columns", detail, format!("mend the connector's {setting}"));
        } else if column.kind == "numeric"
            && column.scale.is_none()
            && form.kind != ColumnType::Plain
            && self.rule.declared_type(&column.name) != Some(ColumnType::Integer)
        {
            let detail = format!(
                "{place} has no fixed scale, and arrives without trailing zeros, so its changes widen a little"
            );
            let fix = format!(
                "set decimal.handling.mode=string, or for whole numbers add {} = \"integer\" to the rule's types",
                column.name
            );
            self.findings.warn("types", detail, fix);
        }
        let is_listed = matches!(column.kind.as_str(), "enum" | "set");
        if column.ignores_case && !is_listed && is_spelt_as_stored(self.rule.template.parts(), &column.name) {
            let detail = format!("{place} ignores case, so only keys in lower-case ASCII are kept past max_lag");
            let fix = format!("write {{lower({{{}}})}}, and lower it in the application too", column.name);
            self.findings.warn("collation", detail, fix);
        } else if form.spelling == Spelling::Unknown {
            let detail = format!("a value of {place} has several spellings, so its keys are not kept past max_lag");
            self.findings.warn("types", detail, "make the key from other columns");
        }
    }

    fn check_presence(&mut self, table: &Table) {
        let (rule, name) = (self.rule, table.full_name());
        if self.family.is_none() {
            return;
        }
        let named =
            rule.template.columns().chain(rule.version.as_deref()).chain(rule.unchanging.iter().map(String::as_str));
        let missing: Vec<_> = named.filter(|column| table.column(column).is_none()).collect();
        if missing.is_empty() {
            return self.findings.pass("columns", format!("{name} has the columns of {}", rule.template));
        }
        let names: Vec<_> = table.columns.iter().map(|column| column.name.as_str()).collect();
        let fix = format!("its columns are {}", names.join(", "));
        self.findings.fail("columns", format!("{name} has no {}", missing.join(", ")), fix).unverified();
    }

    /// Debezium compares the old row with the new only after it has dropped, masked and converted their columns.
    fn check_hidden_changes(&mut self, table: &Table) {
        const FIX: &str = "set skip.messages.without.change=false";
        let skips =
            |pipeline: &&Pipeline<'_>| pipeline.connector.choice("skip.messages.without.change", "false") == "true";
        let Some(pipeline) = self.pipeline.filter(skips) else { return };
        let Some(family) = self.family else {
            let detail =
                "skip.messages.without.change drops a change of a column that the connector leaves out or masks";
            return self.findings.warn("capture", detail, FIX).unverified();
        };
        let is_hidden = |column: &&Column| {
            pipeline.excludes_column(table, &column.name).is_some()
                || pipeline.mask(table, &column.name).is_some()
                || !self.is_published(table, &column.name)
                || types::is_lossy(column, &self.natural_form(family, column))
        };
        let compares = family.members.iter().any(|member| member.replica_identity.is_none());
        if let Some(column) = table.columns.iter().find(is_hidden).filter(|_| compares) {
            let detail =
                format!("skip.messages.without.change drops a change of {}.{} alone", table.full_name(), column.name);
            self.findings.fail("capture", detail, FIX).blind();
        }
    }

    /// Which old values the rule's tables log.
    fn old_row(&mut self, delivery: &Delivery) -> OldRow {
        let Some(family) = self.family else {
            let has_custom_keys =
                self.pipeline.is_some_and(|pipeline| pipeline.connector.get("message.key.columns").is_some());
            // The binlog has every old value.
            return if has_custom_keys && self.pipeline.is_some_and(|pipeline| pipeline.connector.is_of(&["postgres"])) {
                OldRow::CustomKey
            } else {
                OldRow::AsDeclared
            };
        };
        // A partition logs by its own replica identity, and is then sent by that of the table whose name it is
        // published under.
        let tables = family.members.iter().copied().chain(&delivery.tables);
        let limits: Vec<_> = tables.filter_map(|table| Some((table, table.replica_identity.as_ref()?))).collect();
        let Some(&(first, columns)) = limits.first() else {
            self.findings.pass("old_row", format!("{} logs whole old rows", self.rule.table));
            return OldRow::Full;
        };
        let columns: Vec<_> =
            columns.iter().filter(|column| limits.iter().all(|(_, logged)| logged.contains(column))).cloned().collect();
        let lacking = self.rule.template.columns().find(|name| !columns.iter().any(|column| column == name));
        let table = limits
            .iter()
            .find(|(_, logged)| lacking.is_some_and(|name| !logged.iter().any(|column| column == name)))
            .map_or(first, |limit| limit.0);
        let (name, fix) = (table.full_name(), write_risk::cure_of_old_rows(family.catalog, table));
        let uses_publication = self.pipeline.is_none_or(|pipeline| pipeline.connector.publication().is_some());
        match lacking {
            // PostgreSQL refuses such writes to a published table.
            _ if !uses_publication && limits.iter().any(|(_, logged)| logged.is_empty()) => {
                self.findings
                    .fail("old_row", format!("{name} has no replica identity, so its deletes are dropped"), fix)
                    .blind();
            }
            _ if self.rule.full_old_row => {
                _ = self.findings.fail("old_row", format!("the rule says \"full\", but {name} logs only its key"), fix)
            }
            Some(column) => {
                _ = self.findings.warn(
                    "old_row",
                    format!("the old `{column}` of {name} is unknown, so its writes widen"),
                    fix,
                )
            }
            None => self
                .findings
                .pass("old_row", format!("the replica identity of {name} is enough for {}", self.rule.template)),
        }
        OldRow::Identity(columns)
    }

    fn check_version(&mut self, table: Option<&Table>, old_row: &OldRow) {
        let (rule, Some(name)) = (self.rule, self.rule.version.as_deref()) else { return };
        let column = table.and_then(|table| table.column(name));
        let kind = self.family.zip(column).map(|(family, column)| self.natural_form(family, column).kind);
        let is_named_as_a_time = ["_at", "_on", "_unix", "time", "stamp", "updated", "modified"]
            .iter()
            .any(|end| name.to_lowercase().ends_with(end));
        match kind.or(rule.declared_type(name)) {
            Some(ColumnType::Date | ColumnType::Time(_) | ColumnType::Timestamp(_)) => {
                self.findings.fail("version", format!("the version of {} is a time", rule.table), TIME_AS_VERSION);
            }
            _ if is_named_as_a_time => {
                let detail = format!("the version of {}, `{name}`, looks like a time", rule.table);
                let finding = self.findings.warn("version", detail, TIME_AS_VERSION);
                // Only a whole old row shows that a version did not rise.
                if !matches!(old_row, OldRow::Full) {
                    finding.unverified();
                }
            }
            None | Some(ColumnType::Integer | ColumnType::Unsigned | ColumnType::Decimal { scale: 0 }) => {}
            Some(_) => {
                let detail = format!("the version of {} is no whole number, and is ignored", rule.table);
                self.findings.warn("version", detail, "name an integer column, or remove `version`");
            }
        }
    }
}

fn is_spelt_as_stored(parts: &[Part], column: &str) -> bool {
    parts.iter().any(|part| match part {
        Part::Column(name) => name == column,
        Part::Call(Function::Sha256, parts) => is_spelt_as_stored(parts, column),
        Part::Call(Function::Lower, _) | Part::Text(_) => false,
    })
}
