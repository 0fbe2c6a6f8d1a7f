//! Reads the database and writes the files. It changes nothing else.

use std::{io::Write, net::IpAddr};

use anyhow::Result;
use fenceline_config::{Config, Surroundings};

use super::{
    capture::{self, Captured},
    connector::{GIVEN_PASSWORD, MADE_PASSWORD, PASSWORD_SETTING, Settings},
    folder::{File, Folder},
    manifests, obstacles,
    options::Options,
    publishing::{Decided, Publisher},
    rules,
    site::{CONFIG, Site, settings_in},
    slot,
    sql::Setup,
    survey,
};
use crate::{
    judge::harm::STRICT_VERSION,
    probe::read_whole_catalog,
    profile::{
        Catalog,
        catalog::{Engine, Table},
    },
    session::{tls::TlsMode, url::Url},
};

pub struct Draft {
    pub config: Config,
    /// With no password.
    pub settings: Settings,
    /// The connector logs in with a role that `init` keeps.
    pub uses_role: bool,
    pub setup: String,
    pub lacks_setup: bool,
    /// To be set.
    pub slot_limit: Option<String>,
    pub obstacles: Vec<String>,
}

pub fn draft(
    site: &mut Site,
    options: &Options,
    surroundings: Surroundings<'_>,
    out: &mut impl Write,
) -> Result<Draft> {
    let catalog = read_whole_catalog(&mut site.session)?;
    let (rules, asked) = first_rules(site, options, &catalog)?;
    let (text, config) = site.config(options, &rules, surroundings)?;
    let own_rules = config.rules.iter().filter(|rule| config.sources[rule.source].name == site.name.0);
    let captured = capture::of(&catalog, own_rules)?;
    let Decided { tables: publishing, mut obstacles, mut notes } = decide(site, &catalog, &captured)?;

    let config_file = offer(&mut site.folder, CONFIG, &text, out)?;
    let settings = serde_json::to_string_pretty(&site.settings(&config, &captured)?)? + "\n";
    let settings = settings_in(&offer(&mut site.folder, "connector.json", &settings, out)?)?;
    let password = settings.get(PASSWORD_SETTING).map(String::as_str);
    let uses_role = password == Some(MADE_PASSWORD);
    let setup = Setup {
        catalog: &catalog,
        name: &site.name,
        user: &site.session.user(),
        role: uses_role.then_some(&site.role),
        heartbeat: &site.heartbeat,
        captured: &captured,
        publishing: &publishing,
        makes_guard: site.rights.makes_event_triggers,
        identities: site.folder.identities(),
    };
    let (setup, undo) = (setup.text(), site.undo_sql(uses_role || site.may_have_role));
    let setup = offer(&mut site.folder, "setup.sql", &setup, out)?;
    offer(&mut site.folder, "undo.sql", &undo, out)?;
    if let Some(cluster) = &options.strimzi {
        offer(&mut site.folder, "strimzi.yaml", &manifests::strimzi(&site.name, cluster, settings.clone())?, out)?;
    }
    if options.helm {
        let values = manifests::helm_values(&site.name, &config_file.text, &site.session.url.password)?;
        offer(&mut site.folder, "values.yaml", &values, out)?;
    }

    let is_set_up = catalog.tables.contains_key(&site.heartbeat.full_name())
        && (site.may_have_role || !uses_role)
        && (catalog.engine == Engine::MySql
            || catalog.publications.get(&site.name.0).is_some_and(|own| {
                own.holds(&site.heartbeat)
                    && (own.is_guarded || !site.rights.makes_event_triggers)
                    && (own.sends_generated || catalog.version < STRICT_VERSION)
                    && publishing
                        .iter()
                        .all(|each| each.identity.is_none() && own.holds(each.table) == each.is_published)
            }));
    let to_set_up = (!is_set_up).then_some(&captured[..]);
    obstacles.extend(obstacles::find(&mut site.session, &catalog, &site.name, &site.heartbeat, to_set_up)?);
    let unruled = asked.iter().filter(|&&table| !captured.iter().any(|own| own.table == table));
    obstacles.extend(unruled.map(|table| {
        format!("your {CONFIG} has no rule for {}; copy it from {CONFIG}.new, or drop that --table", table.full_name())
    }));
    let slot_limit = match catalog.engine {
        Engine::Postgres if catalog.version >= 13 => {
            slot::plan_limit(&mut site.session, &site.name, options.slot_limit.as_ref())?
        }
        _ => Ok(None),
    };
    let slot_limit = slot_limit.map_err(|obstacle| obstacles.push(obstacle)).unwrap_or_default();

    notes.extend(catalog.publications.iter().filter(|(_, own)| own.all_tables).map(|(name, _)| {
        let heartbeat = site.heartbeat.full_name();
        format!(
            "the publication {name} holds every table, so its reader gets {heartbeat} too, unless it filters that out"
        )
    }));
    notes.extend((password == Some(GIVEN_PASSWORD)).then(|| {
        let user = &site.session.url.user;
        format!("the connector logs in as {user}, and Connect stores that password; it gets a login of its own if the URL's user may create one, and connector.json is not edited")
    }));
    let Url { hosts, tls, .. } = &site.session.url;
    if catalog.engine == Engine::MySql && tls.mode == TlsMode::VerifyFull && hosts[0].name.parse::<IpAddr>().is_ok() {
        notes.push("Debezium wants the name that this address resolves to in the server's certificate; put a name into the URL if it is not there".to_owned());
    }
    notes.iter().try_for_each(|note| writeln!(out, "note   {note}"))?;
    let lacks_setup = setup.is_edited || !is_set_up;
    Ok(Draft { config, settings, uses_role, setup: setup.text, lacks_setup, slot_limit, obstacles })
}

fn offer(folder: &mut Folder, name: &str, text: &str, out: &mut impl Write) -> Result<File> {
    let file = folder.offer(name, text)?;
    match file.is_edited {
        true => writeln!(out, "kept   {}, which you have edited; {name}.new is what it would be", file.path.display()),
        false => writeln!(out, "wrote  {}", file.path.display()),
    }?;
    Ok(file)
}

/// It also notes the identities that are about to change, so that they can be put back.
fn decide<'a>(site: &mut Site, catalog: &Catalog, captured: &[Captured<'a>]) -> Result<Decided<'a>> {
    if catalog.engine == Engine::MySql {
        return Ok(Decided::default());
    }
    let is_guarded =
        site.rights.makes_event_triggers || catalog.publications.get(&site.name.0).is_some_and(|own| own.is_guarded);
    let decided =
        Publisher { catalog, name: &site.name, is_guarded, changed: site.folder.identities() }.decide(captured);
    for own in decided.tables.iter().filter(|own| own.identity.is_some()) {
        let (was, table) = (survey::replica_identity(&mut site.session, own.table)?, own.table.quoted(catalog.engine));
        if was != "FULL" {
            site.folder.identities().entry(table).or_insert(was);
        }
    }
    Ok(decided)
}

/// Their text, and the tables that were asked for.
fn first_rules<'a>(site: &mut Site, options: &Options, catalog: &'a Catalog) -> Result<(String, Vec<&'a Table>)> {
    let usual = if catalog.engine == Engine::MySql { &site.session.url.database.clone() } else { "public" };
    let mut tables = Vec::new();
    for asked in &options.tables {
        let table = rules::find(catalog, usual, asked)?;
        tables.extend((!tables.contains(&table)).then_some(table));
    }
    let mut text = options.preset.map(|preset| rules::preset(preset, usual)).unwrap_or_default();
    for table in &tables {
        let has_namesake = tables.iter().any(|other| other.name == table.name && other.schema != table.schema);
        let start = if has_namesake { table.full_name() } else { table.name.clone() };
        text += &rules::of_table(catalog, table, &start, &survey::other_keys(&mut site.session, table)?)?;
        if options.preset.is_some() {
            // A preset leaves every other key to the shared tier, where no rule reaches it.
            text += &format!("\n[[namespace]]\nprefix = {}\n", rules::string(&format!("{start}:")));
        }
    }
    Ok((text, tables))
}
