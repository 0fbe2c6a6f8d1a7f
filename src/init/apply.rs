//! Brings the servers in line with the files, or lists the steps that this would take.

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use fenceline_bus::{Clients, Cluster, KafkaAdmin, Logging};
use fenceline_config::Config;
use fenceline_invalidator::{database::Engine, profile::judge::Status};

use super::{
    connector::{self, GIVEN_PASSWORD, PASSWORD_SETTING, Settings, USER_SETTING},
    database_id,
    draft::{Draft, draft},
    first_watermark::{self, LONG_WAIT_MS, SHORT_WAIT_MS},
    installation::Installation,
    role, slot,
    worker::Worker,
};
use crate::{check::check, cli::Init};

/// Runs `init` without `--undo`. Returns `false` if the final `fenceline check` ran and failed.
pub fn init(args: &Init, out: &mut impl Write) -> Result<bool> {
    let mut installation = Installation::open(args)?;
    let draft = draft(&mut installation, args, out)?;
    let (config, mut obstacles) = (&draft.config, draft.obstacles.clone());
    let source = installation.source(config).context("the source is missing")?;
    // Strimzi's network policy keeps us from the worker, and its operator deletes a connector that has no resource.
    let worker = args.strimzi.is_none().then(|| Worker::new(source)).transpose()?;
    obstacles.extend(worker.as_ref().and_then(|_| reach_kafka(config).err()).map(|error| format!("{error:#}")));
    // The worker would only repeat what is wrong with the database.
    let planned = worker
        .filter(|_| obstacles.is_empty())
        .map(|worker| ConnectorPlan::plan(worker, &mut installation, &draft, args.apply));
    let connector = planned.transpose().unwrap_or_else(|error| {
        obstacles.push(format!("{error:#}"));
        None
    });
    ensure!(obstacles.is_empty(), "no server was changed, because:\n  - {}", obstacles.join("\n  - "));

    writeln!(out, "\nTo remove everything again, run the same command with --undo --apply.\n")?;
    let mut step = |text: &str| writeln!(out, "{} {text}", if args.apply { "now   " } else { "to do " });
    if let Some(size) = &draft.slot_limit {
        step(&format!(
            "set max_slot_wal_keep_size = '{size}' for the whole server, or the disk fills while the connector is stopped"
        ))?;
        if args.apply {
            *installation.folder.slot_limit() = Some(size.clone());
            installation.folder.save()?;
            slot::set_limit(&mut installation.session, Some(size))?;
        }
    }
    // A login of MySQL needs a grant for each table that the connector gains.
    let may_lack_grants = draft.uses_role
        && installation.session.engine() == Engine::MySql
        && connector.as_ref().is_none_or(|connector| connector.is_changed);
    if draft.lacks_setup || may_lack_grants {
        step("run setup.sql")?;
        if args.apply {
            installation
                .run_script(&draft.setup)
                .context("setup.sql has failed, and no connector was made or changed")?;
        }
    }
    if let Some(id) = &draft.new_id {
        step("give the database its id, which tells it from a clone")?;
        if args.apply {
            let sql = database_id::set_sql(installation.session.engine(), &installation.heartbeat, id);
            installation.run_script(&sql).context("the id cannot be set; run this as the user who ran setup.sql")?;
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
            args.connect, source.connector
        ))?;
    }
    let afresh = "start the connector afresh, which invalidates all its keys";
    if connector.is_stuck {
        step(afresh)?;
    }
    if !args.apply {
        step("wait for the first watermark, and run `fenceline check`")?;
        writeln!(out, "\nNo server was changed. Read the files, and add --apply.")?;
        return Ok(true);
    }
    // If this is not allowed, the connector makes the topic.
    let _ = create_topic(config, &source.heartbeat_topic);
    connector.start(&mut installation, config, connector.is_stuck)?;
    step("wait for the first watermark")?;
    let wait =
        |timeout_ms| first_watermark::wait(config, &source.name, timeout_ms, || connector.worker.require_no_failure());
    if !connector.exists || connector.is_stuck {
        wait(LONG_WAIT_MS)?;
    } else if wait(SHORT_WAIT_MS).is_err() {
        step(afresh)?;
        connector.start(&mut installation, config, true)?;
        wait(LONG_WAIT_MS)?;
    }
    step("run `fenceline check`\n")?;
    let (report, path) = (check(config, None)?, args.out.join("fenceline.toml"));
    writeln!(out, "{report}\n\nWith FENCELINE_DATABASE_URL set to the database's URL, start:")?;
    for role in ["invalidator", "sidecar"] {
        writeln!(out, "  fenceline {role} --config {}", path.display())?;
    }
    Ok(report.count(Status::Fail) == 0)
}

/// What must happen to the connector. It holds a password, so it has no `Debug`.
struct ConnectorPlan<'a> {
    worker: Worker<'a>,
    /// The wanted settings, with the real password.
    settings: Settings,
    exists: bool,
    /// The connector must be created, or given other settings.
    is_changed: bool,
    /// The connector cannot resume from its position in the log.
    is_stuck: bool,
}

impl<'a> ConnectorPlan<'a> {
    /// Compares the wanted connector with the running one, and has the worker validate the settings. Validation needs
    /// the connector's login, so with `may_change` this creates the login, and drops it again if the worker refuses.
    fn plan(
        worker: Worker<'a>,
        installation: &mut Installation,
        draft: &Draft,
        may_change: bool,
    ) -> Result<ConnectorPlan<'a>> {
        let (found, mut settings) = (worker.existing(&draft.settings)?, draft.settings.clone());
        let known = found.as_ref().filter(|found| found.get(USER_SETTING) == Some(&installation.role.name));
        let known = known
            .and_then(|found| found.get(PASSWORD_SETTING))
            .filter(|password| role::is_generated(password))
            .cloned();
        let is_given = settings.get(PASSWORD_SETTING).is_some_and(|password| password == GIVEN_PASSWORD);
        if let Some(password) = settings.get_mut(PASSWORD_SETTING) {
            if draft.uses_role {
                ensure!(
                    known.is_some() || installation.rights.makes_roles,
                    "this user may not set the password of {}; run this as the user who made it",
                    installation.role.name
                );
                *password = known.clone().map_or_else(role::new_password, Ok)?;
            } else if is_given {
                password.clone_from(&installation.session.url.password);
            }
        }
        let (exists, is_changed) = (found.is_some(), found.as_ref() != Some(&settings));
        // Only a user who may make logins can grant that login a new table, or choose to replace it.
        let is_locked =
            installation.session.engine() == Engine::MySql && known.is_some() && !installation.rights.makes_roles;
        ensure!(
            !(is_locked && is_changed && (draft.uses_role || is_given)),
            "the connector logs in as {}, whose grants this user may not change; run this as the user who made it",
            installation.role.name
        );
        let is_stuck = exists
            && (!worker.runs()
                || match installation.session.engine() {
                    Engine::Postgres => !slot::is_usable(
                        &mut installation.session,
                        &installation.name,
                        connector::wants_failover(&settings),
                    )?,
                    // Its schema history may lack the tables that it gains.
                    Engine::MySql => is_changed,
                });
        let makes_role = draft.uses_role && may_change && (is_changed || is_stuck);
        if is_changed {
            worker.require_plugin(&settings)?;
        }
        if makes_role {
            installation.role.create_with_password(
                &mut installation.session,
                &settings[PASSWORD_SETTING],
                !installation.may_have_role,
            )?;
        }
        if is_changed && (makes_role || known.is_some() || !draft.uses_role) {
            worker.validate(&settings).inspect_err(|_| {
                if makes_role && !installation.may_have_role {
                    let _ =
                        installation.session.execute(&installation.role.drop_sql(&installation.session.url.database));
                }
            })?;
        }
        Ok(ConnectorPlan { worker, settings, exists, is_changed, is_stuck })
    }

    /// Creates or updates the connector, and with `is_afresh` first discards its position. Every start of the task
    /// invalidates all the source's keys, so the changes that it skips are not missed.
    fn start(&self, installation: &mut Installation, config: &Config, is_afresh: bool) -> Result<()> {
        if is_afresh {
            ensure!(
                self.worker.reset_offset(),
                "this worker cannot delete the connector's stored offset; upgrade it to Kafka 3.6, or undo this and choose another --name"
            );
            match installation.session.engine() {
                Engine::Postgres => slot::drop(&mut installation.session, &installation.name)?,
                Engine::MySql => KafkaAdmin::new(&Clients::new(&config.kafka)?)?
                    .delete_topics(&[installation.name.topic("history")])?,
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
    KafkaAdmin::new(&clients)?.create_ordered(name, brokers, &[("retention.ms", "86400000")], &[])
}

fn reach_kafka(config: &Config) -> Result<()> {
    match KafkaAdmin::new(&Clients::new(&config.kafka)?)?.topic_settings(&[&config.kafka.bus]) {
        Ok(_) => Ok(()),
        Err(error) => bail!(
            "Kafka at {} does not answer ({error}); mend --brokers, or add its security settings under [kafka] in fenceline.toml",
            config.kafka.brokers
        ),
    }
}
