//! A connector's filters, masks and transforms, compiled once for all its tables.

use fenceline_config::{Source, parse_placeholder, sanitize_topic_name};

use super::Findings;
use crate::profile::{
    Connector, FilterList, Patterns,
    catalog::Table,
    transforms::{Route, Transforms},
};

const STOCK_NAMING: [&str; 2] =
    ["io.debezium.schema.SchemaTopicNamingStrategy", "io.debezium.schema.DefaultTopicNamingStrategy"];

struct Filter {
    setting: String,
    includes: bool,
    patterns: Patterns,
}

/// What a connector does to a table's records on their way to Kafka.
pub struct Pipeline<'a> {
    pub connector: &'a Connector,
    topic_prefix: &'a str,
    /// The filters of the database or the schema, of the table, and of the column.
    filters: [Option<Filter>; 3],
    masks: Vec<(&'a str, Option<usize>, Patterns)>,
    transforms: Transforms,
    /// A transform alters the key or the headers of the heartbeat's records.
    pub alters_heartbeat: bool,
}

impl<'a> Pipeline<'a> {
    pub fn new(findings: &mut Findings, connector: &'a Connector, source: &'a Source) -> Pipeline<'a> {
        let mut readable = |patterns: Result<Patterns, String>| {
            let fix = "write it without look-around, back-references or possessive quantifiers";
            patterns.map_err(|why| findings.warn("filters", why, fix).unverified()).ok()
        };
        let owner = if connector.is_of(&["postgres"]) { "schema" } else { "database" };
        let filters = [owner, "table", "column"].map(|level| {
            let FilterList { setting, includes, patterns } = connector.filter(level)?;
            Some(Filter { setting, includes, patterns: readable(patterns)? })
        });
        let masks = connector.masks().filter_map(|(setting, cut, patterns)| Some((setting, cut, readable(patterns)?)));
        let (masks, transforms) = (masks.collect(), Transforms::of(connector));
        let topic_prefix = &source.topic_prefix;
        let pipeline = Pipeline { connector, topic_prefix, filters, masks, transforms, alters_heartbeat: false };
        let (schema, name) = source.heartbeat_table.split_once('.').unwrap_or_default();
        let heartbeat = Table { schema: schema.to_owned(), name: name.to_owned(), ..Table::default() };
        Pipeline { alters_heartbeat: pipeline.route(&heartbeat).beside_rows.is_some(), ..pipeline }
    }

    /// The setting that keeps the connector from capturing the table.
    pub fn excludes_table(&self, table: &Table) -> Option<&str> {
        self.excludes(0, &table.schema).or_else(|| self.excludes(1, &table.full_name()))
    }

    pub fn excludes_column(&self, table: &Table, column: &str) -> Option<&str> {
        self.excludes(2, &format!("{}.{column}", table.full_name()))
    }

    fn excludes(&self, level: usize, name: &str) -> Option<&str> {
        let filter = self.filters[level].as_ref().filter(|filter| filter.patterns.matches(name) != filter.includes)?;
        Some(&filter.setting)
    }

    /// The setting that masks or truncates the column, with the length if it only truncates.
    pub fn mask(&self, table: &Table, column: &str) -> Option<(&str, Option<usize>)> {
        let name = format!("{}.{column}", table.full_name());
        let masks = self.masks.iter().filter(|(.., patterns)| patterns.matches(&name));
        masks.map(|&(setting, cut, _)| (setting, cut)).min_by_key(|&(_, cut)| cut)
    }

    /// Whether any table's topic could have another name than Debezium's usual one.
    pub fn may_route(&self) -> bool {
        self.transforms.may_route() || !self.has_stock_naming()
    }

    fn has_stock_naming(&self) -> bool {
        self.connector.get("topic.naming.strategy").is_none_or(|class| STOCK_NAMING.contains(&class))
    }

    /// Follows the table's records through the topic naming and the transforms.
    pub fn route(&self, table: &Table) -> Route {
        let delimiter = self.connector.get("topic.delimiter").unwrap_or(".");
        let topic = sanitize_topic_name(&[self.topic_prefix, &table.schema, &table.name].join(delimiter));
        let mut route = self.transforms.follow(topic.replace('*', "_"));
        if !self.has_stock_naming() {
            route.unknown = Some(("topic.naming.strategy".to_owned(), "it may name topics in any way".to_owned()));
            route.dropped_by = None;
        }
        route
    }

    /// The setting, if any, that runs the user's own code on the values.
    pub fn has_custom_code(&self) -> Option<&'static str> {
        ["converters", "post.processors"].into_iter().find(|setting| self.connector.get(setting).is_some())
    }

    /// What the connector writes for a large value that the database did not send.
    pub fn placeholder(&self) -> Option<Vec<u8>> {
        let configured =
            self.connector.get("unavailable.value.placeholder").or(self.connector.get("toasted.value.placeholder"));
        parse_placeholder(configured.unwrap_or(fenceline_config::DEFAULT_PLACEHOLDER)).ok()
    }
}
