//! Reads the database and writes the files. It changes nothing else.

use std::{io::Write, path::Path};

use anyhow::{Context, Result, ensure};
use fenceline_schemas::config::{Config, Proof, Secret, Source, Surroundings};

use super::{
    address::Address,
    capture::{self, Captured},
    connector::{self, Settings, Wanted},
    folder::{File, Folder},
    manifests,
    names::Name,
    obstacles,
    options::Options,
    rules, sql, survey,
};
use crate::{
    probe::{Session, read_whole_catalog},
    profile::{
        Catalog,
        catalog::{Engine, Table},
    },
};

const CONFIG: &str = "fenceline.toml";

/// What is known before any table is looked at.
pub struct Site {
    pub session: Session,
    pub address: Address,
    pub name: Name,
    pub heartbeat: Table,
    /// What an earlier run made in the database.
    pub own: Vec<String>,
    pub folder: Folder,
}

pub struct Draft {
    pub config: Config,
    pub settings: Settings,
    /// Absent if it has nothing left to do.
    pub setup: Option<String>,
    pub obstacles: Vec<String>,
}

impl Site {
    pub fn open(options: &Options) -> Result<Site> {
        ensure!(
            !options.connect.contains('@'),
            "--connect holds credentials, which would be written to a file; leave them out, and add `connect_auth` to fenceline.toml"
        );
        let mut session = Session::open(&Secret::Inline(options.database.clone()))?;
        let address = Address::parse(&options.database, session.engine())?;
        let name = Name::choose(options.name.as_deref(), &address.database)?;
        let heartbeat = name.heartbeat(session.engine(), &address.database);
        let existing = survey::existing(&mut session, &name, &heartbeat)?;
        ensure!(
            existing.foreign.is_empty(),
            "the database has a {}, which this command did not make; choose another --name",
            Vec::from_iter(existing.foreign).join(" and a ")
        );
        let (own, folder) = (Vec::from_iter(existing.own), Folder::open(&options.out)?);
        Ok(Site { session, address, name, heartbeat, own, folder })
    }

    pub fn source<'a>(&self, config: &'a Config) -> Option<&'a Source> {
        config.sources.iter().find(|source| source.name == self.name.0)
    }

    /// The configuration that holds: the user's if they have edited it, and else the one with these rules.
    pub fn config(&self, options: &Options, rules: &str, surroundings: Surroundings<'_>) -> Result<(String, Config)> {
        let engine = self.session.engine();
        let text = rules::source(&self.name, &options.brokers, &options.connect, engine, &self.heartbeat) + rules;
        let file = self.folder.preview(CONFIG, &text)?;
        let mut config = match file.is_edited {
            true => Config::load(&file.path, surroundings)?,
            false => Config::parse(&text, surroundings).context("mend --brokers or --connect")?,
        };
        let is_own = |source: &&mut Source| {
            (&source.name, &source.topic_prefix, &source.proof) == (&self.name.0, &self.name.0, &Proof::Order)
                && source.heartbeat_table == self.heartbeat.full_name()
                && source.heartbeat_topic == self.name.topic("changes")
                && source.connector == self.name.connector()
        };
        let source = config.sources.iter_mut().find(is_own).with_context(|| {
            let path = file.path.display();
            format!("{path} lacks the [[source]] {} as this command writes it; give the first run's --name, or another --out", self.name.0)
        })?;
        source.database_url = Some(Secret::Inline(options.database.clone()));
        Ok((text, config))
    }

    pub fn settings(&mut self, config: &Config, captured: &[Captured<'_>]) -> Result<Settings> {
        let engine = self.session.engine();
        let is_mariadb = self.session.rows("select version()")?.iter().any(|row| row.text(0).contains("MariaDB"));
        let Site { name, address, heartbeat, .. } = self;
        let (class, brokers) = (connector::class(engine, is_mariadb), &config.kafka.brokers);
        Ok(connector::settings(Wanted { engine, class, name, address, brokers, heartbeat, captured }))
    }

    pub fn undo_sql(&mut self) -> String {
        sql::undo(self.session.engine(), &self.name, &self.heartbeat, self.folder.identities())
    }

    fn rules<'a>(&mut self, options: &Options, catalog: &'a Catalog) -> Result<(String, Vec<&'a Table>)> {
        let usual = if catalog.engine == Engine::MySql { &self.address.database } else { "public" };
        let mut tables = Vec::new();
        for asked in &options.tables {
            let table = rules::find(catalog, usual, asked)?;
            tables.extend((!tables.contains(&table)).then_some(table));
        }
        let mut text = options.preset.map(|preset| rules::preset(preset, usual)).unwrap_or_default();
        for table in &tables {
            let has_namesake = tables.iter().any(|other| other.name == table.name && other.schema != table.schema);
            let start = if has_namesake { table.full_name() } else { table.name.clone() };
            text += &rules::of_table(catalog, table, &start, &survey::other_keys(&mut self.session, table)?)?;
            if options.preset.is_some() {
                // A preset leaves every other key to the shared tier, where no rule reaches it.
                text += &format!("\n[[namespace]]\nprefix = {}\n", rules::string(&format!("{start}:")));
            }
        }
        Ok((text, tables))
    }

    pub fn draft(&mut self, options: &Options, surroundings: Surroundings<'_>, out: &mut impl Write) -> Result<Draft> {
        let catalog = read_whole_catalog(&mut self.session)?;
        let (rules, asked) = self.rules(options, &catalog)?;
        let (text, config) = self.config(options, &rules, surroundings)?;
        let own_rules = config.rules.iter().filter(|rule| config.sources[rule.source].name == self.name.0);
        let captured = capture::of(&catalog, own_rules)?;
        for own in captured.iter().filter(|own| own.lacks_old_rows) {
            let was = survey::replica_identity(&mut self.session, own.table)?;
            self.folder.identities().insert(own.table.quoted(catalog.engine), was);
        }
        let setup = sql::setup(catalog.engine, &self.name, &self.session.user(), &self.heartbeat, &captured);
        let (settings, undo) = (self.settings(&config, &captured)?, self.undo_sql());

        let mut offer = |name: &str, text: &str| {
            let file = self.folder.offer(name, text)?;
            match file.is_edited {
                true => writeln!(
                    out,
                    "kept   {}, which you have edited; {name}.new is what it would be",
                    file.path.display()
                ),
                false => writeln!(out, "wrote  {}", file.path.display()),
            }?;
            anyhow::Ok(file)
        };
        let (config_file, setup) = (offer(CONFIG, &text)?, offer("setup.sql", &setup)?);
        offer("undo.sql", &undo)?;
        let settings = settings_in(&offer("connector.json", &(serde_json::to_string_pretty(&settings)? + "\n"))?)?;
        if let Some(cluster) = &options.strimzi {
            offer("strimzi.yaml", &manifests::strimzi(&self.name, cluster, settings.clone())?)?;
        }
        if options.helm {
            offer("values.yaml", &manifests::helm_values(&self.name, &config_file.text, &self.address.password)?)?;
        }

        let mut obstacles = obstacles::find(&mut self.session, &catalog, &self.name, &self.heartbeat, &captured)?;
        let unruled = asked.iter().filter(|&&table| !captured.iter().any(|own| own.table == table));
        obstacles.extend(unruled.map(|table| {
            format!(
                "your {CONFIG} has no rule for {}; copy it from {CONFIG}.new, or drop that --table",
                table.full_name()
            )
        }));
        for (name, _) in catalog.publications.iter().filter(|(_, own)| own.all_tables) {
            writeln!(
                out,
                "note   the publication {name} holds every table, so its reader gets {} too, unless it filters that out",
                self.heartbeat.full_name()
            )?;
        }
        let runs = setup.is_edited || obstacles::lacks_setup(&catalog, &self.name, &self.heartbeat, &captured);
        Ok(Draft { config, settings, setup: runs.then_some(setup.text), obstacles })
    }

    /// As the user left them, for the connector that they may have pointed at another host.
    pub fn saved_settings(&self, out: &Path) -> Result<Option<Settings>> {
        let file = |text| File { path: out.join("connector.json"), text, is_edited: true };
        self.folder.read("connector.json")?.map(|text| settings_in(&file(text))).transpose()
    }
}

fn settings_in(file: &File) -> Result<Settings> {
    let path = file.path.display();
    let settings: serde_json::Map<_, _> = serde_json::from_str(&file.text)
        .with_context(|| format!("{path} is no JSON object of settings; mend it, or remove it to get a new one"))?;
    let settings: Settings = settings
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .map(|(key, value)| (key, crate::decode::text_of(&value)))
        .collect();
    ensure!(
        settings.get(connector::MARK_SETTING).is_some_and(|own| own == super::names::MARK),
        "{path} lacks the {} by which this command knows its own connector; copy it from connector.json.new",
        connector::MARK_SETTING
    );
    Ok(settings)
}
