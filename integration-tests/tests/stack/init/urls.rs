//! A URL means what it means to the database's own client.

use fenceline_integration_tests::{CertificateAuthority, free_port};

use super::*;

const TABLE: [&str; 4] = ["--table", "product", "--strimzi", "any"];

/// Each case is a URL, and part of its error or "" for success. The system trusts the server's CA, which must not count
/// where the URL names another.
fn try_each(stack: &Stack, cases: &[(String, &str)]) {
    for (url, words) in cases {
        let init = Init::new(stack, &stack.connect, url.clone());
        let output = init.command(&TABLE).env("SSL_CERT_FILE", stack.authority.file("ca.pem")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() == words.is_empty() && said.contains(words) && !said.contains("horse"),
            "{url}: {said}"
        );
    }
}

fn other_ca() -> (TempDir, String) {
    let dir = tempfile::tempdir().unwrap();
    let file = CertificateAuthority::new(&dir.path().join("stranger")).file("ca.pem");
    (dir, file)
}

/// Sets up with this URL and sees an invalidation, which shows that the connector can log in too.
fn set_up(stack: &Stack, url: &str, write: impl FnOnce()) {
    let init = Init::new(stack, &stack.connect, url.to_owned());
    init.succeeds(&["--table", "product", "--apply"]);
    let (_deployment, invalidator, mut pod) = init.start(&[]);
    assert_only(&mut pod, &["product:1"], &["product:2"], write);
    drop((invalidator, pod));
    init.succeeds(&["--undo", "--apply"]);
}

#[test]
fn postgresql_urls_are_read_as_psql_reads_them() {
    let (stack, (_dir, other_ca)) = (Stack::shared(), other_ca());
    let server = stack.add_postgres(&["wal_level=logical", "max_slot_wal_keep_size=1GB"]);
    server.require_tls(&stack.authority);
    let mut database = server.create_empty_database("spelt");
    let roles = "create role admin login superuser password 'correct?horse'; create role certified login superuser";
    database.batch_execute(&format!("{roles}; create table product (id int primary key)")).unwrap();
    let (port, nowhere, file) = (server.port, free_port(), |name| stack.authority.file(name));
    let url = |hosts: &str, query: &str| format!("postgresql://admin:correct?horse@{hosts}:{port}/spelt?{query}");
    let (trusted, several) = (format!("sslrootcert={}", file("ca.pem")), format!("127.0.0.1:{nowhere},localhost"));
    let cases = [
        (url("localhost", "connect_timeout=10"), ""),
        (url("localhost", "sslmode=allow"), ""),
        (url("localhost", "sslmode=require&channel_binding=require"), ""),
        (url("localhost", "sslrootcert=system"), ""),
        (url("127.0.0.1", &format!("sslmode=verify-ca&{trusted}")), ""),
        (url(&several, &format!("sslmode=verify-full&{trusted}&target_session_attrs=read-write")), ""),
        (url("localhost", "sslmode=disable"), "no encryption"),
        (url("127.0.0.1", &format!("sslmode=verify-full&{trusted}")), "its host a name in that certificate"),
        (url("localhost", &format!("sslmode=require&sslrootcert={other_ca}")), "certificate verify failed"),
        (url("localhost", "sslmode=verify-full&sslrootcert=missing.pem"), "missing.pem"),
        (url("localhost", "target_session_attrs=standby"), "target_session_attrs"),
        (url("localhost", "sslmod=require"), "`sslmod`"),
        (format!("{}?sslmode=require", stack.postgres.url("postgres")), "does not support TLS"),
    ];
    for (url, words) in &cases {
        let mut psql = Process::command(server.bin.join("psql"));
        let is_taken =
            psql.args([url, "-c", ""]).env("SSL_CERT_FILE", file("ca.pem")).output().unwrap().status.success();
        // Before version 16, psql takes `system` for a file's name.
        assert!(
            is_taken == words.is_empty() || (url.contains("=system") && server.version() < 16),
            "psql differs on {url}"
        );
    }
    try_each(&stack, &cases);
    let client = format!("sslmode=verify-full&{trusted}&sslcert={}&sslkey={}", file("client.pem"), file("client.key"));
    set_up(&stack, &url(&several, &client).replace("admin:correct?horse", "certified"), || {
        database.batch_execute("insert into product values (1)").unwrap();
    });
}

#[test]
fn mysql_urls_are_read_as_its_client_reads_its_options() {
    let (stack, (_dir, other_ca)) = (Stack::shared(), other_ca());
    let server = stack.add_mariadb();
    let mut database = server.create_empty_database("spelled");
    database
        .query_drop(
            "create user admin identified by 'correct?horse'; create user certified identified by 'correct?horse' require x509;
             grant all on *.* to admin, certified with grant option; create table product (id int primary key)",
        )
        .unwrap();
    let (file, port) = (|name| stack.authority.file(name), server.port);
    let url = |host: &str, query: &str| format!("mysql://admin:correct?horse@{host}:{port}/spelled?{query}");
    set_up(&stack, &url("localhost", "ssl-mode=DISABLED"), || {
        database.query_drop("insert into product values (1)").unwrap()
    });

    database.query_drop("set global require_secure_transport = on").unwrap();
    let trusted = format!("ssl-ca={}", file("ca.pem"));
    try_each(
        &stack,
        &[
            (url("localhost", ""), ""),
            (url("localhost", "ssl-mode=REQUIRED"), ""),
            (url("127.0.0.1", &trusted), ""),
            (url("localhost", "ssl-mode=VERIFY_IDENTITY"), ""),
            (url("localhost", "ssl-mode=DISABLED"), "the database says"),
            (url("127.0.0.1", &format!("ssl-mode=VERIFY_IDENTITY&{trusted}")), "its host a name in that certificate"),
            (url("localhost", &format!("ssl-mode=VERIFY_CA&ssl-ca={other_ca}")), "certificate verify failed"),
            (url("localhost", "tls=true"), "`tls`"),
        ],
    );
    let client = format!("{trusted}&ssl-cert={}&ssl-key={}", file("client.pem"), file("client.key"));
    set_up(&stack, &url("localhost", &client).replace("admin", "certified"), || {
        database.query_drop("delete from product").unwrap()
    });
}
