//! PostgreSQL's relations, and the functions, operators, casts and roles that bear on any statement.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    AccessError,
    database::Session,
    profile::overview::{Links, Overview, RelationFacts},
};

/// The catalog's rows that the overview is made from, besides those of the rules' tables.
pub const WATCHED: [&str; 9] = [
    "pg_class where relkind = 'S' and relpersistence <> 't'",
    "pg_trigger where not tgisinternal",
    "pg_rewrite where oid >= 16384",
    "pg_constraint where contype = 'f'",
    "pg_proc where oid >= 16384",
    "pg_operator where oid >= 16384",
    "pg_cast where oid >= 16384",
    "pg_depend where refclassid = 'pg_extension'::regclass",
    "pg_extension",
];

/// An expression for `Overview::identity`. The rights on a table, a column or a schema are in that table's identity. A
/// new role with no special attribute and no membership takes nothing from anyone, and so is left out.
pub const IDENTITY: &str = "md5(concat_ws(' ',
    (select string_agg(to_jsonb(m)::text, '' order by to_jsonb(m)::text) from pg_auth_members m),
    (select string_agg(row(oid, rolsuper, rolinherit, rolbypassrls)::text, '' order by oid) from pg_roles
     where rolsuper or rolbypassrls or not rolinherit),
    (select datdba from pg_database where datname = current_database()),
    (select string_agg(row(extname, extversion, extnamespace)::text, '' order by oid) from pg_extension),
    (select string_agg(row(castsource, casttarget, castfunc, castcontext)::text, '' order by oid) from pg_cast where oid >= 16384),
    (select concat(count(*), ':', sum(xmin::text::int8)) from pg_ts_config_map),
    (select concat(count(*), ':', sum(xmin::text::int8)) from pg_ts_dict)))";

/// The types whose printed form names another object, and every type that holds one, a table's row type included.
const VOLATILE_TYPES: &str = "with recursive holds (part, whole) as materialized (
        select typbasetype, oid from pg_type where typbasetype <> 0
        union all select typelem, oid from pg_type where typelem <> 0
        union all select rngsubtype, rngtypid from pg_range
        union all select rngtypid, (to_jsonb(r) ->> 'rngmultitypid')::oid from pg_range r
        union all select atttypid, reltype from pg_attribute join pg_class c on c.oid = attrelid
            where c.oid >= 16384 and attnum > 0 and not attisdropped and reltype <> 0
    ), volatile (id) as (
        select oid from pg_type where oid < 16384 and (typname like 'reg%' or typname = 'aclitem')
        union select whole from volatile join holds on part = id)";

pub fn read(session: &mut Session) -> Result<Overview, AccessError> {
    let of_extension = |catalog: &str, id: &str| {
        format!(
            "{id} in (select objid from pg_depend where refclassid = 'pg_extension'::regclass and classid = '{catalog}'::regclass and deptype = 'e')"
        )
    };
    let is_unknown = format!("p.oid >= 16384 and not (p.provolatile = 'i' and {})", of_extension("pg_proc", "p.oid"));
    let is_lasting =
        |schema: &str| format!("{schema} not in (select oid from pg_namespace where nspname ~ '^pg_temp_')");
    // No statement can call a trigger's function.
    let functions = format!(
        "select lower(proname) from pg_proc p
         where {is_unknown} and {} and prorettype not in ('trigger'::regtype, 'event_trigger'::regtype)",
        is_lasting("pronamespace")
    );
    // A user's operator or cast may give a built-in function another meaning, so it counts whatever it calls.
    let operators = format!(
        "select oprname from pg_operator o join pg_proc p on p.oid = oprcode
         where o.oid >= 16384 and {} and ({is_unknown} or p.provolatile <> 'i' or not {})",
        is_lasting("oprnamespace"),
        of_extension("pg_operator", "o.oid")
    );
    let casts = format!(
        "select lower(typname) from pg_cast c join pg_proc p on p.oid = castfunc join pg_type t on t.oid in (castsource, casttarget)
         where c.oid >= 16384 and ({is_unknown} or p.provolatile <> 'i' or not {})",
        of_extension("pg_cast", "c.oid")
    );
    let mut names =
        |sql: &str| Ok::<BTreeSet<_>, AccessError>(session.rows(sql)?.iter().map(|row| row.text(0)).collect());
    let mut overview = Overview {
        user_functions: names(&functions)?,
        user_operators: names(&operators)?,
        user_casts: names(&casts)?,
        identity: session.row(&format!("select {IDENTITY}"))?.text(0),
        ..Overview::default()
    };
    let (relations, links) = relations(session)?;
    overview.set_relations(relations, &links);
    Ok(overview)
}

fn relations(session: &mut Session) -> Result<(Vec<RelationFacts>, Vec<Links>), AccessError> {
    let rows = session.rows(&format!(
        "{VOLATILE_TYPES}
         select c.oid, nspname, relname, relkind not in ('r', 'p'), relrowsecurity, reltype in (select id from volatile),
             c.oid in (select tgrelid from pg_trigger where not tgisinternal union select ev_class from pg_rewrite)
         from pg_class c join pg_namespace n on n.oid = relnamespace
         where c.oid >= 16384 and relkind in ('r', 'p', 'v', 'm', 'f', 'S') and relpersistence <> 't'"
    ))?;
    let places: BTreeMap<_, _> = rows.iter().enumerate().map(|(at, row)| (row.text(0), at)).collect();
    let mut links: Vec<_> = rows.iter().map(|row| Links { has_hooks: row.flag(6), ..Links::default() }).collect();
    let edges = "select inhparent, inhrelid, true from pg_inherits union all select confrelid, conrelid, false from pg_constraint
        where contype = 'f' and (confdeltype in ('c', 'n', 'd') or confupdtype in ('c', 'n', 'd'))";
    for edge in session.rows(edges)? {
        if let (Some(&parent), Some(&child)) = (places.get(&edge.text(0)), places.get(&edge.text(1))) {
            links[parent].below.push(child);
            links[child].parents.extend(edge.flag(2).then_some(parent));
        }
    }
    let relations = rows.iter().map(|row| RelationFacts {
        is_view: row.flag(3),
        has_row_security: row.flag(4),
        has_volatile_column: row.flag(5),
        ..RelationFacts::new(row.text(1), row.text(2))
    });
    Ok((relations.collect(), links))
}
