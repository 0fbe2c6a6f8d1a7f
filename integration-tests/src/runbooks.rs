//! Extracts the shell commands of runbooks/, so that tests can run them.

use std::fs;

use crate::checkout::repository;

/// This marker separates a section's diagnosis from its mitigation.
const FIX: &str = "**Fix:**";

/// Every section of every page, as its link (`lag.md#clocks`) and its text.
fn sections() -> Vec<(String, String)> {
    let mut sections = Vec::new();
    for file in fs::read_dir(repository("runbooks")).expect("the folder exists").flatten() {
        let (page, text) = (file.file_name(), fs::read_to_string(file.path()).expect("it is text"));
        for section in text.split("\n## ") {
            let heading = section.lines().next().unwrap_or_default().to_lowercase();
            let anchor = heading.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "");
            sections.push((format!("{}#{anchor}", page.display()), section.to_owned()));
        }
    }
    sections
}

/// One `sh` block of a page.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RunbookStep {
    /// Its page and section, as in `lag.md#clocks`.
    pub link: String,
    /// Whether it belongs to the section's mitigation, and not to its diagnosis.
    pub mitigates: bool,
    pub script: String,
}

impl RunbookStep {
    pub fn all() -> Vec<RunbookStep> {
        let mut steps = Vec::new();
        for (link, text) in sections() {
            let (diagnosis, mitigation) = text.split_once(FIX).unwrap_or((text.as_str(), ""));
            for (mitigates, part) in [(false, diagnosis), (true, mitigation)] {
                let scripts = part.split("```").filter_map(|block| block.strip_prefix("sh\n"));
                steps.extend(scripts.map(|script| RunbookStep {
                    link: link.clone(),
                    mitigates,
                    script: script.into(),
                }));
            }
        }
        steps
    }

    /// The first block of that section's diagnosis.
    pub fn diagnosis(link: &str) -> Option<RunbookStep> {
        RunbookStep::all().into_iter().find(|step| step.link == link && !step.mitigates)
    }

    /// The first block of that section's mitigation.
    pub fn mitigation(link: &str) -> Option<RunbookStep> {
        RunbookStep::all().into_iter().find(|step| step.link == link && step.mitigates)
    }

    /// The text of that section, if the page and the heading exist.
    pub fn section(link: &str) -> Option<String> {
        sections().into_iter().find(|(candidate, _)| candidate == link).map(|(_, text)| text)
    }

    /// Whether the line asks the API server about pods or the injector, and so is left to `make cluster`.
    pub fn needs_cluster(line: &str) -> bool {
        line.starts_with("kubectl") && (line.contains(" get ") || line.contains("component=injector"))
    }
}
