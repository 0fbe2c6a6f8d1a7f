//! Runs the `sh` blocks of docs/getting-started.md and docs/first-rule.md, each in one shell, and looks for each line of their `text` blocks in the
//! output.

use std::path::Path;

use fenceline_integration_tests::{free_port, repository};

use super::*;

const FIRST_RULE: &str = "docs/first-rule.md";

#[test]
fn query_cache_page_runs_on_postgresql() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_empty_database("tour");
    let (python, example) = (repository(".stack/venv/bin/python"), repository("examples"));
    let start = format!(
        "export PYTHONPATH={} PYTHONDONTWRITEBYTECODE=1; ln -s {} .; PATH={}:$PATH",
        repository("clients/python/src").display(),
        example.display(),
        python.parent().unwrap().display()
    );
    let address = format!("localhost:{}", free_port());
    let names = [("fenceline_guide", "fenceline_tour"), ("localhost:8000", &address)];
    follow(&stack, "docs/getting-started.md", &stack.postgres.url("tour"), &start, &names);
    assert!(!catalog_state(&mut database).contains("fenceline_tour"));
}

#[test]
fn page_runs_on_postgresql_over_tls_as_no_superuser() {
    let stack = Stack::shared();
    let server = stack.add_postgres(&["wal_level=logical", "max_slot_wal_keep_size=1GB"]);
    server.require_tls(&stack.authority);
    let mut database = server.create_empty_database("guide");
    let owner =
        "create role reader login replication createrole password 'secret'; alter database guide owner to reader";
    database.batch_execute(owner).unwrap();
    let url = server.url("guide").replace("postgres@127.0.0.1", "reader:secret@localhost");
    follow(
        &stack,
        FIRST_RULE,
        &format!("{url}?sslmode=verify-full&sslrootcert={}", stack.authority.file("ca.pem")),
        "",
        &[],
    );
    assert!(!catalog_state(&mut database).contains("fenceline"));
}

#[test]
fn page_runs_on_mysql_over_tls_as_no_superuser() {
    let (stack, name) = (Stack::shared(), "handbook");
    let (server, authority) = (stack.add_mariadb(), stack.authority.file("ca.pem"));
    let mut database = server.create_empty_database(name);
    database
        .query_drop(
            "create user reader identified by 'secret'; grant select, insert, update, create, drop on handbook.* to reader;
             grant replication slave, replication client, process, create user on *.* to reader with grant option;
             set global require_secure_transport = on",
        )
        .unwrap();
    let client = format!(
        "psql() {{ shift; while [ $# -gt 0 ]; do MYSQL_PWD=secret {} --no-defaults -h127.0.0.1 -P{} -ureader --ssl-ca={authority} -Ne \"$2\" {name}; shift 2; done; }}",
        server.client.display(),
        server.port
    );
    let url = format!(
        "{}?ssl-mode=VERIFY_IDENTITY&ssl-ca={authority}",
        server.url(name).replace("root@127.0.0.1", "reader:secret@localhost")
    );
    follow(
        &stack,
        FIRST_RULE,
        &url,
        &client,
        &[("public.product", "handbook.product"), ("fenceline-guide", "fenceline-handbook")],
    );
    let left = "select user from mysql.user where user like 'fenceline%' union select table_name from information_schema.tables where table_name like 'fenceline%'";
    assert_eq!(database.query::<String, _>(left).unwrap(), [""; 0]);
}

/// `start` runs first, and `names` are the page's words that differ for this database.
fn follow(stack: &Stack, page: &str, url: &str, start: &str, names: &[(&str, &str)]) {
    let (page, dir) = (fs::read_to_string(repository(page)).unwrap(), tempfile::tempdir().unwrap());
    let page = names.iter().fold(page, |page, (usual, actual)| page.replace(usual, actual));
    let blocks =
        |kind: &'static str| page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(kind));
    let addresses = [
        ("postgres://postgres:postgres@localhost:5432/guide", url.to_owned()),
        ("localhost:9092", stack.kafka.address.clone()),
        ("http://localhost:8083", stack.connect.url.clone()),
    ];
    let script = addresses.iter().fold(blocks("sh\n").collect::<String>(), |script, (usual, actual)| {
        assert_eq!(script.matches(usual).count(), 1);
        script.replace(usual, actual)
    });

    let mut shell = Process::command("timeout");
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    shell.args(["300", "bash", "-ec", &format!("trap 'kill $(jobs -p) 2>/dev/null || :' EXIT\n{start}\n{script}")]);
    shell.current_dir(dir.path()).env("PATH", path).env("no_proxy", "*");
    for role in ["SIDECAR", "INVALIDATOR"] {
        shell.env(format!("FENCELINE_{role}_ADMIN"), format!("127.0.0.1:{}", free_port()));
    }
    let output = shell.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    let pieces: Vec<_> = blocks("text\n").flat_map(str::lines).flat_map(|line| line.split("...")).collect();
    assert!(pieces.iter().any(|piece| piece.ends_with(": 25")));
    pieces.iter().fold(&*printed, |rest, piece| {
        rest.split_once(piece).unwrap_or_else(|| panic!("{piece:?} is not where the page has it:\n{printed}")).1
    });
}
