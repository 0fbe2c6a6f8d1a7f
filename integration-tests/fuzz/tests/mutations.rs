//! Runs each target on random mutations of its seeds. `FENCELINE_SEED` picks other mutations.
//! `FENCELINE_SWEEP=sql` runs that target alone, on a hundred times as many.

const EDGES: [&[u8]; 7] =
    [b"9223372036854775807", b"-9223372036854775808", b"4294967296", b"\r\n", b"\xff\xff\xff\xff\x07", b"{", b"\""];

#[test]
fn no_mutation_of_a_good_input_breaks_a_parser() {
    let mut random = fastrand::Rng::with_seed(std::env::var("FENCELINE_SEED").map_or(1, |seed| seed.parse().unwrap()));
    let swept = std::env::var("FENCELINE_SWEEP").ok();
    for target in fenceline_fuzz::seeds::targets() {
        let mutations = match &swept {
            Some(name) if name == target.name => 300_000,
            Some(name) if name != "1" => continue,
            _ => 3000,
        };
        assert!(target.seeds.iter().any(|seed| (target.run)(seed)), "{} takes none of its seeds", target.name);
        for seed in target.seeds.iter().cycle().take(mutations) {
            let mut input = seed.clone();
            for _ in 0..random.u8(..4) {
                let (from, other) = (random.usize(..=input.len()), random.choice(&target.seeds).unwrap());
                let new = match random.u8(..3) {
                    0 => vec![random.u8(..)],
                    1 => random.choice(EDGES).unwrap().to_vec(),
                    _ => other[random.usize(..other.len())..].iter().copied().take(random.usize(..40)).collect(),
                };
                input.splice(from..input.len().min(from + random.usize(..3)), new);
            }
            assert!(
                std::panic::catch_unwind(|| (target.run)(&input)).is_ok(),
                "{}: {}",
                target.name,
                input.escape_ascii()
            );
        }
    }
}
