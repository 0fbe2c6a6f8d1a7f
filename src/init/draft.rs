//! Reads the database and writes the files. It changes nothing else.

use std::{collections::BTreeSet, io::Write, net::IpAddr};

use anyhow::Result;
use fenceline_config::Config;
use fenceline_invalidator::{
    database::{Engine, tls::TlsMode, url::Url},
    profile::{
        Catalog,
        catalog::Table,
        judge::write_risk::STRICT_VERSION,
        probe::{read_database_id, read_whole_catalog},
    },
};

use super::{
    capture::{self, Captured},
    connector::{GIVEN_PASSWORD, MADE_PASSWORD, PASSWORD_SETTING, Settings},
    database_id,
    folder::{File, Folder},
    installation::{CONFIG, Installation, settings_in},
    log_cost, manifests, obstacles,
    publishing::{PublicationPlan, PublicationPlanner},
    queries, rules, slot,
    sql::Setup,
    survey, tracked_section,
};
use crate::cli::Init;

/// The contents of the files, and what the servers still lack.
pub struct Draft {
    pub config: Config,
    /// The connector's settings, with a placeholder for the password.
    pub settings: Settings,
    /// The connector logs in with a role that `init` manages.
    pub uses_role: bool,
    /// The text of setup.sql.
    pub setup: String,
    /// setup.sql must be run.
    pub lacks_setup: bool,
    /// The id to give the database, if it has another or none.
    pub new_id: Option<String>,
    /// The `max_slot_wal_keep_size` to set, if any.
    pub slot_limit: Option<String>,
    /// Why no server may be changed, each with its cure.
    pub obstacles: Vec<String>,
}

pub fn draft(installation: &mut Installation, args: &Init, out: &mut impl Write) -> Result<Draft> {
    let may_track = args.queries || installation.folder.read(CONFIG)?.is_some_and(|text| text.contains("tracked"));
    let catalog = read_whole_catalog(&mut installation.session, may_track)?;
    let (rules, asked) = first_rules(installation, args, &catalog)?;
    let chosen = args.queries.then(|| queries::choose(installation, args, &catalog, out)).transpose()?;
    let section = chosen.as_deref().map(tracked_section::text).unwrap_or_default();
    let text = installation.config_text(args, &(section + &rules));
    if let Some(chosen) = &chosen
        && tracked_section::update(&mut installation.folder, &installation.name.0, chosen, &text)?
    {
        writeln!(out, "wrote  the [source.tracked] of {}", args.out.join(CONFIG).display())?;
    }
    let config = installation.config(args, &text)?;
    let tracked = installation.source(&config).map_or(&[][..], |source| &source.tracked);
    if args.queries {
        queries::require_within(installation, args, &catalog, tracked)?;
    }
    let source_rules = config.rules.iter().filter(|rule| config.sources[rule.source].name == installation.name.0);
    let captured = capture::of(&catalog, source_rules)?;
    let PublicationPlan { tables: publishing, mut obstacles, mut notes } = decide(installation, &catalog, &captured)?;
    let (mut id, mut id_sql, mut released, mut lacks_readers) = (None, String::new(), Vec::new(), false);
    if !tracked.is_empty() {
        notes.extend(queries::notes(installation, &catalog, tracked, chosen.as_deref().unwrap_or_default()));
        let Installation { session, folder, heartbeat, role, rights, name, .. } = installation;
        let widened = publishing.iter().filter(|plan| plan.identity.as_deref() == Some("FULL"));
        notes.extend(log_cost::note(session, &widened.map(|plan| plan.table.full_name()).collect())?);
        let readers =
            if rights.makes_roles { database_id::readers(session, &captured, &role.name)? } else { BTreeSet::new() };
        lacks_readers = !readers.is_subset(&database_id::table_readers(session, [heartbeat.id_table()].iter())?);
        let id = id.insert(database_id::choose(folder, session)?);
        id_sql = database_id::setup_sql(catalog.engine, heartbeat, id, &session.user(), &readers);
        released = capture::released(&catalog, &name.0, heartbeat, &captured);
    } else if args.queries {
        obstacles.push(format!(
            "your {CONFIG} tracks no table; copy [source.tracked] from {CONFIG}.new, to below its [[source]]"
        ));
    }

    let config_file = offer(&mut installation.folder, CONFIG, &text, out)?;
    let settings = serde_json::to_string_pretty(&installation.settings(&config, &captured)?)? + "\n";
    let settings = settings_in(&offer(&mut installation.folder, "connector.json", &settings, out)?)?;
    let password = settings.get(PASSWORD_SETTING).map(String::as_str);
    let uses_role = password == Some(MADE_PASSWORD);
    let setup = Setup {
        catalog: &catalog,
        name: &installation.name,
        user: &installation.session.user(),
        role: uses_role.then_some(&installation.role),
        heartbeat: &installation.heartbeat,
        captured: &captured,
        publishing: &publishing,
        released: &released,
        id: &id_sql,
        makes_guard: installation.rights.makes_event_triggers,
        identities: installation.folder.identities(),
    };
    let (setup, undo) = (setup.text(), installation.undo_sql(uses_role || installation.may_have_role));
    let setup = offer(&mut installation.folder, "setup.sql", &setup, out)?;
    offer(&mut installation.folder, "undo.sql", &undo, out)?;
    if let Some(cluster) = &args.strimzi {
        offer(
            &mut installation.folder,
            "strimzi.yaml",
            &manifests::strimzi(&installation.name, cluster, settings.clone())?,
            out,
        )?;
    }
    if args.helm {
        let values = manifests::helm_values(&installation.name, &config_file.text, &installation.session.url.password)?;
        offer(&mut installation.folder, "values.yaml", &values, out)?;
    }

    let is_set_up = catalog.tables.contains_key(&installation.heartbeat.full_name())
        && (id.is_none() || catalog.tables.contains_key(&installation.heartbeat.id_table().full_name()))
        && (released.is_empty() && !lacks_readers)
        && (installation.may_have_role || !uses_role)
        && (catalog.engine == Engine::MySql
            || catalog.publications.get(&installation.name.0).is_some_and(|publication| {
                publication.holds(&installation.heartbeat)
                    && (publication.is_guarded || !installation.rights.makes_event_triggers)
                    && (publication.sends_generated || catalog.version < STRICT_VERSION)
                    && publishing
                        .iter()
                        .all(|plan| plan.identity.is_none() && publication.holds(plan.table) == plan.is_published)
            }));
    let to_set_up = (!is_set_up).then_some(&captured[..]);
    obstacles.extend(obstacles::find(
        &mut installation.session,
        &catalog,
        &installation.name,
        &installation.heartbeat,
        to_set_up,
    )?);
    let unruled = asked.iter().filter(|&&table| !captured.iter().any(|captured| captured.table == table));
    obstacles.extend(unruled.map(|table| {
        format!("your {CONFIG} has no rule for {}; copy it from {CONFIG}.new, or drop that --table", table.full_name())
    }));
    let slot_limit = match catalog.engine {
        Engine::Postgres if catalog.version >= 13 => {
            slot::plan_limit(&mut installation.session, &installation.name, args.slot_limit.as_ref())?
        }
        _ => Ok(None),
    };
    let slot_limit = slot_limit.map_err(|obstacle| obstacles.push(obstacle)).unwrap_or_default();

    notes.extend(catalog.publications.iter().filter(|(_, publication)| publication.all_tables).map(|(name, _)| {
        let heartbeat = installation.heartbeat.full_name();
        format!(
            "the publication {name} holds every table, so its reader gets {heartbeat} too, unless it filters that out"
        )
    }));
    notes.extend((password == Some(GIVEN_PASSWORD)).then(|| {
        let user = &installation.session.url.user;
        format!("the connector logs in as {user}, and Connect stores that password; it gets a login of its own if the URL's user may create one, and connector.json is not edited")
    }));
    let Url { hosts, tls, .. } = &installation.session.url;
    if catalog.engine == Engine::MySql && tls.mode == TlsMode::VerifyFull && hosts[0].name.parse::<IpAddr>().is_ok() {
        notes.push("Debezium wants the name that this address resolves to in the server's certificate; put a name into the URL if it is not there".to_owned());
    }
    notes.iter().try_for_each(|note| writeln!(out, "note   {note}"))?;
    let lacks_setup = setup.is_edited || !is_set_up;
    let found_id = read_database_id(&mut installation.session, &catalog, &installation.heartbeat)?;
    let new_id = id.filter(|id| found_id.as_ref() != Some(id));
    Ok(Draft { config, settings, uses_role, setup: setup.text, lacks_setup, new_id, slot_limit, obstacles })
}

fn offer(folder: &mut Folder, name: &str, text: &str, out: &mut impl Write) -> Result<File> {
    let file = folder.offer(name, text)?;
    match file.is_edited {
        true => writeln!(out, "kept   {}, which you have edited; {name}.new is what it would be", file.path.display()),
        false => writeln!(out, "wrote  {}", file.path.display()),
    }?;
    Ok(file)
}

/// Plans the publication. It also records the replica identities that are about to change, so that `--undo` can restore
/// them.
fn decide<'a>(
    installation: &mut Installation,
    catalog: &Catalog,
    captured: &[Captured<'a>],
) -> Result<PublicationPlan<'a>> {
    if catalog.engine == Engine::MySql {
        return Ok(PublicationPlan::default());
    }
    let is_guarded = installation.is_guarded(catalog);
    let decided =
        PublicationPlanner { catalog, name: &installation.name, is_guarded, changed: installation.folder.identities() }
            .decide(captured);
    for plan in decided.tables.iter().filter(|plan| plan.identity.is_some()) {
        let (was, table) =
            (survey::replica_identity(&mut installation.session, plan.table)?, plan.table.quoted(catalog.engine));
        if was != "FULL" {
            installation.folder.identities().entry(table).or_insert(was);
        }
    }
    Ok(decided)
}

/// The rules for `--preset` and `--table` as TOML, and the tables that were asked for.
fn first_rules<'a>(
    installation: &mut Installation,
    args: &Init,
    catalog: &'a Catalog,
) -> Result<(String, Vec<&'a Table>)> {
    let (usual, mut tables) = (&installation.usual_schema(), Vec::new());
    // With `--queries`, `--table` chooses the tracked tables instead.
    for asked in args.table.iter().filter(|_| !args.queries) {
        let table = rules::find(catalog, usual, "--table", asked)?;
        tables.extend((!tables.contains(&table)).then_some(table));
    }
    let mut text = args.preset.map(|preset| rules::preset(preset.text(), usual)).unwrap_or_default();
    for table in &tables {
        let has_namesake = tables.iter().any(|other| other.name == table.name && other.schema != table.schema);
        let start = if has_namesake { table.full_name() } else { table.name.clone() };
        text += &rules::of_table(catalog, table, &start, &survey::other_keys(&mut installation.session, table)?)?;
        if args.preset.is_some() {
            // A preset leaves every other key to the shared tier, where no rule reaches it.
            text += &format!("\n[[namespace]]\nprefix = {}\n", rules::string(&format!("{start}:")));
        }
    }
    Ok((text, tables))
}
