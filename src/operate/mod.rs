//! `fenceline status`, `top`, `queries`, `explain --sql`, `flush` and `reload`, which talk to a running sidecar.

mod queries;
mod status;

use std::{
    io::{IsTerminal, Write, stdout},
    path::PathBuf,
    process::ExitCode,
    thread::sleep,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fenceline_sidecar::client::Client;
use serde_json::json;
use status::{describe, printable};

use crate::cli::{self, Explain, ExplainStatement, Flush, Sidecar};

const POLL: Duration = Duration::from_millis(100);

fn socket(sidecar: &Sidecar) -> Result<PathBuf> {
    if let Some(socket) = &sidecar.socket {
        return Ok(socket.clone());
    }
    // A pod's file may have changed into one that cannot be loaded. The variable overrides the file anyway.
    let is_named = std::env::var_os("FENCELINE_SIDECAR_SOCKET_DIR").is_some_and(|dir| !dir.is_empty());
    let without_file = |error| is_named.then(|| cli::load(None).ok()).flatten().ok_or(error);
    Ok(cli::load(sidecar.config.as_deref()).or_else(without_file)?.sidecar.http_socket())
}

/// Connects to the sidecar that `--socket` or `--config` names.
pub fn connect(sidecar: &Sidecar) -> Result<Client> {
    Client::connect(&socket(sidecar)?)
        .map_err(|error| anyhow!("{error:#}; start one, or name its socket with --socket or --config"))
}

pub fn status(sidecar: &Sidecar, json: bool) -> Result<ExitCode> {
    let status = connect(sidecar)?.status()?;
    if json { writeln!(stdout(), "{status}") } else { describe(&status, stdout()) }?;
    Ok(ExitCode::from(u8::from(status["state"] == "stale")))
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

pub fn queries(sidecar: &Sidecar, json: bool) -> Result<()> {
    let report = connect(sidecar)?.request("GET", "/v1/queries", &[], b"")?.json();
    Ok(if json { writeln!(stdout(), "{report}") } else { queries::describe(&report, stdout()) }?)
}

/// Prints a statement's tags, one on each line.
pub fn explain(Explain { config, statement, .. }: Explain) -> Result<ExitCode> {
    let ExplainStatement { sql, parameter, search_path, source, socket } = statement;
    let typed =
        |value: &String| value.parse::<i128>().map_or_else(|_| format!("t{value}"), |number| format!("i{number}"));
    let parameters: Vec<_> = parameter.iter().map(typed).collect();
    let body = json!({"sql": sql, "parameters": parameters, "search_path": search_path, "source": source});
    let response =
        connect(&Sidecar { config, socket })?.request("POST", "/v1/explain", &[], body.to_string().as_bytes())?;
    let answer = response.json();
    ensure!(response.status == 200, "the sidecar answered {}: {}", response.status, printable(&answer["message"]));
    let Some(tags) = answer["tags"].as_array() else {
        let [reason, cause, cure] = ["reason", "cause", "cure"].map(|name| printable(&answer[name]));
        writeln!(stdout(), "not cached ({reason})\ncause: {cause}\ncure:  {cure}")?;
        return Ok(ExitCode::FAILURE);
    };
    tags.iter().try_for_each(|tag| writeln!(stdout(), "{}", printable(tag)))?;
    Ok(ExitCode::SUCCESS)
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

/// Waits until the sidecar is fresh again, so that a loop over pods takes one at a time and stops at a bad one.
pub fn reload(sidecar: &Sidecar) -> Result<ExitCode> {
    let mut old = connect(sidecar)?;
    let response = old.request("POST", "/v1/reload", &[], b"")?;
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
