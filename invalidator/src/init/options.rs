use std::path::PathBuf;

/// The arguments of `fenceline init`. It holds a password, so it has no `Debug`.
pub struct Options {
    pub database: String,
    pub brokers: String,
    pub connect: String,
    pub tables: Vec<String>,
    /// A configuration whose namespaces and rules are taken over.
    pub preset: Option<&'static str>,
    pub name: Option<String>,
    pub out: PathBuf,
    /// The KafkaConnect resource to write a KafkaConnector for.
    pub strimzi: Option<String>,
    pub helm: bool,
    pub apply: bool,
}
