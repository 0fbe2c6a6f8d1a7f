//! Git objects and pack indexes, and the hook that invalidates refs.

use std::{
    fs,
    os::unix::fs::symlink,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use fenceline_integration_tests::{Repository, Signal};
use fenceline_sidecar::client::Client;
use tempfile::TempDir;

use super::*;

const HELLO: (&str, &str) = ("ce013625030ba8dba906f756967f9e9ca394464a", "blob 6\0hello\n");

/// Git keys are immutable, so they are served with no bus.
fn serve(settings: &str) -> (TempDir, Pod, Deployment) {
    let root = tempfile::tempdir().unwrap();
    let deployment = without_kafka_with(&format!("[git]\nroot = {:?}\n{settings}", root.path()));
    (root, deployment.pod(), deployment)
}

fn noise(bytes: usize, seed: u64) -> Vec<u8> {
    let mut content = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut content);
    content
}

#[track_caller]
fn assert_all_served(pod: &mut Pod, name: &str, objects: &[(String, Vec<u8>)]) {
    for (id, bytes) in objects {
        let response = pod.get(&format!("obj:{name}/{id}"));
        assert!(
            response.status == 200 && response.body == *bytes,
            "{id}: {} {:.200}",
            response.status,
            response.text()
        );
    }
}

#[track_caller]
fn assert_refused(pod: &mut Pod, key: &str, status: u16, words: &str) {
    let response = pod.get(key);
    assert!(
        response.status == status && response.text().contains(words),
        "{key}: {} {:.200}",
        response.status,
        response.text()
    );
}

#[test]
fn every_object_equals_what_cat_file_gives_in_both_hashes_and_both_kinds_of_delta() {
    let (root, mut pod, _deployment) = serve("");
    for (name, options, by_offset) in [("acme/a.git", "--bare", true), ("b", "--object-format=sha256", false)] {
        let repository = Repository::init(&root.path().join(name), options);
        repository.grow(40, 150, 1);
        repository.git(&format!("-c repack.useDeltaBaseOffset={by_offset} repack -adfq --depth=50"));
        repository.grow(40, 30, 2);
        repository.git("tag -a v1 -m Release main");
        repository.blob(b"");
        let objects = repository.objects();
        assert!(objects.len() > 1500 && objects.iter().take(50).any(|(id, _)| repository.is_delta(id)));
        assert_all_served(&mut pod, name, &objects);
        let mut expected = objects.iter();
        pod.redis().pipeline(objects.iter().map(|(id, _)| ["GET".to_owned(), format!("obj:{name}/{id}")]), |reply| {
            assert_eq!(reply, Reply::Bulk(expected.next().unwrap().1.clone()))
        });
        assert!(pod.node.metric("fenceline_sidecar_reads_total", "outcome=\"hit") >= objects.len() as f64);
    }
}

#[test]
fn mget_and_a_transaction_keep_their_order_among_loads_hits_and_errors() {
    let (root, pod, _deployment) = serve("");
    let repository = Repository::init(&root.path().join("r"), "--bare");
    repository.grow(30, 2, 1);
    let objects = repository.objects();
    let mut keys: Vec<_> = objects.iter().map(|(id, _)| format!("obj:r/{id}")).collect();
    let mut expected: Vec<_> = objects.into_iter().map(|(_, bytes)| Reply::Bulk(bytes)).collect();
    let mut redis = pod.redis();
    assert_eq!(
        ["MULTI", &format!("GET {}", keys[3]), "PING", "GET obj:r/x"].map(|command| redis.ask(command))[3],
        "QUEUED"
    );
    let Reply::Array(replies) = redis.call(&["EXEC"]) else { panic!("no array") };
    assert_eq!(replies[..2], [expected[3].clone(), Reply::Simple("PONG".into())]);
    assert!(replies[2].text().starts_with("-INVALID reason=bad_key"));
    keys.insert(20, format!("obj:r/{}", HELLO.0));
    expected.insert(20, Reply::Nil);
    assert_eq!(redis.call(&[&["MGET".to_owned()], &keys[..]].concat()), Reply::Array(expected));
}

#[test]
fn pack_index_is_served_as_it_is_on_disk() {
    let (root, mut pod, _deployment) =
        serve("[[namespace]]\nprefix = 'idx:small/'\nmode = 'immutable'\nmax_value = 100");
    for name in ["r", "small"] {
        let repository = Repository::init(&root.path().join(name), "--bare");
        repository.grow(10, 10, 1);
        repository.git("repack -adq");
        let packs = fs::read_dir(repository.0.join("objects/pack")).unwrap().map(|entry| entry.unwrap().path());
        let index = packs.into_iter().find(|path| path.extension().unwrap() == "idx").unwrap();
        let id = &index.file_stem().unwrap().to_str().unwrap()[5..];
        assert_eq!(pod.get(&format!("idx:{name}/{id}")).body, fs::read(&index).unwrap());
        assert_refused(&mut pod, &format!("idx:{name}/{}", HELLO.0), 410, "ABSENT");
    }
    assert_eq!(pod.status()["entries"], 1);

    let repository = Repository::init(&root.path().join("maintained"), "--bare");
    repository.blob(b"hello\n");
    repository.git("maintenance run --task=loose-objects");
    let packs = fs::read_dir(repository.0.join("objects/pack")).unwrap().map(|entry| entry.unwrap().path());
    let index = packs.into_iter().find(|path| path.extension().unwrap() == "idx").unwrap();
    let id = index.file_stem().unwrap().to_str().unwrap().strip_prefix("loose-").unwrap();
    assert_eq!(pod.get(&format!("idx:maintained/{id}")).body, fs::read(&index).unwrap());
}

#[test]
fn object_larger_than_memory_streams_through_uncached_whether_loose_packed_or_a_delta() {
    let (root, mut pod, _deployment) = serve("[sidecar]\nmemory = '48MiB'");
    let repository = Repository::init(&root.path().join("r"), "--bare");
    let mut content = noise(1 << 20, 1).repeat(50);
    let mut blobs = Vec::new();
    for edit in 0..3 {
        content.splice(edit << 24..edit << 24, noise(200, edit as u64));
        repository.commit(&[("large", &content)]);
        blobs.push(repository.git("rev-parse main:large"));
    }
    repository.git("-c pack.compression=0 repack -adfq");
    assert_eq!(blobs.iter().filter(|id| repository.is_delta(id)).count(), 2);
    repository.blob(&noise(3 << 20, 9));
    let objects = repository.objects();
    assert_all_served(&mut pod, "r", &objects);
    let (id, bytes) = objects.iter().find(|(id, _)| *id == blobs[0]).unwrap();
    let mut redis = pod.redis();
    assert!(redis.call(&["GET", &format!("obj:r/{id}")]) == Reply::Bulk(bytes.clone()));
    assert_eq!(redis.call(&["FL.GET", &format!("obj:r/{id}")]).field("staleness_ms"), "0");
    assert_eq!(pod.node.metric("fenceline_sidecar_loads_total", "streamed"), 6.0);
    assert!(pod.status()["store_bytes"].as_u64().unwrap() < 1 << 20);
}

#[test]
fn many_readers_of_large_objects_at_once_all_get_theirs() {
    let (root, pod, _deployment) = serve("[sidecar]\nmemory = '64MiB'");
    let id = Repository::init(&root.path().join("r"), "--bare").blob(&noise(1_000_000, 1));
    std::thread::scope(|scope| {
        for _ in 0..32 {
            scope.spawn(|| {
                let mut client = Client::connect(&pod.socket).unwrap();
                (0..4).for_each(|_| assert_eq!(client.get(&format!("obj:r/{id}"), &[]).unwrap().body.len(), 1_000_013));
            });
        }
    });
}

#[test]
fn alternates_are_followed_and_no_repository_is_served_what_only_another_has() {
    let (root, mut pod, _deployment) = serve("");
    let [pool, fork, deep, _other] = ["pool.git", "a/fork.git", "b/c/deep.git", "other.git"]
        .map(|name| Repository::init(&root.path().join(name), "--bare"));
    pool.grow(10, 20, 1);
    fs::write(fork.0.join("objects/info/alternates"), "# shared\n../../../pool.git/objects\n").unwrap();
    fs::write(deep.0.join("objects/info/alternates"), "../../../../a/fork.git/objects\n").unwrap();
    assert_eq!(fork.blob(b"hello\n"), HELLO.0);
    assert_eq!(deep.objects().len(), pool.objects().len() + 1);
    assert_all_served(&mut pod, "b/c/deep.git", &deep.objects());
    assert_eq!(pod.put(&format!("obj:{}", HELLO.0), HELLO.1, &[]).status, 204);
    for name in ["pool.git", "other.git", "none.git", "b"] {
        assert_refused(&mut pod, &format!("obj:{name}/{}", HELLO.0), 410, "ABSENT");
    }
    assert_eq!(pod.put(&format!("obj:other.git/{}", HELLO.0), HELLO.1, &[]).json()["reason"], "read_through");
    assert_refused(&mut pod, &format!("obj:other.git/{}", HELLO.0), 410, "ABSENT");
}

#[test]
fn object_shows_as_soon_as_it_is_written_and_goes_once_it_is_pruned() {
    let (root, mut pod, _deployment) = serve("recheck = '200ms'");
    let repository = Repository::init(&root.path().join("r"), "--bare");
    let key = format!("obj:r/{}", HELLO.0);
    assert_refused(&mut pod, &key, 410, "ABSENT");
    repository.blob(b"hello\n");
    eventually("it has been rechecked", || {
        pod.assert_hit(&key, HELLO.1);
        (pod.node.metric("fenceline_sidecar_loads_total", "found") >= 2.0).then_some(()).ok_or("loaded once")
    });
    repository.git("gc --quiet --prune=now");
    pod.until_status(&key, 410);
}

#[test]
fn one_recheck_renews_the_repositorys_other_objects_but_none_that_it_has_lost() {
    let (root, mut pod, _deployment) = serve("recheck = '4s'");
    let repository = Repository::init(&root.path().join("r"), "--bare");
    repository.grow(3, 1, 1);
    let (objects, lost) = (repository.objects(), format!("obj:r/{}", repository.blob(b"hello\n")));
    pod.assert_hit(&lost, HELLO.1);
    assert_all_served(&mut pod, "r", &objects);
    repository.git("gc --quiet --prune=now");
    let (mut redis, key) = (pod.redis(), |place: usize| format!("obj:r/{}", objects[place].0));
    eventually("all are due", || {
        let was_due = redis.ask(&format!("EXISTS {} {} {lost}", key(0), key(1))) == "0";
        was_due.then_some(()).ok_or("not due yet")
    });
    pod.get(&key(0));
    eventually("it is renewed", || (redis.ask(&format!("EXISTS {}", key(1))) == "1").then_some(()).ok_or("not yet"));
    assert_refused(&mut pod, &lost, 410, "ABSENT");
}

#[test]
fn no_read_fails_while_the_repository_is_repacked_again_and_again() {
    let (root, pod, _deployment) = serve("recheck = '1ms'");
    let repository = Repository::init(&root.path().join("r"), "--bare");
    repository.grow(10, 10, 1);
    let (objects, done) = (repository.objects(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let read = || {
            let mut client = Client::connect(&pod.socket).unwrap();
            for (id, bytes) in objects.iter().cycle().take(200_000).take_while(|_| !done.load(Relaxed)) {
                let response = client.get(&format!("obj:r/{id}"), &[]).unwrap();
                assert!(response.body == *bytes, "{id}: {}", response.text());
            }
        };
        (0..2).for_each(|_| drop(scope.spawn(read)));
        for round in 0..12 {
            // Unreachable objects become loose, and are packed again once they are reachable.
            let main = repository.commit(&[("round", &[round])]);
            repository.git("update-ref -d refs/heads/main");
            repository.git("repack -Adq");
            repository.git(&format!("update-ref refs/heads/main {main}"));
            repository.git(["gc --quiet", "repack -dq", "repack -adfq --write-midx"][usize::from(round % 3)]);
        }
        done.store(true, Relaxed);
    });
}

#[test]
fn no_path_symlink_or_alternate_leaves_the_root() {
    let (root, mut pod, _deployment) = serve("");
    let beyond = tempfile::tempdir().unwrap();
    let outside = Repository::init(beyond.path(), "--bare");
    outside.commit(&[("hello", b"hello\n")]);
    outside.git("repack -aq");
    let (objects, loose) = (outside.0.join("objects"), format!("{}/{}", &HELLO.0[..2], &HELLO.0[2..]));
    let linked = |name: &str, path: &str| {
        let link = Repository::init(&root.path().join(name), "--bare").0.join("objects").join(path);
        let _ = fs::remove_dir_all(&link);
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        symlink(objects.join(path), link.components().as_path()).unwrap();
    };
    symlink(&outside.0, root.path().join("whole")).unwrap();
    for (name, path) in [("objects", ""), ("packs", "pack"), ("fan", &HELLO.0[..2]), ("loose", &loose)] {
        linked(name, path);
    }
    for entry in fs::read_dir(objects.join("pack")).unwrap() {
        linked("pack", &format!("pack/{}", entry.unwrap().file_name().display()));
    }
    let alternates = Repository::init(&root.path().join("alternate"), "--bare").0.join("objects/info/alternates");
    fs::write(alternates, objects.to_str().unwrap()).unwrap();
    for name in ["whole", "objects", "packs", "fan", "loose", "pack", "alternate"] {
        assert_eq!(Repository(root.path().join(name)).git(&format!("cat-file -p {}", HELLO.0)), "hello");
        assert_refused(&mut pod, &format!("obj:{name}/{}", HELLO.0), 502, "leads out of `git.root`");
    }
    let climb = format!("../{}", beyond.path().file_name().unwrap().display());
    for path in [&climb, outside.0.to_str().unwrap(), "", ".", "a//b", "a\0"] {
        assert_refused(&mut pod, &format!("obj:{path}/{}", HELLO.0), 400, "bad_key");
    }
    Repository::init(&root.path().join("real"), "--bare").blob(b"hello\n");
    symlink("real", root.path().join("inside")).unwrap();
    pod.assert_hit(&format!("obj:inside/{}", HELLO.0), HELLO.1);
}

#[test]
fn corrupt_object_is_never_served_whole() {
    let (root, mut pod, _deployment) = serve("");
    let repository = Repository::init(&root.path().join("r"), "--bare");
    let path = |id: &str| repository.0.join("objects").join(&id[..2]).join(&id[2..]);
    let [small, large] = [10, 2 << 20].map(|bytes| {
        let [id, other] = [1, 2].map(|seed| repository.blob(&noise(bytes, seed)));
        fs::rename(path(&other), path(&id)).unwrap();
        format!("obj:r/{id}")
    });
    assert_refused(&mut pod, &small, 502, "git fsck");
    assert!(pod.client.get(&large, &[]).is_err());
}

#[test]
fn fill_must_have_the_hash_that_its_key_names_and_keep_to_the_caps() {
    let deployment = without_kafka();
    let mut pod = deployment.pod();
    let sha256 = "2cf8d83d9ee29543b34a87727421fdecb7e3f3a183d337639025de576db9ebb4";
    for id in [HELLO.0, sha256] {
        let key = format!("obj:{id}");
        for wrong in ["blob 6\0jello\n", "hello\n", ""] {
            let response = pod.put(&key, wrong, &[]);
            assert_eq!((response.status, response.json()["reason"].as_str()), (422, Some("wrong_hash")));
        }
        assert_eq!(pod.redis().call(&["SET", &key, "poison"]).text(), "OK");
        pod.assert_miss(&key);
        assert_eq!(pod.put(&key, HELLO.1, &[]).status, 204);
        pod.put(&key, "poison", &[]);
        pod.assert_hit(&key, HELLO.1);
    }
    // The plain SHA-1 of "hello\n".
    assert_eq!(pod.put("obj:f572d396fae9206628714fb2ce00f72e94f2258f", "hello\n", &[]).status, 422);
    // An id that is cut short names no object, so this is an ordinary key behind the closed gate.
    assert_eq!(pod.put("obj:ce0136", HELLO.1, &[]).status, 503);
    let mut put = |key: &str, bytes: usize| pod.put(key, &"x".repeat(bytes), &[]).status;
    let object = format!("obj:{}", HELLO.0);
    assert_eq!([put(&object, 1 << 20), put(&object, (1 << 20) + 1)], [422, 413]);
    assert_eq!([put(PACK_INDEX, 16 << 20), put(PACK_INDEX, (16 << 20) + 1)], [204, 413]);
    assert!(pod.status()["store_bytes"].as_u64().unwrap() < 1 << 20);
}

fn hook(repository: &Repository, arguments: &str) {
    repository.hook(&format!("exec {BINARY} git-hook {arguments} \"$@\""));
}

fn remote_and_clone(root: &Path) -> (Repository, Repository) {
    let (remote, clone) =
        (Repository::init(&root.join("acme/widgets.git"), "--bare"), Repository::init(&root.join("clone"), ""));
    clone.git(&format!("remote add origin {}", remote.0.display()));
    (remote, clone)
}

#[test]
fn push_invalidates_its_refs_in_two_sidecars_and_a_large_one_their_repository() {
    let (root, mut fleet) = (tempfile::tempdir().unwrap(), fleet("[[namespace]]\nprefix = 'ref:'\nttl = '1h'"));
    let (remote, clone) = remote_and_clone(root.path());
    hook(&remote, &format!("--socket {} --root {}", fleet.a.socket.display(), root.path().display()));
    let keys =
        ["ref:acme/widgets.git/main", "ref:acme/widgets.git/v1", "ref:acme/widgets.git/quiet", "ref:other.git/main"];
    for pod in [&mut fleet.a, &mut fleet.b] {
        pod.cache_all(&keys, "old");
    }
    let commit = clone.commit(&[("file", b"1")]);
    clone.git("push origin main main:refs/tags/v1");
    fleet.a.assert_miss(keys[0]);
    for pod in [&mut fleet.a, &mut fleet.b] {
        keys[..2].iter().for_each(|key| drop(pod.until_status(key, 404)));
        pod.assert_hit(keys[2], "old");
    }
    clone.git(&format!(
        "push --atomic origin {}",
        (0..40).map(|n| format!("{commit}:refs/heads/b{n} ")).collect::<String>()
    ));
    fleet.b.until_status(keys[2], 404);
    fleet.b.assert_hit(keys[3], "old");
}

#[test]
fn hook_follows_a_work_tree_and_a_rename_and_spares_refs_that_are_only_packed() {
    let (root, mut fleet) = (tempfile::tempdir().unwrap(), fleet("[[namespace]]\nprefix = 'ref:'\nttl = '1h'"));
    let (remote, clone) = remote_and_clone(root.path());
    clone.commit(&[("file", b"1")]);
    clone.git("push origin main main:refs/heads/topic main:refs/heads/old main:refs/heads/merged");
    hook(&remote, &format!("--socket {} --root {}", fleet.a.socket.display(), root.path().display()));
    let linked = Repository(root.path().join("linked"));
    remote.git(&format!("worktree add {} topic", linked.0.display()));
    let keys = ["main", "topic", "new", "HEAD"].map(|name| format!("ref:acme/widgets.git/{name}"));
    for (repository, command, expected) in [
        (&remote, "pack-refs --all", [200; 4]),
        (&remote, "branch loose main", [200, 200, 200, 404]),
        (&remote, "--no-pager --git-dir . pack-refs --all", [200; 4]),
        (&linked, "commit --allow-empty -m more", [200, 404, 200, 404]),
        (&remote, "gc --quiet", [200; 4]),
        (&clone, "push origin :merged", [200, 200, 200, 404]),
        (&remote, "tag v1 main", [200; 4]),
        (&remote, "branch -m old new", [404; 4]),
    ] {
        fleet.a.write_local_all(&keys, "old");
        repository.git(command);
        assert_eq!(keys.each_ref().map(|key| fleet.a.get(key).status), expected, "{command}");
    }
}

#[test]
fn documented_hook_lets_a_push_through_where_the_binary_is_missing() {
    let root = tempfile::tempdir().unwrap();
    let (remote, clone) = remote_and_clone(root.path());
    let page = fs::read_to_string(fenceline_integration_tests::repository("docs/git.md")).unwrap();
    let script = page.split("```").find_map(|block| block.strip_prefix("sh\n#!/bin/sh\n")).unwrap();
    remote.hook(&format!("PATH=/nowhere\n{script}"));
    let commit = clone.commit(&[("file", b"1")]);
    clone.git("push origin main");
    assert_eq!(remote.git("rev-parse main"), commit);
}

#[test]
fn hook_never_fails_a_push_and_says_what_went_wrong() {
    let (root, deployment) = (tempfile::tempdir().unwrap(), without_kafka());
    let (remote, clone) = remote_and_clone(root.path());
    let (queueing, mut paused) = (deployment.pod(), deployment.pod());
    paused.node.process.signal(Signal::STOP);
    let at = |socket: &Path| format!("--repository 1 --socket {}", socket.display());
    for (arguments, why) in [
        (at(&root.path().join("none.sock")), "no sidecar answers"),
        (at(&paused.socket), "did not answer in time"),
        (at(&queueing.socket), "the bus is away"),
        (at(&queueing.socket) + " --key {branch}", "may hold only"),
        ("--misspelt".to_owned(), "unexpected argument"),
        (format!("--config {}", root.path().join("none.toml").display()), "cannot be read"),
        (String::new(), "give --repository"),
    ] {
        hook(&remote, &arguments);
        let commit = clone.commit(&[("file", arguments.as_bytes())]);
        let (code, _, errors) = output(&mut clone.command("push origin main"));
        assert!(code == 0 && errors.contains(why), "{arguments}: {errors}");
        assert_eq!(remote.git("rev-parse main"), commit);
    }
}
