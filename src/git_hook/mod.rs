//! `fenceline git-hook`: Git's `reference-transaction` hook. Whatever goes wrong, the push goes on.

mod caller;

use std::{
    collections::BTreeSet,
    fs,
    io::{Read, stdin},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
    sync::mpsc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use caller::Caller;
use fenceline_schemas::{
    Invalidation, MAX_KEY_BYTES,
    template::{Part, Template},
};

use crate::{
    cli::{self, GitHook},
    operate,
};

const DEADLINE: Duration = Duration::from_secs(3);
/// Each key waits for the bus, so more keys than this are invalidated by their common prefix.
const MAX_KEYS: usize = 32;

pub fn run(args: GitHook) {
    let mut updates = Vec::new();
    let read = stdin().read_to_end(&mut updates);
    // In any earlier state the refs have not moved, and a reader could fill their old values again.
    if args.state != "committed" {
        return;
    }
    let caller = Caller::find();
    if caller == Caller::Packs {
        return;
    }
    let (done, result) = mpsc::channel();
    std::thread::spawn(move || done.send(read.map_err(Into::into).and_then(|_| invalidate(&args, caller, &updates))));
    let result = result.recv_timeout(DEADLINE).unwrap_or_else(|_| Err(anyhow!("the sidecar did not answer in time")));
    result.unwrap_or_else(|error| warn(&format!("{error:#}")));
}

pub fn warn(why: &str) {
    // Not `eprintln!`, which panics if the pusher has gone.
    let line = format!("fenceline: cached refs may be old until their TTL ends: {}\n", why.trim_end());
    let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
}

fn invalidate(args: &GitHook, caller: Caller, updates: &[u8]) -> Result<()> {
    let lines = updates.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut words = line.trim_ascii().splitn(3, |&byte| byte == b' ').skip(1);
        words.next().zip(words.next())
    });
    let mut refs: BTreeSet<_> = lines.clone().map(|(_, name)| name).collect();
    // `HEAD` may point to a branch that moved, and a current Git does not report that.
    if refs.iter().any(|name| name.starts_with(b"refs/heads/")) {
        refs.insert(b"HEAD");
    }
    let is_branch_gone =
        |(new, name): (&[u8], &[u8])| name.starts_with(b"refs/heads/") && new.iter().all(|&digit| digit == b'0');
    let may_be_rename = caller == Caller::MayRename && lines.clone().any(is_branch_gone);
    let repository = repository(args)?;
    let mut client = operate::connect(&args.sidecar)?;
    let mut all_published = true;
    for template in &args.key {
        for invalidation in invalidations(template, &repository, &refs, may_be_rename)? {
            let response = match invalidation {
                Invalidation::Prefix { prefix } => client.delete_prefix(prefix)?,
                other => client.delete(other.target())?,
            };
            ensure!(matches!(response.status, 202 | 204), "the sidecar answered {}", response.text());
            all_published &= response.status == 204;
        }
    }
    ensure!(all_published, "the bus is away, so other pods are told only once it is back");
    Ok(())
}

fn repository(args: &GitHook) -> Result<Vec<u8>> {
    if let Some(name) = &args.repository {
        return Ok(name.clone().into_bytes());
    }
    let configured = || Ok::<_, anyhow::Error>(cli::load(args.sidecar.config.as_deref())?.git.map(|git| git.root));
    let root = args.root.clone().map_or_else(configured, |root| Ok(Some(root)))?;
    let root = root.context("the repository has no name; give --repository, --root, or a --config with `git.root`")?;
    // Git runs a hook in the repository, or at the top of its work tree.
    let dir = std::env::var_os("GIT_DIR").map_or(PathBuf::from("."), PathBuf::from).canonicalize()?;
    // A linked work tree has a folder of its own, which names the repository's.
    let common = fs::read_to_string(dir.join("commondir")).map(|common| dir.join(common.trim_end_matches('\n')));
    let dir = common.map_or(Ok(dir), |common| common.canonicalize())?;
    let dir = if dir.ends_with(".git") { dir.parent().unwrap_or(&dir) } else { &dir };
    let path =
        dir.strip_prefix(root.canonicalize()?).context("the repository is not under the root; give --repository")?;
    Ok(path.as_os_str().as_bytes().to_vec())
}

fn invalidations(
    template: &Template,
    repository: &[u8],
    refs: &BTreeSet<&[u8]>,
    widens: bool,
) -> Result<Vec<Invalidation>> {
    // Renders the key of a ref, or with `None` the prefix up to where the ref would begin.
    let render = |full: Option<&[u8]>| {
        let mut key = Vec::new();
        for part in template.parts() {
            key.extend(match (part, full) {
                (Part::Text(text), _) => text.as_bytes(),
                (Part::Column(name), _) if name == "repository" => repository,
                (Part::Column(name), Some(full)) if name == "ref" => full,
                (Part::Column(name), Some(full)) if name == "name" => {
                    full.strip_prefix(b"refs/heads/").or(full.strip_prefix(b"refs/tags/")).unwrap_or(full)
                }
                (Part::Column(name), None) if name == "ref" || name == "name" => break,
                _ => bail!("--key {template} may hold only {{repository}}, {{ref}} and {{name}}"),
            });
        }
        Ok(key)
    };
    let keys = refs.iter().map(|&full| render(Some(full))).collect::<Result<BTreeSet<_>>>()?;
    if widens || keys.len() > MAX_KEYS {
        return Ok(vec![Invalidation::Prefix { prefix: render(None)? }]);
    }
    Ok(keys.into_iter().filter(|key| key.len() <= MAX_KEY_BYTES).map(|key| Invalidation::Deleted { key }).collect())
}
