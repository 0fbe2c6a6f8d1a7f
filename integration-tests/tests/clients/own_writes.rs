//! Reads under a token, and loads that use an earlier read, in the Rust clients.

use fenceline_client::{AsyncClient, Options, Scope, Token};

use super::{
    nesting::{CONFIG, compute, read, row, text, until_mapped, while_loading},
    own::client,
    *,
};

fn under(token: &str) -> Scope {
    Scope::current().with_token(Token::parse(token))
}

#[tokio::test]
async fn writer_misses_after_its_commit_while_others_hit() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let (client, cache) = (client(&fleet.a), AsyncClient::new(Options::at(fleet.a.resp_socket())));
    // No rule covers these values, so only a load after the commit shows it.
    ["single", "inner", "async"].iter().for_each(|key| until_mapped(&client, key, "old"));
    let writer = under(&Token::committed().to_string());
    assert_eq!(writer.run(|| read(&client, "single", "new")), "new");
    assert_eq!(read(&client, "inner", "new"), "old");
    assert_eq!(writer.run(|| compute(&client, "outer", || read(&client, "inner", "new"))), "new");
    let many = cache.get_or_load_many(&["async"], |_| async { Ok(vec![row("async", "new")?]) });
    assert_eq!(text(writer.run_async(many).await.remove(0)), "new");
    while_loading(&client, Scope::default(), "held", || {
        assert_eq!(Scope::current().with_token(Token::committed()).run(|| read(&client, "held", "new")), "new");
    });
}

#[test]
fn position_shows_an_invalidation_from_another_pod_at_once() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let (a, b) = (client(&fleet.a), client(&fleet.b));
    for key in ["1", "2", "3", "4", "5"] {
        until_mapped(&a, key, "old");
        let token = Token::default().with_position(b.invalidate(key).unwrap().as_deref());
        assert_eq!(under(&token.to_string()).run(|| read(&a, key, "new")), "new");
    }
}

#[test]
fn bad_token_costs_at_most_a_miss() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let client = client(&fleet.a);
    until_mapped(&client, "key", "old");
    for ignored in ["", "soon", "1", "-5", "1_x", "1\r\nFLUSHDB"] {
        assert_eq!(under(ignored).run(|| read(&client, "key", "new")), "old");
    }
    for forged in ["9223372036854775807", "0_ffffffffffffffff-18446744073709551615_9999999999999"] {
        assert_eq!(under(forged).run(|| read(&client, "key", forged)), forged);
    }
}

#[test]
#[expect(clippy::disallowed_methods, reason = "an application's clock")]
fn value_from_an_earlier_read_is_not_shared_and_is_not_cached_if_its_row_has_changed_since() {
    let fleet = Fleet::new(BINARY, CONFIG);
    let client = client(&fleet.a);
    until_mapped(&client, "warm", "old");
    let earlier = Scope::current().with_earlier_read(std::time::Instant::now());
    client.invalidate("changed/row").unwrap();
    earlier.run(|| ["changed", "same"].map(|key| read(&client, key, "old")));
    assert_eq!(["changed", "same"].map(|key| read(&client, key, "new")), ["new", "old"]);
    while_loading(&client, earlier, "held", || assert_eq!(read(&client, "held", "new"), "new"));
}
