//! The status page's section on the query cache.

use super::html::{escaped, sentence};
use crate::queries::{Reason, Report, ShapeReport};

/// The page shows fewer statements than `fenceline queries`.
const SHOWN: usize = 5;

/// Empty until an adapter has asked.
pub fn render(report: &Report) -> String {
    let Report { hits, misses, refused, .. } = report;
    if hits + misses + refused == 0 && report.refused_connections.is_empty() {
        return String::new();
    }
    let connections = report
        .refused_connections
        .iter()
        .map(|checks| format!("<p>{} checks of connections were refused. {}", checks.count, explained(&checks.reason)));
    format!(
        "<section><h2>Queries <small>{hits} hits, {misses} misses, {refused} refused</small></h2>{}{}{}{}</section>",
        connections.collect::<String>(),
        table("Most hits", &report.most_hits, |shape| shape.hits),
        table("Most misses", &report.most_misses, |shape| shape.misses),
        table("Most refused", &report.most_refused, |shape| shape.refused),
    )
}

fn table(title: &str, shapes: &[ShapeReport], count: fn(&ShapeReport) -> u64) -> String {
    let rows = shapes.iter().take(SHOWN).map(|shape| {
        let reason = shape.reason.as_ref().map(|reason| format!("<small>{}</small>", explained(reason)));
        format!("<tr><td>{}<td><code>{}</code>{}", count(shape), escaped(&shape.statement), reason.unwrap_or_default())
    });
    if shapes.is_empty() {
        String::new()
    } else {
        format!("<table><caption>{title}{}</table>", rows.collect::<String>())
    }
}

fn explained(reason: &Reason) -> String {
    format!("{} Cure: {}. ({})", sentence(&reason.cause), escaped(reason.cure), reason.name)
}
