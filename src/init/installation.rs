//! The database and the folder that a run of `init` works on.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use fenceline_config::{Config, Proof, Secret, Source};
use fenceline_invalidator::{
    database::{Engine, Session},
    profile::{Catalog, catalog::Table, settings_from_json},
};

use super::{
    capture::Captured,
    connector::{self, ConnectorSpec, Flavour, GIVEN_PASSWORD, MADE_PASSWORD, Settings, USER_SETTING},
    folder::{File, Folder},
    names::Name,
    retry::retry,
    role::Role,
    rules,
    sql::Undo,
    survey::{self, Rights},
    transport,
};
use crate::cli::{Init, PARSE_CONTEXT};

pub const CONFIG: &str = "fenceline.toml";

/// An open session, the names of everything that `init` makes, and what an earlier run left.
pub struct Installation {
    pub session: Session,
    pub rights: Rights,
    pub name: Name,
    pub heartbeat: Table,
    pub role: Role,
    /// The database objects that an earlier run made.
    pub ours: Vec<String>,
    /// An earlier run may have made the role. MySQL does not say, so there the heartbeat's table stands for it, if this
    /// user may make roles or connector.json names the role.
    pub may_have_role: bool,
    pub folder: Folder,
}

impl Installation {
    pub fn open(args: &Init) -> Result<Installation> {
        ensure!(
            !args.connect.contains('@'),
            "--connect holds credentials, which would be written to a file; leave them out, and add `connect_auth` to fenceline.toml"
        );
        let mut session = Session::open(&Secret::Inline(args.database.clone()))?;
        let (engine, database) = (session.engine(), session.url.database.clone());
        ensure!(!database.is_empty(), "the URL names no database; let it end in /name");
        let name = Name::choose(args.name.as_deref(), &database)?;
        let (heartbeat, rights) = (name.heartbeat(engine, &database), survey::rights(&mut session)?);
        let existing = survey::existing(&mut session, &name, &heartbeat)?;
        ensure!(
            existing.foreign.is_empty(),
            "the database has a {}, which this command did not make; choose another --name",
            Vec::from_iter(existing.foreign).join(" and a ")
        );
        let (ours, folder) = (Vec::from_iter(existing.ours), Folder::open(&args.out)?);
        let role = Role::new(&name, &session.url, &rights);
        let saved = folder.read("connector.json")?.and_then(|text| serde_json::from_str(&text).ok());
        let is_role_saved = saved.is_some_and(|saved: serde_json::Value| saved[USER_SETTING] == *role.name);
        let may_have_role = match engine {
            Engine::Postgres => ours.contains(&format!("role {}", role.name)),
            Engine::MySql => !ours.is_empty() && (rights.makes_roles || is_role_saved),
        };
        Ok(Installation { session, rights, name, heartbeat, role, ours, may_have_role, folder })
    }

    /// The schema in which a table's bare name is sought first.
    pub fn usual_schema(&self) -> String {
        if self.session.engine() == Engine::MySql { self.session.url.database.clone() } else { "public".to_owned() }
    }

    /// Whether the event trigger of guard.sql exists, or will be created.
    pub fn is_guarded(&self, catalog: &Catalog) -> bool {
        self.rights.makes_event_triggers || catalog.publications.get(&self.name.0).is_some_and(|ours| ours.is_guarded)
    }

    /// The file as `init` writes it, with these sections after the source.
    pub fn config_text(&self, args: &Init, sections: &str) -> String {
        rules::source(&self.name, &args.brokers, &args.connect, self.session.engine(), &self.heartbeat) + sections
    }

    pub fn source<'a>(&self, config: &'a Config) -> Option<&'a Source> {
        config.sources.iter().find(|source| source.name == self.name.0)
    }

    /// The effective configuration: the user's file if they edited it, and otherwise the generated `text`.
    pub fn config(&self, args: &Init, text: &str) -> Result<Config> {
        let file = self.folder.preview(CONFIG, text)?;
        let mut config = match file.is_edited {
            true => Config::load(&file.path, PARSE_CONTEXT)?,
            false => Config::parse(text, PARSE_CONTEXT).context("mend --brokers or --connect")?,
        };
        let is_ours = |source: &&mut Source| {
            (&source.name, &source.topic_prefix, &source.proof) == (&self.name.0, &self.name.0, &Proof::Order)
                && source.heartbeat_table == self.heartbeat.full_name()
                && source.heartbeat_topic == self.name.topic("changes")
                && source.connector == self.name.connector()
        };
        let source = config.sources.iter_mut().find(is_ours).with_context(|| {
            let path = file.path.display();
            format!("{path} lacks the [[source]] {} as this command writes it; give the first run's --name, or another --out", self.name.0)
        })?;
        source.database_url = Some(Secret::Inline(args.database.clone()));
        Ok(config)
    }

    /// The connector's settings, with a placeholder for the password.
    pub fn settings(&mut self, config: &Config, captured: &[Captured<'_>]) -> Result<Settings> {
        let flavour = match self.session.engine() {
            Engine::Postgres => Flavour::Postgres,
            Engine::MySql if self.session.row("select version()")?.text(0).contains("MariaDB") => Flavour::MariaDb,
            Engine::MySql => Flavour::MySql,
        };
        let transport = transport::settings(&mut self.session, flavour, &self.folder)?;
        let Installation { name, heartbeat, session: Session { url, .. }, role, .. } = &*self;
        // A client certificate belongs to the URL's user, so with one the connector must log in as that user.
        let has_role =
            (self.rights.makes_roles || self.may_have_role) && url.tls.client.is_none() && url.user != role.name;
        let login = if has_role { (&*role.name, MADE_PASSWORD) } else { (&*url.user, GIVEN_PASSWORD) };
        let (database, brokers) = (&url.database, &config.kafka.brokers);
        Ok(connector::settings(ConnectorSpec {
            flavour,
            name,
            database,
            login,
            transport,
            brokers,
            heartbeat,
            captured,
        }))
    }

    pub fn undo_sql(&mut self, has_role: bool) -> String {
        let Installation { name, heartbeat, session: Session { url, .. }, role, folder, .. } = self;
        let role = has_role.then_some(&*role);
        Undo { engine: url.engine, name, database: &url.database, role, heartbeat, identities: folder.identities() }
            .text()
    }

    /// Runs a script. Scripts give up on a lock at once, so it is retried unless the server refuses it.
    pub fn run_script(&mut self, sql: &str) -> Result<()> {
        let attempt = || match self.session.execute(sql) {
            Err(error) if error.is_refusal => Ok(Err(anyhow!(error.cause))),
            done => done.map(Ok),
        };
        retry(attempt)?
    }

    /// The settings in connector.json as the user left them, since they may have pointed the connector at another host.
    pub fn saved_settings(&self, out: &Path) -> Result<Option<Settings>> {
        let file = |text| File { path: out.join("connector.json"), text, is_edited: true };
        self.folder.read("connector.json")?.map(|text| settings_in(&file(text))).transpose()
    }
}

/// Parses and checks connector.json.
pub fn settings_in(file: &File) -> Result<Settings> {
    let path = file.path.display();
    let settings: serde_json::Map<_, _> = serde_json::from_str(&file.text)
        .with_context(|| format!("{path} is no JSON object of settings; mend it, or remove it to get a new one"))?;
    let settings = settings_from_json(&settings.into());
    ensure!(
        settings.contains_key(USER_SETTING),
        "{path} lacks {USER_SETTING}; add the connector's login, or remove the file to get a new one"
    );
    ensure!(
        settings.get(connector::MARK_SETTING).is_some_and(|mark| mark == super::names::MARK),
        "{path} lacks the {} by which this command knows its own connector; copy it from connector.json.new",
        connector::MARK_SETTING
    );
    Ok(settings)
}
