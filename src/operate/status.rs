//! Prints a sidecar's status for people.

use std::io::Write;

use serde_json::Value;

pub fn describe(status: &Value, mut out: impl Write) -> std::io::Result<()> {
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
    writeln!(out, "reads     {} hits, {} from the map; {} misses", status["hits"], map["hits"], status["misses"])?;
    writeln!(out, "map       {} keys in {:.1} MiB, {} readers", map["keys"], mib(&map["bytes"]), map["readers"])?;
    writeln!(out, "queued    {} invalidations", status["queued_invalidations"])
}

/// Text with its control characters replaced, since it came from a client or over the bus.
pub fn printable(value: &Value) -> String {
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
