//! The command line, and loading the configuration that it names. Doc comments on the arguments are their `--help`.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::Result;
use clap::{Args, Parser, Subcommand, ValueEnum};
use fenceline_config::{Config, ParseContext};
use fenceline_schemas::template::Template;

use crate::{inject, runtime::LogFormat};

#[derive(Parser)]
#[command(version, about)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write the configuration, the SQL and a connector for your tables; with --apply, set them up
    Init(Init),
    /// Serve cached reads on a unix socket
    Sidecar(Serve),
    /// Turn Debezium changes into invalidations, and prove the watermark
    Invalidator(Serve),
    /// Add the sidecar to labelled pods, as a mutating admission webhook
    Injector(inject::Serve),
    /// Add the sidecar to the labelled pod templates in a file of manifests, and print the result
    Inject {
        #[command(flatten)]
        sidecars: inject::Sidecars,
        /// YAML or JSON, or - for standard input
        file: PathBuf,
    },
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Show the whole story on an embedded broker; needs no service
    Demo {
        /// Keep running afterwards, with curl lines to paste
        #[arg(long)]
        stay: bool,
    },
    /// Show a sidecar's lag and its cause; exits with 1 if it answers STALE
    Status {
        #[command(flatten)]
        sidecar: Sidecar,
        /// Print the JSON of /v1/status
        #[arg(long)]
        json: bool,
    },
    /// Show a sidecar's most-read keys, live
    Top {
        #[command(flatten)]
        sidecar: Sidecar,
        /// Print one table and exit, as it does when the output is no terminal
        #[arg(long)]
        once: bool,
    },
    /// Show the statements that hit, miss and are refused most, with the cause and the cure
    Queries {
        #[command(flatten)]
        sidecar: Sidecar,
        /// Print the JSON of /v1/queries
        #[arg(long)]
        json: bool,
    },
    /// Invalidate in every pod, through a sidecar; exits with 1 if that is only queued
    Flush {
        #[command(flatten)]
        sidecar: Sidecar,
        #[command(flatten)]
        what: Flush,
    },
    /// Have a sidecar take its changed configuration, while its application runs on; exits with 1 if it stays STALE
    Reload(Sidecar),
    /// As Git's reference-transaction hook, invalidate the keys of the refs that moved; always exits with 0
    GitHook(GitHook),
    /// Print the invalidations that the rules give for a file of Kafka records; with --sql, a statement's tags
    Explain(Explain),
    /// Look at Kafka, Connect and the database, and give each rule's state; exits with 1 if a check fails
    Check(Check),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Preset {
    /// Gitea and Forgejo
    Gitea,
}

impl Preset {
    /// The configuration whose namespaces and rules are taken over.
    pub fn text(self) -> &'static str {
        match self {
            Preset::Gitea => include_str!("../presets/gitea.toml"),
        }
    }
}

// It holds a password, so it has no `Debug`.
#[derive(Args)]
pub struct Init {
    /// postgres://user:password@host/name or mysql://..., with the parameters of psql or mysql
    #[arg(long, value_name = "URL", env = "FENCELINE_DATABASE_URL", hide_env_values = true)]
    pub database: String,
    /// Kafka's bootstrap servers, separated by commas
    #[arg(long, value_name = "LIST")]
    pub brokers: String,
    /// Kafka Connect's REST API, such as http://localhost:8083
    #[arg(long, value_name = "URL")]
    pub connect: String,
    /// Cache the application's queries: track every table, or those of --table
    #[arg(long)]
    pub queries: bool,
    /// The tables to cache rows of, each as TABLE or SCHEMA.TABLE; with --queries, * stands for any run of characters
    #[arg(long, value_name = "NAME", num_args = 1.., required_unless_present_any = ["queries", "preset", "undo"])]
    pub table: Vec<String>,
    /// The tables that --queries leaves out, written as for --table
    #[arg(long, value_name = "NAME", num_args = 1.., requires = "queries")]
    pub exclude: Vec<String>,
    /// Take the rules and namespaces of a known application
    #[arg(long)]
    pub preset: Option<Preset>,
    /// The folder for the files; one that you have edited is kept, and used
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// The name of the slot, the publication, the topics and the connector [default: fenceline_<database>]
    #[arg(long)]
    pub name: Option<String>,
    /// Also write strimzi.yaml, for this KafkaConnect resource; --apply then runs only the SQL
    #[arg(long, value_name = "NAME", conflicts_with = "undo")]
    pub strimzi: Option<String>,
    /// Also write values.yaml, for the Helm chart
    #[arg(long)]
    pub helm: bool,
    /// How much of PostgreSQL's log any slot of the server may keep, or none [default: 4GB, if there is no limit and no other slot]
    #[arg(long, value_name = "SIZE")]
    pub slot_limit: Option<SlotLimit>,
    /// Make the changes; without this, no server is changed
    #[arg(long)]
    pub apply: bool,
    /// Remove the connector, the slot, the publication, the heartbeat and the topics again
    #[arg(long)]
    pub undo: bool,
}

/// The value of `--slot-limit`: how much of PostgreSQL's log any slot may keep.
#[derive(Debug, Clone)]
pub enum SlotLimit {
    /// The server's setting stays as it is, even if that is no limit.
    None,
    /// A size as PostgreSQL spells it.
    Size(String),
}

impl FromStr for SlotLimit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<SlotLimit, &'static str> {
        let text = text.replace(' ', "").to_uppercase().replace("IB", "B");
        let number = ["MB", "GB", "TB"].iter().find_map(|unit| text.strip_suffix(unit)?.parse::<u16>().ok());
        match number {
            Some(1..) => Ok(SlotLimit::Size(text)),
            _ if text == "NONE" => Ok(SlotLimit::None),
            _ => Err("write a whole number of MB, GB or TB, such as 8GB, or none"),
        }
    }
}

#[derive(Args)]
pub struct Explain {
    /// The configuration with the sources and rules
    #[arg(long, short, value_name = "FILE", env = "FENCELINE_CONFIG", required_unless_present = "sql")]
    pub config: Option<PathBuf>,
    /// Records as JSON Lines, the output of `kcat -J`, or bare event values [default: standard input]
    pub events: Option<PathBuf>,
    /// The table of bare event values, if they do not name it
    #[arg(long, value_name = "SCHEMA.TABLE")]
    pub table: Option<String>,
    /// A JSON object from ids to Avro schemas, in place of the registry
    #[arg(long, value_name = "FILE")]
    pub schemas: Option<PathBuf>,
    /// A file from `check --save-profile`, to decode as the running invalidator does
    #[arg(long, value_name = "FILE")]
    pub profile: Option<PathBuf>,
    #[command(flatten)]
    pub statement: ExplainStatement,
}

#[derive(Args)]
#[command(next_help_heading = "A statement, explained by a running sidecar")]
pub struct ExplainStatement {
    /// Print this SELECT's tags, or why it is not cached; exits with 1 then
    #[arg(long, value_name = "STATEMENT", allow_hyphen_values = true, conflicts_with_all = ["events", "table", "schemas", "profile"])]
    pub sql: Option<String>,
    /// The value of the next $1 or ?; may be repeated
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true, requires = "sql")]
    pub parameter: Vec<String>,
    /// PostgreSQL's schemas, separated by commas, or MySQL's database [default: public, or the source's database]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "sql")]
    pub search_path: Vec<String>,
    /// The source's name [default: the first with tracked tables]
    #[arg(long, value_name = "NAME", requires = "sql")]
    pub source: Option<String>,
    /// The sidecar's http.sock, in place of --config
    #[arg(long, value_name = "PATH", requires = "sql")]
    pub socket: Option<PathBuf>,
}

#[derive(Args)]
pub struct Check {
    /// The configuration with the sources and rules
    #[arg(long, short, value_name = "FILE", env = "FENCELINE_CONFIG")]
    pub config: PathBuf,
    /// postgres://... or mysql://..., for a source with no database_url
    #[arg(long, value_name = "URL", env = "FENCELINE_DATABASE_URL", hide_env_values = true)]
    pub database: Option<String>,
    /// Print the findings as JSON
    #[arg(long)]
    pub json: bool,
    /// Write what was read of the connector, the topics and the catalog, for `explain --profile`
    #[arg(long, value_name = "FILE")]
    pub save_profile: Option<PathBuf>,
}

#[derive(Args)]
pub struct Serve {
    /// The configuration; without one, the defaults and FENCELINE_* variables apply
    #[arg(long, short, value_name = "FILE", env = "FENCELINE_CONFIG")]
    pub config: Option<PathBuf>,
    /// The form of the log on standard error; FENCELINE_LOG sets its level
    #[arg(long, env = "FENCELINE_LOG_FORMAT", default_value = "auto")]
    pub log_format: LogFormat,
    /// Try the configuration with this machine's files and variables, and exit: with 2 if any of it cannot be used
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Sidecar {
    /// The configuration that names the sidecar's socket_dir
    #[arg(long, short, value_name = "FILE", env = "FENCELINE_CONFIG")]
    pub config: Option<PathBuf>,
    /// The sidecar's http.sock, in place of --config
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
}

#[derive(Args)]
#[group(id = "what", required = true, multiple = false)]
pub struct Flush {
    /// Every key that begins with this
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub prefix: Option<String>,
    /// One key
    #[arg(long)]
    pub key: Option<String>,
    /// Everything, immutable keys too
    #[arg(long)]
    pub all: bool,
}

#[derive(Args)]
pub struct GitHook {
    #[command(flatten)]
    pub sidecar: Sidecar,
    /// A key of each ref, with {repository}, {ref} (refs/heads/main) and {name} (main); may be repeated
    #[arg(long, value_name = "TEMPLATE", default_value = "ref:{repository}/{name}")]
    pub key: Vec<Template>,
    /// The repository's name in keys [default: its path under the root]
    #[arg(long, value_name = "NAME")]
    pub repository: Option<String>,
    /// The folder of all repositories [default: `root` in [git]]
    #[arg(long, value_name = "PATH")]
    pub root: Option<PathBuf>,
    /// The transaction's state, as Git passes it
    pub state: String,
}

/// The real environment and Kafka client, for reading a configuration.
pub const PARSE_CONTEXT: ParseContext<'static> =
    ParseContext { env: &|name| std::env::var(name).ok(), check_property: &fenceline_bus::check_property };

/// Loads the configuration, or with no path the defaults and the `FENCELINE_*` variables.
pub fn load(path: Option<&Path>) -> Result<Config> {
    Ok(match path {
        Some(path) => Config::load(path, PARSE_CONTEXT)?,
        None => Config::parse("", PARSE_CONTEXT)?,
    })
}
