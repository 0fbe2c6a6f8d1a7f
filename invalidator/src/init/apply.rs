//! Takes the servers to what the files say, or tells what that would take.

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use fenceline_bus::{Admin, Clients, Cluster, Logging};
use fenceline_config::{Config, Surroundings};

use super::{
    connector::{self, GIVEN_PASSWORD, PASSWORD_SETTING, Settings, USER_SETTING},
    draft::{Draft, draft},
    first_watermark::{self, Patience},
    options::Options,
    role,
    site::Site,
    slot,
    worker::Worker,
};
use crate::{
    check::{Status, check},
    profile::catalog::Engine,
};

/// Returns whether every check passed, or none was to run.
pub fn init(options: &Options, surroundings: Surroundings<'_>, out: &mut impl Write) -> Result<bool> {
    let mut site = Site::open(options)?;
    let draft = draft(&mut site, options, surroundings, out)?;
    let (config, mut obstacles) = (&draft.config, draft.obstacles.clone());
    let source = site.source(config).context("the source is missing")?;
    // Strimzi's network policy keeps us from the worker, and its operator deletes a connector that has no resource.
    let worker = options.strimzi.is_none().then(|| Worker::new(source)).transpose()?;
    obstacles.extend(worker.as_ref().and_then(|_| reach_kafka(config).err()).map(|error| format!("{error:#}")));
    // The worker would only repeat what is wrong with the database.
    let planned =
        worker.filter(|_| obstacles.is_empty()).map(|worker| Connector::plan(worker, &mut site, &draft, options.apply));
    let connector = planned.transpose().unwrap_or_else(|error| {
        obstacles.push(format!("{error:#}"));
        None
    });
    ensure!(obstacles.is_empty(), "no server was changed, because:\n  - {}", obstacles.join("\n  - "));

    writeln!(out, "\nTo remove everything again, run the same command with --undo --apply.\n")?;
    let mut step = |text: &str| writeln!(out, "{} {text}", if options.apply { "now   " } else { "to do " });
    if let Some(size) = &draft.slot_limit {
        step(&format!(
            "set max_slot_wal_keep_size = '{size}' for the whole server, or the disk fills while the connector is stopped"
        ))?;
        if options.apply {
            *site.folder.slot_limit() = Some(size.clone());
            site.folder.save()?;
            slot::set_limit(&mut site.session, Some(size))?;
        }
    }
    // A login of MySQL needs a grant for each table that the connector gains.
    let may_lack_grants = draft.uses_role
        && site.session.engine() == Engine::MySql
        && connector.as_ref().is_none_or(|own| own.is_changed);
    if draft.lacks_setup || may_lack_grants {
        step("run setup.sql")?;
        if options.apply {
            site.run_script(&draft.setup).context("setup.sql has failed, and no connector was made or changed")?;
        }
    }
    let Some(connector) = connector else {
        step("apply strimzi.yaml, start the invalidators, and run `fenceline check`")?;
        return Ok(true);
    };
    if connector.is_changed {
        let user = &connector.settings[USER_SETTING];
        step(&format!(
            "give {} the connector {}, as in connector.json, which logs in as {user}",
            options.connect, source.connector
        ))?;
    }
    let afresh = "start the connector afresh, which invalidates all its keys";
    if connector.is_stuck {
        step(afresh)?;
    }
    if !options.apply {
        step("wait for the first watermark, and run `fenceline check`")?;
        writeln!(out, "\nNo server was changed. Read the files, and add --apply.")?;
        return Ok(true);
    }
    // If this is not allowed, the connector makes the topic.
    let _ = create_topic(config, &source.heartbeat_topic);
    connector.start(&mut site, config, connector.is_stuck)?;
    step("wait for the first watermark")?;
    let wait =
        |patience| first_watermark::wait(config, &source.name, patience, || connector.worker.require_no_failure());
    if !connector.exists || connector.is_stuck {
        wait(Patience::Long)?;
    } else if wait(Patience::Short).is_err() {
        step(afresh)?;
        connector.start(&mut site, config, true)?;
        wait(Patience::Long)?;
    }
    step("run `fenceline check`\n")?;
    let (report, path) = (check(config, None)?, options.out.join("fenceline.toml"));
    writeln!(out, "{report}\n\nWith FENCELINE_DATABASE_URL set to the database's URL, start:")?;
    for role in ["invalidator", "sidecar"] {
        writeln!(out, "  fenceline {role} --config {}", path.display())?;
    }
    Ok(report.count(Status::Fail) == 0)
}

/// It holds a password, so it has no `Debug`.
struct Connector<'a> {
    worker: Worker<'a>,
    /// With the password.
    settings: Settings,
    exists: bool,
    /// It must be made, or given other settings.
    is_changed: bool,
    /// It cannot go on from its place in the log.
    is_stuck: bool,
}

impl<'a> Connector<'a> {
    /// The worker tries the settings, which changes nothing. But that takes the connector's login, so with `may_change` this
    /// makes it, and drops it again if the worker refuses.
    fn plan(worker: Worker<'a>, site: &mut Site, draft: &Draft, may_change: bool) -> Result<Connector<'a>> {
        let (found, mut settings) = (worker.own(&draft.settings)?, draft.settings.clone());
        let known = found.as_ref().filter(|found| found.get(USER_SETTING) == Some(&site.role.name));
        let known = known.and_then(|found| found.get(PASSWORD_SETTING)).filter(|own| role::is_made(own)).cloned();
        let is_given = settings.get(PASSWORD_SETTING).is_some_and(|password| password == GIVEN_PASSWORD);
        if let Some(password) = settings.get_mut(PASSWORD_SETTING) {
            if draft.uses_role {
                ensure!(
                    known.is_some() || site.rights.makes_roles,
                    "this user may not set the password of {}; run this as the user who made it",
                    site.role.name
                );
                *password = known.clone().map_or_else(role::new_password, Ok)?;
            } else if is_given {
                password.clone_from(&site.session.url.password);
            }
        }
        let (exists, is_changed) = (found.is_some(), found.as_ref() != Some(&settings));
        // Only a user who may make logins can grant that login a new table, or choose to replace it.
        let is_locked = site.session.engine() == Engine::MySql && known.is_some() && !site.rights.makes_roles;
        ensure!(
            !(is_locked && is_changed && (draft.uses_role || is_given)),
            "the connector logs in as {}, whose grants this user may not change; run this as the user who made it",
            site.role.name
        );
        let is_stuck = exists
            && (!worker.runs()
                || match site.session.engine() {
                    Engine::Postgres => {
                        !slot::is_sound(&mut site.session, &site.name, connector::wants_failover(&settings))?
                    }
                    // Its history may lack the tables that it gains.
                    Engine::MySql => is_changed,
                });
        let makes_role = draft.uses_role && may_change && (is_changed || is_stuck);
        if is_changed {
            worker.require_plugin(&settings)?;
        }
        if makes_role {
            site.role.provide(&mut site.session, &settings[PASSWORD_SETTING], !site.may_have_role)?;
        }
        if is_changed && (makes_role || known.is_some() || !draft.uses_role) {
            worker.validate(&settings).inspect_err(|_| {
                if makes_role && !site.may_have_role {
                    let _ = site.session.execute(&site.role.drop_sql(&site.session.url.database));
                }
            })?;
        }
        Ok(Connector { worker, settings, exists, is_changed, is_stuck })
    }

    /// Every start of the task invalidates all the source's keys, so the changes that it passes over are not missed.
    fn start(&self, site: &mut Site, config: &Config, is_afresh: bool) -> Result<()> {
        if is_afresh {
            ensure!(
                self.worker.forget(),
                "this worker cannot delete the connector's stored offset; upgrade it to Kafka 3.6, or undo this and choose another --name"
            );
            match site.session.engine() {
                Engine::Postgres => slot::drop(&mut site.session, &site.name)?,
                Engine::MySql => {
                    Admin::new(&Clients::new(&config.kafka)?)?.delete_topics(&[site.name.topic("history")])?
                }
            }
        }
        if self.is_changed {
            self.worker.put(&self.settings)?;
        }
        if is_afresh { self.worker.resume() } else { Ok(()) }
    }
}

fn create_topic(config: &Config, name: &str) -> Result<()> {
    let clients = Clients::new(&config.kafka)?;
    let consumer = clients.create(Logging, &[], &[])?;
    let brokers = Cluster::<Logging>(&consumer).brokers(name)?;
    Admin::new(&clients)?.create_ordered(name, brokers, &[("retention.ms", "86400000")], &[])
}

fn reach_kafka(config: &Config) -> Result<()> {
    match Admin::new(&Clients::new(&config.kafka)?)?.topic_settings(&[&config.kafka.bus]) {
        Ok(_) => Ok(()),
        Err(error) => bail!(
            "Kafka at {} does not answer ({error}); mend --brokers, or add its security settings under [kafka] in fenceline.toml",
            config.kafka.brokers
        ),
    }
}
