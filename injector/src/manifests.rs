//! `fenceline inject`: makes the webhook's additions to the pod templates of a YAML or JSON file.

use anyhow::{Context, Result, anyhow, ensure};
use fenceline_config::{Fault, decode_text, file_format_fault};
use serde_json::Value;

use crate::{
    patch::{LABEL, additions, asks_for_sidecar},
    settings::Settings,
};

/// The manifests with their sidecars.
#[derive(Default)]
pub struct Injected {
    pub text: String,
    /// Warnings for the user.
    pub notes: Vec<String>,
}

/// Adds the sidecar to every pod template that asks for it. A document that needs nothing is passed on unchanged, with
/// its comments.
pub fn inject(settings: &Settings, bytes: &[u8]) -> Result<Injected> {
    let to_error = |fault: Fault| anyhow!("{}; {}", fault.problem, fault.cure);
    let text = decode_text(bytes).map_err(to_error)?;
    inject_text(settings, &text).map_err(|error| file_format_fault(&text).map_or(error, to_error))
}

fn inject_text(settings: &Settings, text: &str) -> Result<Injected> {
    let (mut injected, mut line, mut objects, mut asking) = (Injected::default(), 1, 0, 0);
    for document in documents(text) {
        // Numbers and booleans as kubectl reads them, where 0644 is octal and yes is true.
        let options = serde_saphyr::options! { legacy_octal_numbers: true, with_snippet: false };
        let object = serde_saphyr::from_str_with_options::<Option<Value>>(document, options);
        let original =
            object.map_err(|error| anyhow!("the document from line {line} is not YAML: {error}"))?.unwrap_or_default();
        ensure!(
            original.is_null() || original["kind"].is_string(),
            "the document from line {line} has no `kind`; give Kubernetes manifests"
        );
        let mut object = original.clone();
        asking += visit(settings, &mut object, &mut injected.notes)
            .with_context(|| format!("the document from line {line}"))?;
        injected.text += &if object == original {
            document.to_owned()
        } else if document.trim_start().starts_with('{') {
            format!("{object:#}\n")
        } else {
            format!("{}{}", if document.starts_with("---") { "---\n" } else { "" }, serde_saphyr::to_string(&object)?)
        };
        (line, objects) = (line + document.matches('\n').count(), objects + usize::from(!object.is_null()));
    }
    ensure!(objects > 0, "the input holds no manifest");
    injected.notes.extend(
        (asking == 0).then(|| format!("no pod template has the label {LABEL}: \"true\", so nothing was added")),
    );
    Ok(injected)
}

/// Splits the text into documents, each with the `---` that begins it. No YAML scalar can have that marker at the start
/// of a line.
fn documents(text: &str) -> impl Iterator<Item = &str> {
    let is_marker = |&at: &usize| text[at + 3..].chars().next().is_none_or(char::is_whitespace);
    let starts: Vec<_> = [0]
        .into_iter()
        .chain(text.match_indices("\n---").map(|(at, _)| at + 1).filter(is_marker))
        .chain([text.len()])
        .collect();
    (1..starts.len()).map(move |index| &text[starts[index - 1]..starts[index]])
}

/// Injects into an object, or into the items of a list. Returns how many pod templates ask for a sidecar.
fn visit(settings: &Settings, object: &mut Value, notes: &mut Vec<String>) -> Result<usize> {
    if object["kind"].as_str().is_some_and(|kind| kind.ends_with("List")) {
        let items = object.get_mut("items").and_then(Value::as_array_mut).into_iter().flatten();
        return items.map(|item| visit(settings, item, notes)).sum();
    }
    let name = format!(
        "{} {}",
        object["kind"].as_str().unwrap_or_default(),
        object["metadata"]["name"].as_str().unwrap_or_default()
    );
    let places =
        if object["kind"] == "Pod" { &[""][..] } else { &["/spec/template", "/spec/jobTemplate/spec/template"] };
    let claims = object["spec"]["volumeClaimTemplates"].as_array().cloned().unwrap_or_default();
    let is_labelled = asks_for_sidecar(object) == Ok(true);
    let place = places.iter().find(|place| object.pointer(place).is_some_and(|pod| pod["spec"].is_object()));
    let Some(pod) = place.and_then(|place| object.pointer_mut(place)) else { return Ok(0) };
    additions(settings, pod, &claims)
        .map_err(|why| anyhow!("{name}: {why}"))?
        .into_iter()
        .for_each(|addition| addition.apply(pod));
    let asks = asks_for_sidecar(pod) == Ok(true);
    notes.extend(
        (is_labelled && !asks).then(|| format!("{name} has the label {LABEL} itself; move it to its pod template")),
    );
    Ok(asks.into())
}
