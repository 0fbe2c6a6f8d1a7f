//! Prints what became of an application's statements, for people.

use std::io::{self, Write};

use serde_json::Value;

use super::status::printable;

pub fn describe(report: &Value, mut out: impl Write) -> io::Result<()> {
    let [hits, misses, refused] = ["hits", "misses", "refused"].map(|name| report[name].as_u64().unwrap_or_default());
    match (100 * hits).checked_div(hits + misses + refused) {
        Some(percent) => writeln!(out, "{hits} hits ({percent}%), {misses} misses, {refused} refused")?,
        None => writeln!(
            out,
            "No statement has come yet. Turn the query cache on in the application, and request a page with GET."
        )?,
    }
    for checks in report["refused_connections"].as_array().into_iter().flatten() {
        writeln!(out, "\n{:>9}  checks of connections were refused", checks["count"].to_string())?;
        describe_reason(checks, &mut out)?;
    }
    for count in ["hits", "misses", "refused"] {
        for (rank, shape) in report[format!("most_{count}")].as_array().into_iter().flatten().enumerate() {
            if rank == 0 {
                writeln!(out, "\n{:>9}  STATEMENT", count.to_uppercase())?;
            }
            writeln!(out, "{:>9}  {}", shape[count].to_string(), printable(&shape["statement"]))?;
            describe_reason(shape, &mut out)?;
        }
    }
    Ok(())
}

fn describe_reason(item: &Value, mut out: impl Write) -> io::Result<()> {
    if !item["reason"].is_string() {
        return Ok(());
    }
    let [reason, cause, cure] = ["reason", "cause", "cure"].map(|name| printable(&item[name]));
    writeln!(out, "             cause: {cause} ({reason})\n             cure:  {cure}")
}
