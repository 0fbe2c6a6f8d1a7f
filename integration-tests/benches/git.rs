//! Zipf reads of trees and blobs, against `git cat-file --batch`. `FENCELINE_REPOSITORY` names a repository to clone in
//! place of the generated one.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{
    io::{BufRead, BufReader, Read, Write, copy, sink},
    os::unix::net::UnixStream,
    process::Stdio,
    time::{Duration, Instant},
};

use fenceline_client::{Client, Options};
use fenceline_integration_tests::{Fleet, Redis, Repository, Zipf, percentile};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const MEMORY_MIB: usize = 256;
const WARM_UP_READS: usize = 1_000_000;
const READS: usize = 200_000;
const TURNS: usize = 3;

fn main() {
    let root = tempfile::tempdir().unwrap();
    let repository = Repository::init(&root.path().join("r"), "--bare");
    match std::env::var("FENCELINE_REPOSITORY") {
        Ok(path) => drop(repository.git(&format!("fetch --quiet {path} HEAD:main"))),
        Err(_) => repository.grow(5000, 5000, 1),
    }
    repository.git("repack -adfq");
    let listed = repository.git("cat-file --batch-all-objects --batch-check");
    let objects = listed
        .lines()
        .map(|line| line.split(' ').collect::<Vec<_>>())
        .filter(|words| matches!(words[1], "tree" | "blob"));
    // Sorted by id, which is unrelated to size and age.
    let (ids, sizes): (Vec<_>, Vec<usize>) =
        objects.map(|words| (words[0], words[2].parse::<usize>().unwrap())).unzip();
    println!("{} trees and blobs, {} MiB; memory = {MEMORY_MIB} MiB", ids.len(), sizes.iter().sum::<usize>() >> 20);

    let fleet = Fleet::new(BINARY, &format!("[sidecar]\nmemory = '{MEMORY_MIB}MiB'\n[git]\nroot = {:?}", root.path()));
    let socket = UnixStream::connect(fleet.a.resp_socket()).unwrap();
    let mut ours = Server { input: Box::new(socket.try_clone().unwrap()), output: reader(socket), is_git: false };
    let mut child =
        repository.command("cat-file --batch").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut git = Server {
        input: Box::new(child.stdin.take().unwrap()),
        output: reader(child.stdout.take().unwrap()),
        is_git: true,
    };

    let first: Vec<_> = ids.iter().rev().take(5000).collect();
    for (name, server) in [("Fenceline", &mut ours), ("git", &mut git)] {
        let mut times: Vec<_> = first.iter().map(|id| server.read(&[id], 1).as_secs_f64() * 1e3).collect();
        let [p50, p99] = [0.5, 0.99].map(|share| percentile(&mut times, share));
        println!("first read, {name:<10} p50 {p50:.2} ms, p99 {p99:.2} ms");
    }

    let mut zipf = Zipf::new(ids.len(), 1.0);
    let mut trace = |reads: usize| (0..reads).map(|_| ids[zipf.sample()]).collect::<Vec<_>>();
    ours.read(&trace(WARM_UP_READS), 64);
    git.read(&trace(READS), 64);
    let count = |outcome: &str| fleet.a.node.metric("fenceline_sidecar_reads_total", &format!("outcome=\"{outcome}"));
    let before = [count("hit"), count("miss")];
    for depth in [1, 64] {
        let mut turns = [(); TURNS].map(|()| {
            let trace = trace(READS);
            [&mut ours, &mut git].map(|server| READS as f64 / server.read(&trace, depth).as_secs_f64())
        });
        turns.sort_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
        let [ours, git] = turns[TURNS / 2];
        println!("{depth:>2} at a time: Fenceline {ours:.0}/s, git {git:.0}/s, ratio {:.1}", ours / git);
    }
    let (hits, misses) = (count("hit") - before[0], count("miss") - before[1]);
    let held = fleet.a.node.metric("fenceline_sidecar_store_bytes", "") as usize >> 20;
    println!("hit ratio {:.1}%, with {held} MiB of entries", 100.0 * hits / (hits + misses));

    let client = Client::new(Options::at(fleet.a.resp_socket()));
    let through_client = |ids: &[&str]| {
        let (start, mut key) = (Instant::now(), String::new());
        for id in ids {
            key.replace_range(.., "obj:r/");
            key.push_str(id);
            assert!(client.get_or_load(&key, || Err("the sidecar loads it".into())).unwrap().is_some());
        }
        start.elapsed()
    };
    through_client(&trace(WARM_UP_READS));
    let before = client.stats().map_hits;
    let mut turns = [(); TURNS].map(|()| {
        let trace = trace(READS);
        [through_client(&trace), git.read(&trace, 1)].map(|time| READS as f64 / time.as_secs_f64())
    });
    turns.sort_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
    let ([ours, theirs], share) =
        (turns[TURNS / 2], (client.stats().map_hits - before) as f64 / (TURNS * READS) as f64);
    println!(" 1 at a time: the Rust client {ours:.0}/s, git {theirs:.0}/s, ratio {:.1}", ours / theirs);
    let mapped = fleet.a.node.metric("fenceline_sidecar_map_bytes", "") as usize >> 20;
    println!("{:.1}% of its reads came from the map, which has {mapped} MiB", 100.0 * share);
    drop(git);
    child.wait().unwrap();
}

fn reader(source: impl Read + 'static) -> BufReader<Box<dyn Read>> {
    BufReader::with_capacity(256 << 10, Box::new(source))
}

struct Server {
    input: Box<dyn Write>,
    output: BufReader<Box<dyn Read>>,
    is_git: bool,
}

impl Server {
    /// Reads the objects, `depth` at a time. Both servers answer with a line that ends in a size, that many bytes, and
    /// a line end.
    fn read(&mut self, ids: &[&str], depth: usize) -> Duration {
        let (start, mut requests, mut line) = (Instant::now(), Vec::new(), String::new());
        for batch in ids.chunks(depth) {
            requests.clear();
            for id in batch {
                match self.is_git {
                    true => writeln!(requests, "{id}").unwrap(),
                    false => Redis::encode(&["GET", &format!("obj:r/{id}")], &mut requests),
                }
            }
            self.input.write_all(&requests).unwrap();
            for _ in batch {
                line.clear();
                self.output.read_line(&mut line).unwrap();
                let size: u64 = line.trim_end().rsplit([' ', '$']).next().unwrap().parse().expect(&line);
                copy(&mut self.output.by_ref().take(size + 2 - u64::from(self.is_git)), &mut sink()).unwrap();
            }
        }
        start.elapsed()
    }
}
