//! The status page on the admin port: plain HTML and SVG, with no script and nothing from elsewhere.

use std::{collections::BTreeSet, fmt::Write};

use fenceline_core::BrownoutLevel;
use fenceline_schemas::{Cause, RuleReport, Stage};

use super::{
    Reporter, chart,
    html::{escaped, sentence},
    queries,
    reporter::Status,
};
use crate::{
    bus::{Source, State},
    telemetry::cuts::{CutShort, Example},
};

fn state_name(state: State) -> &'static str {
    ["fresh", "lagging", "stale"][state as usize]
}

pub fn render(reporter: &Reporter) -> String {
    let status = reporter.status();
    let meaning = match status.state {
        State::Fresh => "Reads are served.",
        State::Lagging => "Reads are served, and the proof of their freshness is getting old.",
        State::Stale => "Reads that a stale source gates get 503 STALE.",
    };
    let history = &reporter.lags.lock();
    let sources = status.sources.iter().enumerate().map(|(index, source)| {
        let lags: Vec<_> = history.get(index).into_iter().flatten().copied().chain([source.lag_ms]).collect();
        section(source, &chart::render(&lags, &reporter.freshness))
    });
    let mib = |bytes: usize| bytes >> 20;
    let percent =
        |part: u64, all: u64| (100 * part).checked_div(all).map_or("none yet".to_owned(), |part| format!("{part}%"));
    let mut facts = vec![
        ("Hits since the start", percent(status.hits, status.hits + status.misses)),
        ("Of those, from shared memory", percent(status.map.hits, status.hits)),
        ("Entries", status.entries.to_string()),
        ("Their memory", format!("{} of {} MiB", mib(status.store_bytes), mib(status.max_store_bytes))),
        ("Connections", status.connections.to_string()),
        ("Brownout", if status.brownout == BrownoutLevel::Off { "off" } else { "shedding" }.to_owned()),
    ];
    let rules = |count: fn(&RuleReport) -> usize| status.rules.iter().map(count).sum::<usize>();
    facts.extend((!status.rules.is_empty()).then(|| {
        let (verified, unverified, blind) =
            (rules(|report| report.verified), rules(|report| report.unverified), rules(|report| report.blind));
        ("Rules", format!("{verified} verified, {unverified} unverified, {blind} blind"))
    }));
    facts.extend(status.shared_tier.as_ref().map(|nodes| {
        ("Shared tier", format!("{} of {} nodes", nodes.values().filter(|&&is_up| is_up).count(), nodes.len()))
    }));
    facts.extend(status.config_outdated.then(|| ("Configuration", "changed since the start".to_owned())));
    let unmet: BTreeSet<_> = status.degraded.iter().map(|degraded| degraded.setting.name()).collect();
    facts.extend((!unmet.is_empty()).then(|| ("Runs without", Vec::from_iter(unmet).join(", "))));
    let facts =
        facts.iter().fold(String::new(), |html, (name, value)| html + &format!("<div><dt>{name}<dd>{value}</div>"));
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=refresh content=2><link rel=icon href='data:,'><title>{state} · Fenceline</title><style>{}</style>\
         <header><h1>Fenceline sidecar <b class={state}>{state}</b></h1><p>{meaning}</header>{}{}{}<dl>{facts}</dl>",
        include_str!("style.css"),
        warnings(&status),
        sources.collect::<String>(),
        queries::render(&reporter.queries.report()),
        state = state_name(status.state),
    )
}

/// Other installations on the bus, and the values that are cut short.
fn warnings(status: &Status<'_>) -> String {
    let other_installations = status.other_installations.iter().map(|other| {
        let (cause, cure) = (sentence(&other.cause), sentence(other.cure));
        format!("<section><h2>Another installation <b class=stale>ignored</b></h2><p>{cause} {cure}</section>")
    });
    let cuts = status.cut_short.iter().filter(|cut| !cut.passing).map(|cut| {
        let examples: BTreeSet<_> = cut.examples.iter().map(|example| redacted_example(cut, example)).collect();
        format!(
            "<section><h2>{} <b class=lagging>cut short</b> <small>{} values live for {:.0} s at most, not for their TTL</small></h2>\
             <p>{}<p>{}<p>Cure: {}.<p><small>This page hides the keys' letters and digits. <code>fenceline status</code> shows them.</small></section>",
            escaped(&cut.namespace),
            cut.fills,
            status.max_lag_ms as f64 / 1000.0,
            sentence(cut.cause),
            Vec::from_iter(examples).join("<br>"),
            escaped(cut.cure),
        )
    });
    other_installations.chain(cuts).collect()
}

/// Anyone who can reach the admin port sees this page, and a key may hold a secret. So only a key's configured prefix
/// and its punctuation are shown.
fn redacted_example(cut: &CutShort, example: &Example) -> String {
    let hidden = |text: &str| -> String {
        let hide = |c: char| {
            if c.is_ascii_punctuation() {
                c
            } else if c.is_ascii_digit() {
                '#'
            } else {
                '•'
            }
        };
        text.chars().take(80).map(hide).collect()
    };
    let rest = example.key.strip_prefix(&cut.fixed_start).unwrap_or(&example.key);
    let dependency =
        example.dependency.as_ref().map(|key| format!(", which depends on <code>{}</code>", escaped(&hidden(key))));
    let rule = example.rule.as_ref().map(|rule| format!(", by the rule <code>{}</code>", escaped(rule)));
    let key = escaped(&format!("{}{}", cut.fixed_start, hidden(rest)));
    format!("<code>{key}</code>{}{}", dependency.unwrap_or_default(), rule.unwrap_or_default())
}

fn section(source: &Source<'_>, chart: &str) -> String {
    let state = state_name(source.state);
    let lag =
        source.lag_ms.map_or("no watermark yet".to_owned(), |ms| format!("at most {:.1} s behind", ms as f64 / 1000.0));
    let mut html =
        format!("<section><h2>{} <b class={state}>{state}</b> <small>{lag}</small></h2><ol>", escaped(source.name));
    let late = Cause::from_name(source.cause).stage();
    for stage in Stage::ALL {
        let (class, note) = match late {
            Some(late) if stage == late => (
                if source.state == State::Stale { "late stale" } else { "late lagging" },
                format!("late: {}", source.cause),
            ),
            // A sidecar knows of the earlier stages only what the later ones tell it.
            Some(late) if stage < late => ("unknown", "not known".to_owned()),
            Some(late) if stage > late => ("", "waiting".to_owned()),
            _ => ("", "on time".to_owned()),
        };
        write!(html, "<li id={} class='{class}'>{}<small>{note}</small>", stage.name(), stage.title())
            .expect("a string takes any length");
    }
    let advice = source.advice.map(|advice| format!("<p class=advice>{}</p>", sentence(advice)));
    format!("{html}</ol>{}{chart}</section>", advice.unwrap_or_default())
}
