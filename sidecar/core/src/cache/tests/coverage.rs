//! Which keys are covered, and what a change of the coverage does.

use fenceline_schemas::coverage::{CoverageError, MAX_BYTES};

use super::{lifetimes::*, saved::restart, *};

const SOURCE: &str = "[[source]]\nname = 'vcs'\ntopic_prefix = 'vcs'\nheartbeat_table = 'public.h'\nproof = 'order'\n";
const REPO_RULE: &str = "[[rule]]\nsource = 'vcs'\ntable = 'public.t'\nkey = 'repo:{id}'\n";

/// The invalidators have `rules`, and the sidecar's configuration has `config`.
fn rig_with(config: &str, rules: Vec<CoveredRule>) -> Rig {
    let mut rig = Rig::cold(&format!("{SOURCE}{config}{HOUR}"), |_| {});
    (rig.coverage[0], rig.pipeline_runs) = (Some(rules), true);
    rig.pass(0);
    rig
}

impl Rig {
    /// Why the key is not covered.
    #[track_caller]
    fn gap(&self, key: &str, depends: &[&str]) -> Option<CutReason> {
        let depends: Vec<_> = depends.iter().map(|key| Vec::from(*key)).collect();
        let filled =
            self.offer(key, Fill { lease: Some(self.cache.lease_for_any(self.now())), depends: &depends, ..of("v") });
        filled.stored.unwrap();
        let gap = filled.cut.map(|cut| cut.reason);
        assert!(
            gap.is_some_and(CutReason::is_transient) || gap.is_some() == (self.life_s(key) <= 30),
            "{key}: {gap:?}"
        );
        gap
    }
}

#[test]
fn key_is_covered_only_as_a_rule_prints_it() {
    let by_prefix = CoveredRule { target: Target::Prefix, ..rule("tree:{id}/") };
    let rules =
        ["repo:{id}", "repos:{name}", "ref:{id}/{name}", "{id}-{name}-x", "u:{lower({name})}", "h:{sha256({id})}"];
    let rig = rig_with("", rules.map(rule).into_iter().chain([by_prefix]).collect());
    let hashed = format!("h:{}", "0a".repeat(32));
    for key in ["repo:1", "repo:-7", "repos:", "ref:1/a/b", "tree:1/", "tree:12/x", "1-a-b-x", "u:größe", &hashed] {
        assert_eq!(rig.gap(key, &[]), None, "{key}");
    }
    for key in [
        "repo:01",
        "repo:1:settings",
        "repo:",
        "rep",
        "ref:x/a",
        "tree:1",
        "1-a-x-",
        "h:0a",
        "cold:1/main",
        "idx:users",
    ] {
        assert_eq!(rig.gap(key, &[]), Some(CutReason::NoRule), "{key}");
    }
    assert_eq!([rig.gap("u:Alice", &[]), rig.gap("ref:1/main ", &[])], [Some(CutReason::Spelling); 2]);
}

#[test]
fn key_that_splits_in_too_many_ways_or_that_a_widening_spares_is_not_covered() {
    let narrow = CoveredRule { widens_to: Some(vec![b"a".into()]), ..rule("{name}:count") };
    let rig = rig_with("", vec![rule("k:{a}/{b}/{c}/{d}"), rule("n:{a_id}{b_id}"), narrow]);
    assert_eq!([rig.gap("k:1/2/3/4/5", &[]), rig.gap("a:count", &[])], [None; 2]);
    for key in [&format!("k:{}", "/".repeat(900)), "n:12", "idx:count"] {
        assert_eq!(rig.gap(key, &[]), Some(CutReason::Spelling), "{key}");
    }
}

#[test]
fn rules_of_one_table_must_follow_every_kind_of_write() {
    use fenceline_schemas::coverage::WriteKind::{Delete, Insert, Update};
    let only = |template, table: &str, on: &[_]| CoveredRule { table: table.into(), on: on.into(), ..rule(template) };
    let rig = rig_with(
        "",
        vec![
            only("one:{id}", "a", &[Insert, Update]),
            CoveredRule { target: Target::Prefix, ..only("one:", "a", &[Delete]) },
            only("two:{id}", "a", &[Insert, Update]),
            only("two:{id}", "b", &[Delete]),
            rule("child:{id}"),
            CoveredRule { target: Target::Prefix, ..only("child:", "parent", &[Delete]) },
        ],
    );
    let gaps = ["one:1", "child:1", "two:1", "child:x"].map(|key| rig.gap(key, &[]));
    assert_eq!(gaps, [None, None, Some(CutReason::SomeWrites), Some(CutReason::SomeWrites)]);
}

#[test]
fn rule_in_doubt_vetoes_a_key_that_another_table_covers() {
    let other = |state| CoveredRule { table: "public.other".into(), state, ..rule("repo:{id}") };
    let of_source = |name: &str| CoveredRule { source: Some(name.into()), ..other(RuleState::Unverified) };
    let second = "[[source]]\nname = 'ci'\ntopic_prefix = 'ci'\nheartbeat_table = 'public.h'\nproof = 'order'\n";
    for (config, added, expected) in [
        ("", vec![other(RuleState::Verified)], None),
        ("", vec![other(RuleState::Unverified)], Some(CutReason::Unverified)),
        ("", vec![other(RuleState::Blind)], Some(CutReason::Blind)),
        (REPO_RULE, vec![], None),
        (&REPO_RULE.replace("public.t", "public.other"), vec![], Some(CutReason::RuleMissing)),
        ("", vec![of_source("unknown")], Some(CutReason::RuleMissing)),
        (second, vec![of_source("ci")], Some(CutReason::RuleMissing)),
    ] {
        let rig = rig_with(config, [vec![rule("repo:{id}"), rule("user:{id}")], added].concat());
        assert_eq!([rig.gap("repo:1", &[]), rig.gap("user:1", &[])], [expected, None], "{config}");
    }
    // The file proves nothing, and a source whose lag this namespace ignores does not either.
    assert_eq!(rig_with(REPO_RULE, vec![]).gap("repo:1", &[]), Some(CutReason::RuleMissing));
    let mut rig = rig_with(&format!("{second}{REPO_RULE}"), vec![rule("repo:{id}")]);
    rig.coverage[1] = Some(vec![rule("job:{id}")]);
    rig.pass(1);
    rig.pass(16_000);
    assert_eq!(rig.gap("job:1", &[]), Some(CutReason::UngatedSource));
}

#[test]
fn value_with_dependencies_needs_each_covered_and_its_own_key_unless_no_rule_prints_that() {
    let blind = CoveredRule { state: RuleState::Blind, ..rule("tag:{id}") };
    let rig = rig_with("", vec![rule("repo:{id}"), blind]);
    assert_eq!([rig.gap("page", &["repo:1", "repo:2"]), rig.gap("repo:3", &["repo:1"])], [None; 2]);
    assert_eq!(rig.gap("page", &["repo:1", "repo:1/"]), Some(CutReason::NoRule));
    assert_eq!([rig.gap("page", &["tag:1"]), rig.gap("tag:1", &["repo:1"])], [Some(CutReason::Blind); 2]);
}

#[test]
fn written_value_keeps_its_timeout_unless_its_rule_is_known_to_be_blind() {
    let with = |state, template| CoveredRule { state, ..rule(template) };
    let rig = rig_with("", vec![with(RuleState::Unverified, "repo:{id}"), with(RuleState::Blind, "tag:{id}")]);
    let lives =
        ["note:1", "repo:1", "tag:1"].map(|key| (rig.edit(key, Edit::Set(b"v".into()), None), rig.life_s(key)).1);
    assert_eq!(lives, [3600, 3600, 30]);
}

#[test]
fn first_coverage_ends_what_was_written_under_a_blind_rule_before_it() {
    let mut rig = Rig::cold(HOUR, |_| {});
    ["repo:1", "tag:1"].iter().for_each(|key| _ = rig.edit(key, Edit::Set(b"v".into()), None));
    rig.coverage[0] = Some(vec![rule("repo:{id}"), CoveredRule { state: RuleState::Blind, ..rule("tag:{id}") }]);
    rig.pipeline_runs = true;
    rig.pass(1);
    assert_eq!(["repo:1", "tag:1"].map(|key| rig.held(key).is_some()), [true, false]);
}

#[test]
fn value_written_under_a_rule_does_not_outlive_max_lag_while_the_coverage_is_awaited() {
    let write = |rig: &Rig, keys: [&str; 2]| keys.map(|key| rig.edit(key, Edit::Set(b"v".into()), None));
    let lasts = |rig: &Rig, key: &str| {
        rig.cache.peek(key.as_bytes(), rig.cache.namespaces.of(key.as_bytes()), rig.now()).unwrap().is_some()
            && rig.life_s(key) > 30
    };
    let old = rig_with(REPO_RULE, vec![rule("repo:{id}")]);
    _ = write(&old, ["repo:1", "session:1"]);
    let mut rig = restart(&old, &format!("{SOURCE}{REPO_RULE}{HOUR}"));
    rig.cache.snapshot().end_replay();
    let pass_with = |rig: &mut Rig, spoil: fn(&mut Record)| {
        rig.elapsed_ms += 1000;
        let mut record = rig.record_of("vcs", Some(rig.unix_ms()), Cause::None);
        spoil(&mut record);
        rig.apply(record);
    };
    pass_with(&mut rig, |record| record.pieces.clear());
    _ = write(&rig, ["repo:2", "session:2"]);
    assert_eq!(["repo:1", "repo:2", "session:1", "session:2"].map(|key| lasts(&rig, key)), [false, false, true, true]);

    pass_with(&mut rig, |record| (record.reports[0].provenance, record.pieces) = (None, Vec::new()));
    _ = write(&rig, ["repo:3", "session:3"]);
    assert!(lasts(&rig, "repo:1") && lasts(&rig, "repo:3"));
    pass_with(&mut rig, |record| record.pieces.clear());
    assert_eq!(["repo:3", "session:3"].map(|key| lasts(&rig, key)), [false, true]);
}

#[test]
fn rule_that_leaves_joins_or_changes_ends_its_entries_and_leases_and_no_others() {
    let (stays, passing) = (rule("user:{id}"), rule("repo:{id}"));
    let unverified = CoveredRule { state: RuleState::Unverified, ..passing.clone() };
    let states = [Some(vec![passing]), Some(vec![unverified]), Some(vec![])];
    for (before, after) in [(0, 1), (0, 2), (1, 0), (2, 0)] {
        let with = |state: usize| states[state].clone().map(|rules| [rules, vec![stays.clone()]].concat());
        let mut rig = rig_with("", with(before).unwrap());
        ["repo:1", "user:1", PACK_INDEX].iter().for_each(|key| rig.cache(key, "old", None));
        rig.gap("page", &["repo:1"]);
        let lease = rig.lease("repo:2");
        rig.coverage[0] = with(after);
        rig.pass(1);
        let held = ["repo:1", "page", "user:1", PACK_INDEX].map(|key| rig.held(key).is_some());
        assert_eq!(held, [false, false, true, true], "from {before} to {after}");
        assert_eq!(rig.fill("repo:2", "old", Some(lease), None), Err(Refusal::Invalidated));
    }
}

#[test]
fn watermark_with_no_usable_coverage_opens_the_gate_and_proves_nothing() {
    type Spoiler = fn(&mut Record);
    let spoilers: [(Spoiler, bool); 6] = [
        (|record| record.reports[0].provenance = None, false),
        (|record| record.pieces.clear(), false),
        (|record| _ = record.pieces[0].text.pop(), false),
        (|record| record.pieces[0].offset = usize::MAX, false),
        (|record| record.pieces[0].text = record.pieces[0].text.replace("repo", "user"), true),
        (|record| record.pieces[0].total_bytes = MAX_BYTES + 1, true),
    ];
    for (case, (spoil, is_told)) in spoilers.into_iter().enumerate() {
        let mut rig = rig_with(REPO_RULE, vec![rule("repo:{id}")]);
        rig.cache("repo:1", "old", None);
        (rig.coverage[0], rig.pipeline_runs) = (Some(vec![rule("repo:{id}"), rule("tag:{id}")]), false);
        for _ in 0..2 {
            rig.pass(16_000);
            let mut record = rig.record_of("vcs", Some(rig.unix_ms()), Cause::None);
            spoil(&mut record);
            rig.apply(record);
        }
        assert_eq!((rig.held("repo:1"), rig.gap("repo:2", &[])), (None, Some(CutReason::NoCoverage)), "case {case}");
        let notices = std::mem::take(&mut rig.notices);
        let is_unusable = matches!(
            notices[..],
            [CoverageNotice::Unusable { why: CoverageError::Damaged(_) | CoverageError::TooLarge(_), .. }]
        );
        assert!(if is_told { is_unusable } else { notices.is_empty() }, "case {case}: {notices:?}");
        rig.pipeline_runs = true;
        [1, 16_000].into_iter().for_each(|ms| rig.pass(ms));
        assert_eq!(rig.gap("tag:1", &[]), None, "case {case}");
    }
}

#[test]
fn large_coverage_counts_once_its_pieces_have_come_in_turn_however_they_are_repeated() {
    let mut rig = Rig::cold(&format!("{SOURCE}{HOUR}"), |_| {});
    rig.coverage[0] = Some((0..5000).map(|n| rule(&format!("t{n}:{{id}}"))).collect());
    let whole = rig.record_of("vcs", Some(rig.unix_ms()), Cause::None);
    rig.apply(Record { pieces: whole.pieces[3..].into(), ..whole.clone() });
    for piece in &whole.pieces {
        assert_eq!(
            (rig.gap("t4999:1", &[]), rig.cache.stats(rig.now()).coverage),
            (Some(CutReason::NoRule), vec![CoverageState::Awaited])
        );
        rig.apply(Record { pieces: vec![piece.clone(); 2], ..Record::default() });
    }
    assert_eq!(["t0:1", "t4999:1", "t5000:1"].map(|key| rig.gap(key, &[])), [None, None, Some(CutReason::NoRule)]);
}

#[test]
fn late_replica_that_repeats_an_old_watermark_does_not_bring_its_coverage_back() {
    let mut rig = rig_with("", vec![rule("repo:{id}")]);
    let old = rig.record_of("vcs", Some(rig.unix_ms()), Cause::None);
    rig.coverage[0] = Some(vec![rule("user:{id}")]);
    rig.pass(1);
    rig.pass(16_000);
    rig.cache("user:1", "v", None);
    rig.apply(old);
    assert_eq!((rig.held("user:1").is_some(), rig.gap("repo:1", &[])), (true, Some(CutReason::NoRule)));
}

fn staging_report(rig: &Rig) -> Record {
    let mut record = rig.record_of("vcs", Some(rig.unix_ms()), Cause::None);
    record.reports[0].provenance.as_mut().unwrap().topic_prefix = "staging".into();
    record.pieces[0].topic_prefix = "staging".into();
    record
}

#[test]
fn watermark_of_another_installation_opens_nothing_and_is_named_once() {
    let mut rig = rig_with("", vec![rule("repo:{id}")]);
    rig.cache("repo:1", "v", None);
    rig.pipeline_runs = false;
    for is_open in [true, false] {
        rig.pass(20_000);
        rig.apply(staging_report(&rig));
        assert_eq!(matches!(rig.read("repo:1"), Read::Hit(_)), is_open);
    }
    let [CoverageNotice::ForeignSource(foreign_source)] = &rig.notices[..] else { panic!("it is not named once") };
    assert!(foreign_source.to_string().contains(r#"topic_prefix "staging", and ours has "vcs""#), "{foreign_source}");
    assert_eq!(rig.cache.stats(rig.now()).other_installations, std::slice::from_ref(foreign_source));
}

#[test]
fn relayed_source_that_hears_two_installations_and_cannot_tell_which_is_its_own_proves_nothing() {
    let mut rig =
        Rig::cold(&format!("[[source]]\nname = 'vcs'\nrelay_brokers = 'far:9092'\n{REPO_RULE}{HOUR}"), |_| {});
    rig.apply(staging_report(&rig));
    assert_eq!(rig.gap("repo:1", &[]), None);
    rig.report("vcs", Some(rig.unix_ms()), Cause::None);
    rig.pass(16_000);
    rig.apply(staging_report(&rig));
    assert_eq!((rig.held("repo:1"), rig.gap("repo:2", &[])), (None, Some(CutReason::NoCoverage)));
}

#[test]
fn lapse_of_a_relay_ends_the_keys_of_every_rule_in_the_coverage() {
    let mut rig = rig_with("", vec![rule("repo:{id}")]);
    ["repo:1", PACK_INDEX].iter().for_each(|key| rig.cache(key, "old", None));
    rig.apply(Record { relay_gaps: vec!["vcs".into()], ..rig.record_of("vcs", Some(rig.unix_ms() + 1), Cause::None) });
    assert_eq!(["repo:1", PACK_INDEX].map(|key| rig.held(key).is_some()), [false, true]);
}

#[test]
fn restored_entry_keeps_its_life_only_if_it_is_covered_after_the_restart_or_was_written() {
    let config = format!("{SOURCE}{HOUR}");
    let mut old = rig_with("", vec![rule("repo:{id}"), rule("user:{id}")]);
    ["repo:1", "user:1"].iter().for_each(|key| old.cache(key, "v", None));
    old.edit("note", Edit::Set(b"v".into()), None).unwrap();
    old.pass(300_000);
    old.cache("user:young", "v", None);
    old.cache("user:2", "v", None);
    let mut rig = restart(&old, &config);
    rig.cache.snapshot().end_replay();
    rig.coverage[0] = Some(vec![rule("repo:{id}")]);
    let watermark = Record { pieces: Vec::new(), ..rig.record_of("vcs", Some(rig.unix_ms()), Cause::None) };
    rig.apply(watermark);
    let hits = |rig: &Rig| {
        ["note", "user:young", "repo:1", "user:2", "user:1"].map(|key| matches!(rig.read(key), Read::Hit(_)))
    };
    assert_eq!(hits(&rig), [true, true, false, false, false]);
    rig.pass(1);
    assert_eq!(hits(&rig), [true, true, true, true, false]);
    rig.pass(30_000);
    assert_eq!(hits(&rig), [true, false, true, false, false]);
}

#[test]
fn entry_of_the_tier_keeps_its_life_only_if_both_pods_cover_it() {
    let config = "[shared_tier]\nnodes = ['redis://redis']\n";
    let pods = |reader_has_rule: bool| {
        [true, reader_has_rule]
            .map(|has_rule| rig_with(config, has_rule.then(|| rule("repo:{id}")).into_iter().collect()))
    };
    for (reader_has_rule, is_of_an_earlier_release) in [(true, false), (false, false), (true, true)] {
        let [filler, mut reader] = pods(reader_has_rule);
        let mut entry = filler.stamped("repo:1");
        if is_of_an_earlier_release {
            entry.stamp.basis = Default::default();
        }
        reader.adopt("repo:1", &entry).unwrap();
        reader.cache.expire_at(b"repo:1", Moment::FOREVER, reader.now());
        reader.pass(30_000);
        let lasts = reader_has_rule && !is_of_an_earlier_release;
        assert_eq!((reader.held("repo:1").is_some(), reader.adopt("repo:1", &entry).is_ok()), (lasts, lasts));
    }
}
