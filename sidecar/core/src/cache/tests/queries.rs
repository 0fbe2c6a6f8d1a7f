//! Cached results, and other values that take the tags of their queries.

use fenceline_schemas::tags::TagHash;

use super::{scopes::fill_from, *};

const RESULT: &str = "fl:q:1";
const ITEMS: &str = "fl:t:db:public.item:*";
const PAGE: &str = "page:1";
/// A pattern that matches every key, to show that it takes none of the query cache's.
const CONFIG: &str = "[[source]]\nname = 'db'\ntopic_prefix = 'db'\nheartbeat_table = 'public.beat'\nproof = 'order'
    connect_url = 'http://connect'\ndatabase_url = 'postgres://db'
    [source.tracked]\n'public.item' = ['id']\n'public.user' = ['id']
    [[namespace]]\npattern = '*'\nttl = '10m'";

fn rig() -> Rig {
    let mut rig = Rig::with_table_sizes(CONFIG, |sizes| sizes.store = 16 << 20);
    rig.schema = Some(Schema::default());
    rig.pass(0);
    rig.pass(60_000);
    rig
}

fn item(id: usize) -> String {
    format!("fl:t:db:public.item:id={id}")
}

fn result(rig: &Rig, key: &str, tag: &str) -> Receipt {
    fill_from(rig, key, rig.lease(key), &[tag], Inputs::default()).unwrap()
}

fn page(rig: &Rig, key: &str, tags: &[String], uses: &[Receipt], is_complete: bool) -> Result<Receipt, Refusal> {
    let tags = tags.iter().map(|tag| tag.clone().into()).collect();
    fill_from(rig, key, rig.lease(key), &[], Inputs { tags, uses: uses.into(), is_complete, ..Inputs::default() })
}

fn change(rig: &mut Rig, tag: &str) {
    rig.apply(Record { tags: Vec::from_iter(TagHash::of(tag.as_bytes())), ..Record::default() });
    rig.pass(1);
}

#[test]
fn tags_end_any_value_and_prove_only_a_complete_one() {
    for (changed_id, is_complete) in [(1, false), (2, false), (1, true), (2, true)] {
        let mut rig = rig();
        let hit = result(&rig, RESULT, &item(1));
        for key in [PAGE, "page:2"] {
            page(&rig, key, &[item(2)], &[hit], is_complete).unwrap();
        }
        rig.pass(if is_complete { 300_000 } else { 20_000 });
        change(&mut rig, &item(3));
        assert!(rig.held(PAGE).is_some());
        change(&mut rig, &item(changed_id));
        assert_eq!(rig.held(PAGE), None);
    }
    let mut rig = rig();
    page(&rig, PAGE, &[item(2)], &[result(&rig, RESULT, &item(1))], false).unwrap();
    page(&rig, "page:2", &[], &[], true).unwrap();
    page(&rig, "page:3", &["fl:t:db:public.other:*".into()], &[], true).unwrap();
    let unproved = page(&rig, "page:4", &[], &[], false).unwrap();
    page(&rig, "page:5", &[item(2)], &[unproved], true).unwrap();
    rig.pass(30_001);
    assert_eq!([1, 2, 3, 5].map(|number| rig.held(&format!("page:{number}"))), [const { None }; 4]);
    assert_eq!(page(&rig, PAGE, &["ref:1/main".into()], &[], true), Err(Refusal::BadDependency));
}

#[test]
fn page_of_thousands_of_statements_falls_back_to_the_tag_of_its_busiest_table_only() {
    let mut rig = rig();
    let hits: Vec<_> = (0..2000).map(|id| result(&rig, &format!("fl:q:{id}"), &item(id))).collect();
    let user = |id| format!("fl:t:db:public.user:id={id}");
    for invalidated in [user(1), ITEMS.into()] {
        page(&rig, PAGE, &[user(1), item(5000)], &hits, true).unwrap();
        rig.pass(60_000);
        change(&mut rig, &user(2));
        assert!(rig.held(PAGE).is_some());
        change(&mut rig, &invalidated);
        assert_eq!(rig.held(PAGE), None);
        rig.pass(20_000);
    }
}

#[test]
fn changed_schema_ends_results_and_refuses_those_analysed_under_the_earlier_one() {
    let mut rig = rig();
    result(&rig, RESULT, &item(1));
    rig.coverage[0].as_mut().unwrap().push(rule("other:{id}"));
    rig.pass(1000);
    assert!(rig.held(RESULT).is_some());
    let lease = rig.lease("fl:q:2");
    rig.coverage[0].as_mut().unwrap()[..2].iter_mut().for_each(|rule| rule.digest = Some(2));
    rig.schema = Some(Schema { user_functions: vec!["lower".into()], ..Schema::default() });
    rig.pass(1000);
    rig.pass(1);
    assert_eq!(rig.cache.schema(0).as_deref(), rig.schema.as_ref());
    assert_eq!(rig.held(RESULT), None);
    assert_eq!(fill_from(&rig, "fl:q:2", lease, &[ITEMS], Inputs::default()), Err(Refusal::Invalidated));
}

#[test]
fn first_coverage_ends_what_was_analysed_before_it() {
    let mut rig = Rig::cold(CONFIG, |_| {});
    result(&rig, RESULT, ITEMS);
    assert!(rig.held(RESULT).is_some() && rig.cache.snapshot().save(0, rig.now()).0.is_empty());
    (rig.schema, rig.pipeline_runs) = (Some(Schema::default()), true);
    rig.pass(1000);
    rig.pass(1);
    assert_eq!(rig.held(RESULT), None);
}

#[test]
fn while_the_gate_is_closed_a_result_is_served_only_if_a_late_replicas_would_be_within_the_bound() {
    let mut rig = rig();
    rig.pipeline_runs = false;
    rig.pass(31_000);
    assert!(matches!(rig.read(PAGE), Read::Stale(_)));
    result(&rig, RESULT, ITEMS);
    rig.pass(14_000);
    assert!(matches!(rig.read(RESULT), Read::Hit(_)));
    rig.pass(1001);
    assert!(matches!(rig.read(RESULT), Read::Miss(_)));
}

#[test]
fn hash_of_a_tag_ends_its_own_entry_its_fills_and_its_stamps() {
    let mut rig = Rig::new(&format!(
        "{CONFIG}\n[[namespace]]\nprefix = 'fl:t:'\nmax_value = 9\n[shared_tier]\nnodes = ['redis://redis']"
    ));
    let (entry, spared, lease) = (rig.stamped(&item(1)), rig.stamped(&item(2)), rig.lease(RESULT));
    change(&mut rig, &item(1));
    assert_eq!([1, 2].map(|id| rig.held(&item(id)).is_some()), [false, true]);
    assert_eq!(fill_from(&rig, RESULT, lease, &[&item(1)], Inputs::default()), Err(Refusal::Invalidated));
    assert_eq!([rig.adopt(&item(1), &entry), rig.adopt(&item(2), &spared)], [Err(StampRejection::Invalidated), Ok(())]);
}
