//! Git does not tell a hook which command runs it, so this asks /proc.

use std::fs;

/// Git's own options whose value is the next word.
const WITH_VALUE: [&str; 8] =
    ["-C", "-c", "--git-dir", "--work-tree", "--namespace", "--super-prefix", "--config-env", "--attr-source"];

/// The kind of Git command that runs the hook.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// Packs refs. It moves none, but tells the hook that it creates and then deletes each one.
    Packs,
    /// Reports every ref that it changes.
    ReportsAll,
    /// May rename a ref, and report only that the old name is gone.
    MayRename,
}

impl Caller {
    pub fn find() -> Caller {
        let parent = |pid: &u32| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
        };
        // The hook's shell may stand in between.
        let ancestors = std::iter::successors(Some(std::os::unix::process::parent_id()), parent).take(2);
        let mut lines = ancestors.filter_map(|pid| fs::read(format!("/proc/{pid}/cmdline")).ok());
        lines.find_map(|line| Caller::of(String::from_utf8_lossy(&line).split('\0'))).unwrap_or(Caller::MayRename)
    }

    /// Classifies a command line. `None` for a command that is not Git's.
    fn of<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<Caller> {
        let command = match words.next()?.rsplit('/').next()?.strip_prefix("git")? {
            "" => loop {
                match words.next().unwrap_or_default() {
                    word if WITH_VALUE.contains(&word) => drop(words.next()),
                    word if word.starts_with('-') => {}
                    word => break word,
                }
            },
            dashed => dashed.strip_prefix('-')?,
        };
        Some(match (command, words.next()) {
            ("pack-refs", _) | ("refs", Some("optimize")) => Caller::Packs,
            ("receive-pack" | "update-ref", _) => Caller::ReportsAll,
            _ => Caller::MayRename,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn command_is_told_from_gits_options_and_from_its_own_arguments() {
        for (line, expected) in [
            ("/usr/lib/git-core/git pack-refs --all", Some(Caller::Packs)),
            ("git --bare -c a=b --git-dir=. refs optimize", Some(Caller::Packs)),
            ("git refs delete optimize", Some(Caller::MayRename)),
            ("git --git-dir pack-refs branch -m pack-refs new", Some(Caller::MayRename)),
            ("git-receive-pack pack-refs", Some(Caller::ReportsAll)),
            ("gitea pack-refs", None),
            ("/bin/sh hooks/reference-transaction committed", None),
        ] {
            assert_eq!(Caller::of(line.split(' ')), expected, "{line}");
        }
    }
}
