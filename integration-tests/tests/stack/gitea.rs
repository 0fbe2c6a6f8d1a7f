//! The preset, on the columns of Gitea's tables that it uses and with the keys that Gitea makes.

use fenceline_integration_tests::repository;

use super::*;

pub const SCHEMA: &str = "
    drop table branch, tag, repository;
    create table repository (id bigint primary key, default_branch text, updated_unix bigint);
    create table branch (id bigserial primary key, repo_id bigint, name text, commit_id text, is_deleted boolean);
    create table release (id bigserial primary key, repo_id bigint, tag_name text, sha1 text);
    create table user_setting (id bigserial primary key, user_id bigint, setting_key varchar(255), setting_value text);
    alter table user_setting replica identity full;
    insert into user_setting (user_id, setting_key) values (1, 'rpm.key.public'), (12, 'rpm.key.public');
    alter table branch replica identity full;
    alter table release replica identity full;
    insert into repository values (1, 'main'), (12, 'main');
    insert into branch (repo_id, name) values (1, 'main'), (1, 'topic'), (12, 'main');
    insert into release (repo_id, tag_name) values (1, 'v1');";

/// `printf 1:main | sha256sum`
const STATUS: &str = "commit_status:1a0fd15cddc5e0274ae77764ce0c4ee1f507c1747902d04a442ab8471d407cb5";
const GRAPH: &str = "commits-count-1-graph-false-[]-[]";
const KEYS: [&str; 14] = [
    "commits-count-1-ref-main",
    "commits-count-1-ref-topic",
    "commits-count-1-ref-v1",
    "commits-count-1-commit-a11ce00",
    "1-main",
    "1-topic",
    STATUS,
    "12-main",
    "last_commit:00",
    GRAPH,
    "commits-count-1-commit-HEAD",
    "commits-count-1-commit-@~10",
    "user_1.setting.rpm.key.public",
    "user_12.setting.rpm.key.public",
];

/// Returns an example with Gitea's tables, and a deployment with the preset and `config`.
pub fn behind_the_preset(stack: &Stack, name: &str, config: &str) -> (Example, Deployment) {
    let tables = &["branch", "release", "repository", "user_setting"];
    let mut example = Example::new(stack, BINARY, name, ExampleOptions { tables, ..ExampleOptions::default() });
    example.sql(SCHEMA);
    let database_url = format!("database_url = '{}'", stack.postgres.url(name));
    let preset = std::fs::read_to_string(repository("presets/gitea.toml"))
        .unwrap()
        .replace("\"gitea\"", &format!("{name:?}"))
        .replace("http://localhost:8083", &stack.connect.url)
        .replace("# database_url = { env = \"DATABASE_URL\" }", &database_url);
    let config = format!("[kafka]\nbrokers = '{}'\nbus = '{name}.bus'\n{preset}{config}", stack.kafka.address);
    (example, Deployment::new(BINARY, &config, Some(stack.logs.join(name))))
}

#[test]
fn each_write_invalidates_the_keys_that_it_changes_and_no_other_repositorys() {
    let stack = Stack::shared();
    let (mut example, deployment) = behind_the_preset(&stack, "gitea", "");
    let (_invalidator, [mut pod]) = deployment.start_all();
    let [main_count, topic_count, tag_count, commit_count, main, topic, .., head_count, revision_count, setting, _] =
        KEYS;
    for (write, gone) in [
        (
            "update branch set commit_id = 'new' where repo_id = 1 and name = 'main'",
            &[main_count, commit_count, main, topic, STATUS, GRAPH, head_count, revision_count][..],
        ),
        (
            "update repository set default_branch = 'topic' where id = 1",
            &[commit_count, main, topic, head_count, revision_count],
        ),
        (
            "update branch set is_deleted = true where name = 'topic'",
            &[topic_count, commit_count, main, topic, GRAPH, head_count, revision_count],
        ),
        ("update release set sha1 = 'moved'", &[tag_count, commit_count, head_count, revision_count]),
        ("update user_setting set setting_value = 'new' where user_id = 1", &[setting]),
        ("delete from user_setting where user_id = 1", &[setting]),
        (
            "delete from repository where id = 1",
            &[main_count, topic_count, tag_count, commit_count, main, topic, GRAPH, head_count, revision_count],
        ),
    ] {
        pod.client.delete(STATUS).unwrap();
        pod.client.delete(GRAPH).unwrap();
        pod.write_local_all(&KEYS, "old");
        assert!(pod.redis().ask(&format!("TTL {GRAPH}")).parse::<u32>().unwrap() <= 30);
        example.sql(write);
        pod.catch_up();
        assert_eq!(KEYS.into_iter().filter(|key| pod.get(key).status != 200).collect::<Vec<_>>(), gone, "{write}");
    }
    assert_eq!(problems(&deployment, None), [""; 0]);

    // The rules prove each kind of key that the preset keeps for hours.
    let lasting = [main_count, tag_count, commit_count, main, setting];
    lasting.iter().for_each(|key| _ = pod.client.delete(key).unwrap());
    pod.cache_all(&lasting, "new");
    lasting.iter().for_each(|key| assert!(ttl_ms(&pod.get(key)) > Some(3_600_000), "{key}"));

    // A kind of key that a later Gitea may add. Only the rule for a repository's deletion reaches it.
    let (unknown, mut redis) = ("commits-count-12-tree-main", pod.redis());
    assert_eq!(redis.ask(&format!("SET {unknown} 1 EX 57600")), "OK");
    assert!(redis.ask(&format!("TTL {unknown}")).parse::<u32>().unwrap() <= 30);
    let cut = pod.status()["cut_short"][0].take();
    assert_eq!([&cut["reason"], &cut["examples"][0]["key"]], ["some_writes", unknown]);
}
