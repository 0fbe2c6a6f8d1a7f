//! An AdmissionReview of admission.k8s.io/v1, and its answer.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use crate::{
    patch::{Addition, additions},
    settings::Webhook,
};

const API_VERSION: &str = "admission.k8s.io/v1";
pub const OUTCOMES: [&str; 3] = ["injected", "unchanged", "refused"];

/// Returns the response and its label from `OUTCOMES`. `None` if the input is not such a review.
pub fn answer(webhook: &Webhook, review: &Value) -> Option<(Value, &'static str)> {
    let request =
        Some(&review["request"]).filter(|request| review["apiVersion"] == API_VERSION && request["uid"].is_string())?;
    let mut response = json!({"uid": request["uid"], "allowed": true});
    let outcome = match decide(webhook, request) {
        Ok(additions) if additions.is_empty() => "unchanged",
        Ok(additions) => {
            response["patchType"] = "JSONPatch".into();
            response["patch"] =
                STANDARD.encode(additions.iter().map(Addition::to_json).collect::<Value>().to_string()).into();
            "injected"
        }
        Err(why) => {
            tracing::warn!(namespace = request["namespace"].as_str(), why, "refusing a pod");
            response["allowed"] = false.into();
            response["status"] = json!({"code": 400, "message": format!("fenceline: {why}")});
            "refused"
        }
    };
    Some((json!({"apiVersion": API_VERSION, "kind": "AdmissionReview", "response": response}), outcome))
}

fn decide(webhook: &Webhook, request: &Value) -> Result<Vec<Addition>, String> {
    // A new pod's own metadata may not name its namespace yet.
    let namespace = request["namespace"].as_str().unwrap_or_default();
    let is_new_pod = request["operation"] == "CREATE"
        && request["kind"]["kind"] == "Pod"
        && request["subResource"].as_str().is_none_or(str::is_empty);
    if !is_new_pod || namespace == "kube-system" || Some(namespace) == webhook.own_namespace.as_deref() {
        return Ok(Vec::new());
    }
    let additions = additions(&webhook.settings, &request["object"], &[])?;
    if !additions.is_empty()
        && !webhook.namespaces.is_empty()
        && !webhook.namespaces.iter().any(|listed| listed == namespace)
    {
        // The pod would wait for its ConfigMap for ever, with no explanation.
        return Err(format!(
            "the namespace {namespace} does not have the sidecar's configuration; add it to the chart's applicationNamespaces"
        ));
    }
    Ok(additions)
}
