//! What people are shown of a statement.

use fenceline_schemas::engine::Engine;

use super::fixture::Fixture;
use crate::Parameter;

#[test]
fn constants_comments_and_the_lengths_of_lists_make_no_other_shape() {
    let mut fixture = Fixture::new(Engine::Postgres);
    let one = fixture.reads(r#"SELECT COUNT(*) FROM "a" WHERE "a".id IN (1) AND s = TRUE"#, &[]).0;
    let sql = r#"SELECT COUNT ( * ) /* x */ FROM "a" WHERE "a".id IN ($1, 2, '3') AND s = E'\\' -- y"#;
    assert_eq!(fixture.reads(sql, &[Parameter::Null]).0, one);
    assert_eq!(&*one.text, r#"SELECT COUNT(*) FROM "a" WHERE "a".id IN (?) AND s = ?"#);
    assert_ne!(fixture.reads("SELECT 1 FROM a", &[]).0.id, one.id);
}

#[test]
fn neither_shape_nor_refusal_shows_a_constant_or_a_comment() {
    let parts = [
        "'secret'",
        "'secret",
        "'it's secret'",
        "'a' secret 'b",
        "/* secret */",
        "/* secret",
        "-- secret",
        "31337",
        "31337x",
        "0x31337",
        "1.31337e5",
        "x'31337'",
        "E'\\'secret'",
        "U&'secret'",
        "'a' 'secret'",
        "f('secret')",
        "date 'secret' 'b'",
        "'secret'::t(31337)",
        "'a'\n'secret'",
    ];
    let own: [&[&str]; 2] = [
        &["$$secret$$", "$a$ $$ secret $a$", "$secret", "/* /* a */ secret */", "E'a'\n'\\' secret '"],
        &["\"secret\"", "# secret", "/*! secret */", "'\\' secret '", "_utf8'secret'", "@'secret'", "$$secret$$"],
    ];
    for (engine, own) in [Engine::Postgres, Engine::MySql].into_iter().zip(own) {
        for part in parts.iter().chain(own) {
            for start in ["select * from a where s = ", "select * from ", "update a set s = ", ""] {
                let (shape, reads) = Fixture::new(engine).reads(&format!("{start}{part}"), &[]);
                let shown = format!("{} {:?}", shape.text, reads.err().map(|refusal| refusal.to_string()));
                assert!(!shown.contains("secret") && !shown.contains("31337"), "{part}: {shown}");
            }
        }
    }
}

#[test]
fn long_select_list_leaves_room_for_from_and_where() {
    let mut fixture = Fixture::new(Engine::Postgres);
    let text = fixture.reads(&format!("select {}n from a where id = 1", "lower(a.s), ".repeat(400)), &[]).0.text;
    assert!(text.ends_with("lower(a.s), … from a where id = ?") && text.len() < 200, "{text}");
    let text = fixture.reads(&format!("select 1 from a where {}", "é and ".repeat(900)), &[]).0.text;
    assert!(text.ends_with('…') && (2000..=2048).contains(&text.len()));
}
