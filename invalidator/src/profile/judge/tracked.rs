//! What a profile means for a source's tracked tables, beyond what it means for any rule.

use std::collections::BTreeMap;

use fenceline_config::{Rule, Source};
use sha2::{Digest, Sha256};

use super::{Findings, Pipeline, capture::Delivery, tables::Family, tag_columns};
use crate::{
    profile::{Catalog, Profile, overview::Overview},
    rules::{Decoding, OldRow, TableTags},
};

/// What concerns all of a source's tracked tables alike.
pub struct Tracker<'a> {
    source: &'a Source,
    /// The findings that leave the tracked tables unverified, and the other rules as they are.
    pub findings: Findings,
    /// The overview, unless the catalog is lost.
    current: Option<&'a Overview>,
    /// The digest of the connector's settings, and of all in the overview that can change any statement's meaning.
    common: [u8; 32],
    /// By a name in lower case: the schemas that have such a relation. One may hide another.
    namesakes: BTreeMap<String, Vec<&'a str>>,
}

impl<'a> Tracker<'a> {
    pub fn new(source: &'a Source, profile: &'a Profile, catalog: Option<&'a Catalog>) -> Tracker<'a> {
        let mut findings = Findings::default();
        if let Some(catalog) = catalog {
            judge_overview(&mut findings, source, catalog.overview.as_ref());
        }
        let current = profile.database.current().and_then(|catalog| catalog.overview.as_ref());
        let meaning = current.map(|overview| {
            let Overview { database_id, names_ignore_case, user_functions, user_operators, user_casts, .. } = overview;
            (database_id, names_ignore_case, user_functions, user_operators, user_casts, &overview.identity)
        });
        let connector = profile.connector.current().map(|connector| &connector.settings);
        let common = Sha256::digest(serde_json::to_vec(&(connector, meaning)).expect("it has string keys")).into();
        let mut namesakes = BTreeMap::<_, Vec<_>>::new();
        for relation in current.iter().flat_map(|overview| &overview.relations) {
            namesakes.entry(relation.name.to_lowercase()).or_default().push(relation.schema.as_str());
        }
        Tracker { source, findings, current, common, namesakes }
    }

    /// How the changes of a tracked table become tags. `listed` are its tag columns in the configuration.
    pub fn tags(
        &self,
        findings: &mut Findings,
        (rule, listed): (&Rule, &[String]),
        family: Option<&Family<'_>>,
        pipeline: Option<&Pipeline<'_>>,
        delivery: &Delivery,
        decoding: &Decoding,
    ) -> TableTags {
        let forms = family
            .filter(|_| !decoding.is_unsure && decoding.tables.is_some())
            .map(|family| tag_columns::judge(findings, &rule.table, listed, family, &delivery.tables, pipeline));
        let mut tags = TableTags::new(&self.source.name, &rule.table)
            .with_columns(forms.unwrap_or_default(), decoding.old_row == OldRow::Full);
        tags.cascade_parents.clone_from(&delivery.cascade_parents);
        tags
    }

    /// Extends the digest of a table's rule by all else that decides its tags, and what a statement on it gives.
    pub fn digest(&self, of_rule: [u8; 32], rule: &Rule, family: Option<&Family<'_>>, tags: &TableTags) -> [u8; 32] {
        let known = self.current.zip(family).map(|(overview, family)| {
            let facts = family.relatives.iter().filter_map(|table| overview.relation(&table.schema, &table.name));
            let facts: Vec<_> = facts.map(|facts| (facts.has_row_security, facts.has_volatile_column)).collect();
            let name = rule.table.split_once('.').unwrap_or_default().1;
            // MySQL has no search path, so nothing hides a table there.
            let namesakes = self.namesakes.get(&name.to_lowercase()).filter(|_| family.catalog.has_search_path());
            // A foreign key that was added to a parent and dropped again shows only in that parent.
            let parents = tags.cascade_parents.iter().map(|parent| family.catalog.tables.get(&parent.table));
            let parents: Vec<_> = parents.map(|parent| parent.map(|parent| &parent.identity)).collect();
            (facts, namesakes, parents, Vec::from_iter(tags.forms().map(|form| &form.name)))
        });
        let known = serde_json::to_vec(&known).expect("it has no map");
        Sha256::new().chain_update(of_rule).chain_update(self.common).chain_update(known).finalize().into()
    }
}

fn judge_overview(findings: &mut Findings, source: &Source, overview: Option<&Overview>) {
    const CHECK: &str = "queries";
    let Some(overview) = overview else {
        let detail = "the profile was saved before any table was tracked";
        return findings.skip(CHECK, detail, "save it again").unverified();
    };
    let name = format!("{}_id", source.heartbeat_table);
    if overview.database_id.is_some() {
        findings.pass(CHECK, format!("{name} holds the database's id"));
    } else {
        let fix = format!(
            "run `fenceline init --queries --apply`; or CREATE TABLE {name} (id varchar(64) PRIMARY KEY); insert one random \
             text, and GRANT SELECT on it to the application and to the user of `database_url`"
        );
        let detail = format!("{name} is missing, may not be read, or has not exactly one row, so no query is cached");
        findings.fail(CHECK, detail, fix).unverified();
    }
    for schema in &overview.hidden_triggers {
        let detail =
            format!("the triggers of {schema} may not be seen, so a user's write bypasses the cache for all tables");
        findings.warn(CHECK, detail, format!("GRANT TRIGGER ON {schema}.* TO the user of `database_url`"));
    }
}
