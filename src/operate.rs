//! `fenceline status`, `top`, `flush` and `reload`, which talk to a running sidecar.

use std::{
    io::{IsTerminal, Write, stdout},
    path::PathBuf,
    process::ExitCode,
    thread::sleep,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fenceline_sidecar::client::Client;
use serde_json::Value;

use crate::cli::{self, Flush, Sidecar};

const POLL: Duration = Duration::from_millis(100);

fn socket(sidecar: &Sidecar) -> Result<PathBuf> {
    if let Some(socket) = &sidecar.socket {
        return Ok(socket.clone());
    }
    // A pod's file may have changed into one that this release refuses. Its variable overrides the file anyway.
    let is_named = std::env::var_os("FENCELINE_SIDECAR_SOCKET_DIR").is_some_and(|dir| !dir.is_empty());
    let without_file = |error| is_named.then(|| cli::load(None).ok()).flatten().ok_or(error);
    Ok(cli::load(sidecar.config.as_deref()).or_else(without_file)?.sidecar.http_socket())
}

pub fn connect(sidecar: &Sidecar) -> Result<Client> {
    Client::connect(&socket(sidecar)?)
        .map_err(|error| anyhow!("{error:#}; start one, or name its socket with --socket or --config"))
}

pub fn status(sidecar: &Sidecar, json: bool) -> Result<ExitCode> {
    let status = connect(sidecar)?.status()?;
    if json { writeln!(stdout(), "{status}") } else { describe(&status, stdout()) }?;
    Ok(ExitCode::from(u8::from(status["state"] == "stale")))
}

fn describe(status: &Value, mut out: impl Write) -> std::io::Result<()> {
    let text = |value: &Value| value.as_str().unwrap_or("none").to_owned();
    let seconds = |ms: &Value| ms.as_f64().map_or("unknown".to_owned(), |ms| format!("{:.1} s", ms / 1000.0));
    let mib = |bytes: &Value| bytes.as_f64().unwrap_or_default() / f64::from(1 << 20);
    writeln!(out, "state     {} (max_lag {})", text(&status["state"]), seconds(&status["max_lag_ms"]))?;
    for source in status["sources"].as_array().into_iter().flatten() {
        writeln!(
            out,
            "source    {}: {}, lag {}",
            text(&source["name"]),
            text(&source["state"]),
            seconds(&source["lag_ms"])
        )?;
        if let Some(advice) = source["advice"].as_str() {
            writeln!(out, "          stage {}, cause {}: {advice}", text(&source["stage"]), text(&source["cause"]))?;
        }
        let mut reports = status["rules"].as_array().into_iter().flatten();
        reports
            .find(|report| report["source"] == source["name"])
            .map_or(Ok(()), |report| describe_rules(report, &mut out))?;
    }
    if status["replaying"] == true {
        writeln!(out, "snapshot  restored, and not served until the bus has been replayed")?;
    }
    if let Some(level) = status["brownout"].as_str().filter(|&level| level != "off") {
        writeln!(out, "brownout  shedding {}", level.replace('_', "-"))?;
    }
    if let Some(nodes) = status["shared_tier"].as_object() {
        let left_out: Vec<_> =
            nodes.iter().filter(|(_, is_up)| **is_up == false).map(|(name, _)| format!(", not {name}")).collect();
        writeln!(
            out,
            "tier      {} of {} nodes in use{}",
            nodes.len() - left_out.len(),
            nodes.len(),
            left_out.concat()
        )?;
    }
    if status["config_outdated"] == true {
        writeln!(out, "config    its file has changed since the start; `fenceline reload` or a restart takes it")?;
    }
    for unmet in status["degraded"].as_array().into_iter().flatten() {
        writeln!(out, "degraded  {}: {}", text(&unmet["meanwhile"]), text(&unmet["why"]))?;
    }
    for key in status["unannounced_keys"].as_array().into_iter().flatten() {
        writeln!(out, "no rule?  {} changed with no invalidation", text(key).escape_debug())?;
    }
    for other in status["other_installations"].as_array().into_iter().flatten() {
        writeln!(out, "ignored   {}\n            cure:  {}", text(&other["cause"]), text(&other["cure"]))?;
    }
    for cut in status["cut_short"].as_array().into_iter().flatten() {
        describe_cut(cut, &seconds(&status["max_lag_ms"]), &mut out)?;
    }
    writeln!(out, "position  {}", text(&status["position"]))?;
    writeln!(
        out,
        "entries   {} in {:.1} of {:.1} MiB",
        status["entries"],
        mib(&status["store_bytes"]),
        mib(&status["max_store_bytes"])
    )?;
    let map = &status["map"];
    // An older sidecar has neither.
    if map.is_object() {
        writeln!(out, "reads     {} hits, {} from the map; {} misses", status["hits"], map["hits"], status["misses"])?;
        writeln!(out, "map       {} keys in {:.1} MiB, {} readers", map["keys"], mib(&map["bytes"]), map["readers"])?;
    }
    writeln!(out, "queued    {} invalidations", status["queued_invalidations"])
}

/// It came from a client or over the bus, and may hold control characters.
fn printable(value: &Value) -> String {
    value.as_str().unwrap_or_default().replace(char::is_control, " ")
}

fn describe_cut(cut: &Value, max_lag: &str, mut out: impl Write) -> std::io::Result<()> {
    let life = if cut["passing"] == true { "ended early".to_owned() } else { format!("got {max_lag} at most") };
    let (fills, namespace, reason) = (&cut["fills"], printable(&cut["namespace"]), printable(&cut["reason"]));
    writeln!(out, "cut short {fills} values of {namespace} {life}, and not their TTL ({reason})")?;
    for example in cut["examples"].as_array().into_iter().flatten() {
        let part = |words, name| example[name].is_string().then(|| format!("{words}{}", printable(&example[name])));
        let parts = [part("", "key"), part(", which depends on ", "dependency"), part(", by the rule ", "rule")];
        writeln!(out, "            key:   {}", parts.into_iter().flatten().collect::<String>())?;
    }
    writeln!(out, "            cause: {}\n            cure:  {}", printable(&cut["cause"]), printable(&cut["cure"]))
}

fn describe_rules(report: &Value, mut out: impl Write) -> std::io::Result<()> {
    let text = printable;
    writeln!(
        out,
        "rules     {} verified, {} unverified, {} blind",
        report["verified"], report["unverified"], report["blind"]
    )?;
    let rules = report["rules"].as_array().map_or(&[][..], Vec::as_slice);
    for alike in rules.chunk_by(|a, b| a["cause"] == b["cause"]) {
        for rule in alike {
            writeln!(out, "          {}: {} of {}", text(&rule["state"]), text(&rule["rule"]), text(&rule["table"]))?;
        }
        if alike[0]["cause"].is_string() {
            writeln!(
                out,
                "            cause: {}\n            cure:  {}",
                text(&alike[0]["cause"]),
                text(&alike[0]["cure"])
            )?;
        }
    }
    Ok(())
}

pub fn top(sidecar: &Sidecar, once: bool) -> Result<()> {
    let (mut client, live) = (connect(sidecar)?, !once && stdout().is_terminal());
    loop {
        // Home and clear, then the whole screen in one write, so that it does not flicker.
        let mut screen = Vec::from(if live { "\x1b[H\x1b[2J" } else { "" });
        describe(&client.status()?, &mut screen)?;
        writeln!(screen, "\n{:>9}  {:<6}  KEY", "READS/S", "PINNED")?;
        for hot in client.request("GET", "/v1/hot", &[], b"")?.json()["keys"].as_array().into_iter().flatten() {
            // A key may hold control characters.
            let key: String = hot["key"].as_str().unwrap_or_default().escape_debug().take(100).collect();
            let (rate, pinned) =
                (hot["reads_per_s"].as_u64().unwrap_or_default(), if hot["pinned"] == true { "yes" } else { "" });
            writeln!(screen, "{rate:>9}  {pinned:<6}  {key}")?;
        }
        stdout().write_all(&screen)?;
        if !live {
            return Ok(());
        }
        sleep(Duration::from_secs(1));
    }
}

pub fn flush(sidecar: &Sidecar, what: &Flush) -> Result<ExitCode> {
    let mut client = connect(sidecar)?;
    let response = match &what.key {
        Some(key) => client.delete(key)?,
        None => client.delete_prefix(what.prefix.as_deref().unwrap_or_default())?,
    };
    match (response.status, response.header("Fenceline-Position")) {
        (204, Some(position)) => {
            writeln!(stdout(), "flushed here, and on the bus for every other pod at position {position}")?
        }
        (202, _) => {
            eprintln!("flushed in this pod only: the bus is away, and the sidecar will publish it when that is back");
            return Ok(ExitCode::FAILURE);
        }
        (status, _) => {
            bail!("the sidecar answered {status}: {}", response.json()["message"].as_str().unwrap_or_default())
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// It waits until the sidecar is fresh again, so that a loop over pods takes one at a time and stops at a bad one.
pub fn reload(sidecar: &Sidecar) -> Result<ExitCode> {
    let mut old = connect(sidecar)?;
    let response = old.request("POST", "/v1/reload", &[], b"")?;
    ensure!(response.status != 404, "this sidecar is of a release that cannot reload; restart it");
    if response.status != 202 {
        bail!("the sidecar goes on as it was: {}", response.json()["message"].as_str().unwrap_or(&response.text()));
    }
    while old.status().is_ok() {
        sleep(POLL);
    }
    // Each try waits ten seconds, and a snapshot may take longer to write and to read.
    let started = (0..6).find_map(|_| connect(sidecar).and_then(|mut new| Ok((new.status()?, new))).ok());
    let (first, mut new) = started.context("the sidecar has stopped and not started again; its log says why")?;
    for _ in 0..first["max_lag_ms"].as_u64().unwrap_or_default() / POLL.as_millis() as u64 {
        if new.status()?["state"] != "stale" {
            break;
        }
        sleep(POLL);
    }
    drop(new);
    status(sidecar, false)
}
