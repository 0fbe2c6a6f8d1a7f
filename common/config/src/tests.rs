//! The configuration as a whole: defaults, faults, overrides and encodings.

use std::time::Duration;

use crate::{config::Config, context::ParseContext, fault::Faults, secret::Secret};

const EXAMPLE: &str = include_str!("../../../compose/fenceline.toml");

fn file_with(bytes: &[u8]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn load(bytes: &[u8]) -> Result<Config, Faults> {
    Config::load(file_with(bytes).path(), ParseContext::EMPTY).map(|config| Config { path: None, ..config })
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn faults(text: &str) -> Vec<(usize, String)> {
    let faults = Config::parse(text, ParseContext::EMPTY).unwrap_err().all;
    faults.into_iter().map(|fault| (fault.line.unwrap(), format!("{} => {}", fault.problem, fault.cure))).collect()
}

#[track_caller]
fn assert_faults(text: &str, expected: &[(usize, &str)]) {
    let found = faults(text);
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for ((line, text), (expected_line, fragment)) in found.iter().zip(expected) {
        assert!(line == expected_line && text.contains(fragment), "{line}: {text} is not {expected_line}: {fragment}");
    }
}

#[test]
fn no_settings_give_the_documented_defaults() {
    let config = Config::parse("", ParseContext::EMPTY).unwrap();
    assert_eq!(config.freshness.max_lag, Duration::from_secs(30));
    assert_eq!(config.freshness.warn_lag, Duration::from_secs(10));
    assert_eq!(config.sidecar.memory_bytes, 256 << 20);
    assert_eq!(config.invalidator.group, "fenceline.bus.invalidator");
    assert_eq!(config.namespaces.len(), 6);
}

#[test]
fn every_fault_is_reported_at_once_with_its_line_and_cure() {
    let text = r#"[kafka]
broker = "localhost:9092"
properties = { acks = 1 }
[freshness]
max_lag = 30
[sidecar]
memory = "1MiB"
[[source]]
name = "vcs"
topic_prefix = "vcs"
heartbeat_table = "heartbeat"
[[rule]]
source = "git"
table = "public.branch"
key = "ref:{repo_id"
old_row = "FULL"
[[namespace]]
prefix = "ref:*"
"#;
    assert_faults(
        text,
        &[
            (2, "did you mean `brokers`"),
            (3, "freshness proof depends on it"),
            (5, "with its unit"),
            (7, "at least \"48MiB\""),
            (8, "proof = \"heartbeat\""),
            (11, "\"public.heartbeat\""),
            (13, "source = \"vcs\""),
            (15, "never closed"),
            (16, "\"full\" or \"key\""),
            (18, "use `pattern`"),
        ],
    );
}

#[test]
fn origin_that_a_key_could_redirect_and_settings_that_would_do_nothing_are_faults() {
    for (settings, fault) in [
        ("origin = 'http://{key}.internal/x'", "host must be fixed"),
        ("origin = 'http://api{path}'", "no path"),
        ("origin = 'http://user:pass@api/{key}'", "`origin_auth`"),
        ("origin = 'http://api/{id}'", "unknown placeholder"),
        ("origin = 'http://api/branches'", "no placeholder"),
        ("origin_timeout = '1s'", "without `origin`"),
        ("value_pattern = 'a)|(b'", "unopened group"),
        ("min_value = '1MiB'", "above max_value"),
    ] {
        assert_faults(&format!("[[namespace]]\nprefix = 'ref:'\n{settings}"), &[(3, fault)]);
    }
    assert_faults("[snapshot]\ninterval = '1m'", &[(1, "`snapshot.dir` is missing")]);
}

#[test]
fn syntax_error_does_not_hide_the_faults_after_it() {
    assert_faults("[freshness]\nmax_lag = 30s\njiter = \"1ms\"\n", &[(2, "not valid TOML"), (3, "`jitter`")]);
}

#[test]
fn what_pasting_leaves_behind_is_named_and_nothing_else() {
    let source = "[[source]]\nname = 'a'\ntopic_prefix = 'a'\nheartbeat_table = 'p.h'\nproof = 'heartbeat'\n";
    assert_faults(&format!("```toml\n{source}```\n"), &[(1, "Markdown fence"), (7, "remove the line")]);
    assert_faults(&source.replace("name = ", "name\u{a0}=\u{a0}"), &[(2, "no-break space (U+00A0)")]);
    assert_faults(&source.replace("proof", "\u{200b}proof"), &[(5, "invisible character (U+200B)")]);
    assert_faults(&source.replacen('\n', "\r", 1), &[(1, "LF or CRLF")]);
}

#[test]
fn single_brackets_on_a_list_are_named() {
    assert_faults("[namespace]\nprefix = \"a:\"\n", &[(1, "[[namespace]]")]);
}

#[test]
fn environment_overrides_the_file_and_is_named_when_wrong() {
    let env = |value: &'static str| move |name: &str| (name == "FENCELINE_FRESHNESS_MAX_LAG").then(|| value.to_owned());
    let text = "[freshness]\nmax_lag = \"30s\"";
    let config = Config::parse(text, ParseContext { env: &env("6s"), ..ParseContext::EMPTY }).unwrap();
    assert_eq!((config.freshness.max_lag.as_secs(), config.freshness.warn_lag.as_secs()), (6, 2));
    let faults = Config::parse(text, ParseContext { env: &env("soon"), ..ParseContext::EMPTY }).unwrap_err();
    assert!(faults.to_string().contains("`FENCELINE_FRESHNESS_MAX_LAG` is not valid"), "{faults}");
}

#[test]
fn secrets_come_from_files_and_are_never_printed() {
    let file = file_with(b"from-file\r\n");
    let text = format!(
        "[kafka.properties]\nsasl.password = {{ file = {:?} }}\n\"ssl.key.password\" = \"inline\"",
        file.path()
    );
    let config = Config::parse(&text, ParseContext::EMPTY).unwrap();
    let revealed: Vec<_> =
        config.kafka.properties.iter().map(|p| (p.name.as_str(), p.value.reveal().unwrap())).collect();
    assert_eq!(revealed, [("sasl.password", "from-file".to_owned()), ("ssl.key.password", "inline".to_owned())]);
    assert!(!format!("{config:?}").contains("inline"));
}

#[test]
fn namespace_keeps_the_built_in_settings_that_it_does_not_name() {
    let config = Config::parse("[[namespace]]\nprefix = \"cold:\"\nsettle = \"2s\"", ParseContext::EMPTY).unwrap();
    assert_eq!(config.namespaces.len(), 6);
    assert_eq!(config.namespaces[0].ttl, Some(Duration::from_secs(300)));
}

#[test]
fn byte_order_marks_and_crlf_give_the_same_result_as_a_clean_file() {
    let clean = format!("{EXAMPLE}\n[[namespace]]\nprefix = \"größe:\"\n");
    let expected = format!("{:?}", load(clean.as_bytes()).unwrap());
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [windows.as_bytes(), &utf16(&windows)] {
        assert_eq!(format!("{:?}", load(bytes).unwrap()), expected);
    }
    for bytes in ["\u{feff}größe\r\n".as_bytes(), &utf16("\u{feff}größe\r\n")] {
        assert_eq!(Secret::File(file_with(bytes).path().into()).reveal().unwrap(), "größe");
    }
}

#[test]
fn file_saved_in_another_way_gets_one_fault_that_names_the_cause() {
    let commented = format!("# A comment must not swallow the rest.\n{EXAMPLE}");
    for (bytes, line, cause) in [
        (b"\n".to_vec(), None, "the file is empty"),
        (b"[[namespace]]\nprefix = \"gr\xf6\xdfe:\"".to_vec(), Some(2), "not UTF-8"),
        (utf16("# A comment.\n[kafka]\nbus = 'a'\n"), Some(1), "UTF-16 without a byte-order mark"),
        (commented.replace('\n', "\r").into(), Some(1), "carriage return"),
    ] {
        let faults = load(&bytes).unwrap_err().all;
        assert!(matches!(&faults[..], [fault] if fault.line == line && fault.problem.contains(cause)), "{faults:?}");
    }
}

const TRACKING: &str = "[[source]]\nname = 'a'\ntopic_prefix = 'a'\nheartbeat_table = 'p.h'\n";
const VERIFYING: &str = "connect_url = 'http://connect'\ndatabase_url = 'postgres://db'\n";

#[test]
fn tracked_table_has_a_rule_for_itself_and_for_each_tag_column() {
    let text = format!("{TRACKING}{VERIFYING}[source.tracked]\n'p.t{{1}}' = ['id', 'a=b']\n'p.u' = []");
    let rules = Config::parse(&text, ParseContext::EMPTY).unwrap().rules;
    let templates =
        ["t%7B1%7D:*", "t%7B1%7D:id={id}", "t%7B1%7D:a%3Db={a=b}", "u:*"].map(|end| format!("fl:t:a:p.{end}"));
    assert_eq!(Vec::from_iter(rules.iter().map(|rule| rule.template.to_string())), templates);
}

#[test]
fn tracked_tables_that_could_never_be_cached_or_named_are_faults() {
    let needs = [(6, "needs `database_url`"), (6, "needs `connect_url`"), (6, "needs a proof")];
    assert_faults(&format!("{TRACKING}proof = 'heartbeat'\ntracked = {{ 'p.t' = [] }}"), &needs);
    for (line, fault) in [
        ("p.t = ['id']", "with the name in quotes"),
        ("t = ['id']", "schema.table"),
        ("'p.t*' = []", "wildcard"),
        ("'p.t' = ['id', 'id']", "twice"),
        ("'p.t' = ['lower(a)']", "cannot name"),
    ] {
        assert_faults(&format!("{TRACKING}{VERIFYING}[source.tracked]\n{line}"), &[(8, fault)]);
    }
}
