//! The `[source.tracked]` section of `fenceline.toml`. `init` keeps it up to date even in a file that is edited
//! elsewhere, so that a rerun picks up new tables.

use std::ops::Range;

use anyhow::Result;
use fenceline_config::{Config, Tracked};

use super::{folder::Folder, installation::CONFIG, rules::string};
use crate::cli::PARSE_CONTEXT;

const HEADER: &str = "[source.tracked]";
const COMMENT: &str = "\n# The tables whose queries are cached, each with the columns whose values go to Kafka as tags.\n\
    # `fenceline init --queries` rewrites this list, unless you have edited it.\n";
/// The section's name in the folder's memory.
const PART: &str = "fenceline.toml [source.tracked]";

fn section(tracked: &[Tracked]) -> String {
    let line = |Tracked { table, columns }: &Tracked| {
        format!("{} = [{}]\n", string(table), Vec::from_iter(columns.iter().map(|name| string(name))).join(", "))
    };
    format!("{HEADER}\n{}", tracked.iter().map(line).collect::<String>())
}

/// The section with its comment, for a file that `init` writes whole.
pub fn text(tracked: &[Tracked]) -> String {
    format!("{COMMENT}{}", section(tracked))
}

/// Puts the section into an edited file, if that has none or the one that `init` last wrote. `whole` is the file as
/// `init` would write it. Returns whether the file was changed.
pub fn update(folder: &mut Folder, source: &str, tracked: &[Tracked], whole: &str) -> Result<bool> {
    let (file, section) = (folder.preview(CONFIG, whole)?, section(tracked));
    let updated = match find(&file.text) {
        Some(found) if !file.is_edited || folder.has_written(PART, &file.text[found.clone()]) => {
            [&file.text[..found.start], &section, &file.text[found.end..]].concat()
        }
        Some(_) => return Ok(false),
        None => format!("{}\n{COMMENT}{section}", file.text.trim_end()),
    };
    // At the file's end the section belongs to the last source, which may be another.
    let has_it = |config: Config| config.sources.iter().any(|it| it.name == source && !it.tracked.is_empty());
    let is_changed = updated.replace('\r', "") != file.text.replace('\r', "");
    if is_changed && !Config::parse(&updated, PARSE_CONTEXT).is_ok_and(has_it) {
        return Ok(false);
    } else if is_changed {
        folder.rewrite(CONFIG, &updated)?;
    }
    folder.note_written(PART, &section)?;
    Ok(is_changed)
}

/// Where the header and the lines of tables that follow it are.
fn find(text: &str) -> Option<Range<usize>> {
    let lines = || text.split_inclusive('\n');
    let header = lines().position(|line| line.trim_end() == HEADER)?;
    let start: usize = lines().take(header).map(str::len).sum();
    let tables = lines().skip(header + 1).take_while(|line| line.starts_with('"')).count();
    Some(start..start + lines().skip(header).take(1 + tables).map(str::len).sum::<usize>())
}
