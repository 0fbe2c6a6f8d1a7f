//! One run: a minute of faults, and then a calm in which everything must recover.

use fastrand::Rng;

use crate::{
    counts::Counts,
    faults::FAULTS,
    parameters::{END, FAULTS_END, LONGEST_FAULT, MAX_LAG, TICK},
    requests::Requests,
    world::{World, pick},
};

/// Runs one seed. Returns how often each thing happened, or the first violation.
pub fn run(seed: u64) -> Result<Counts, String> {
    let mut world = World::new(Rng::with_seed(seed));
    world.counts.add("runs of the order proof", world.kafka.ordered.is_some().into());
    // Each run has only some kinds of fault, so that those meet often and no other hides them.
    let faults: Vec<_> = FAULTS.iter().filter(|_| world.random.u8(..3) == 0).collect();
    let (ticks_per_fault, ticks_per_write) =
        (pick(&mut world.random, &[30, 100, 300]), pick(&mut world.random, &[1, 5, 25, 75]));
    // They draw their own random numbers, and only one run in three has them, so that the other runs stay short.
    let mut requests = seed.is_multiple_of(3).then(|| Requests::new(Rng::with_seed(!seed)));
    while world.now < END {
        if world.now < FAULTS_END && !faults.is_empty() && world.random.u32(..ticks_per_fault) == 0 {
            let ((name, begin), longest) =
                (pick(&mut world.random, &faults), pick(&mut world.random, &[500, MAX_LAG, LONGEST_FAULT]));
            let until = world.now + world.random.i64(0..longest);
            begin(&mut world, until);
            world.counts.add(name, 1);
        } else if world.now == FAULTS_END {
            world.database.skew = 0;
        }
        if world.random.u32(..ticks_per_write) == 0 {
            world.write();
        }
        world.run_pipeline();
        let names = || faults.iter().map(|(name, _)| *name).collect::<Vec<_>>();
        let checked = world.run_pods().and_then(|()| {
            let World { pods, database, readers, counts, now, .. } = &mut world;
            requests.iter_mut().try_for_each(|requests| requests.tick(pods, database, readers.is_blind, counts, *now))
        });
        checked.map_err(|why| format!("seed {seed}, at {} ms: {why}\n{:?}", world.now, names()))?;
        world.now += TICK;
    }
    Ok(world.counts)
}
