//! The faults. Each stays within the guarantee's stated assumptions.

use crate::{
    kafka::{PARTITIONS, PartitionIndex},
    keys::{Key, NAMES},
    parameters::{MAX_LAG, MAX_SKEW, Ms, PODS},
    world::{REPLICAS, World},
};

/// A fault's name, and how to begin it so that it lasts until a given time.
type Fault = (&'static str, fn(&mut World, Ms));

pub const FAULTS: [Fault; 26] = [
    ("fault: stuck producer", stick),
    ("fault: rejected record", |world, until| {
        stick(world, world.now + (until - world.now) / 2);
        (world.connect.rejects_next, world.connect.restarts_by) = (true, until);
    }),
    ("fault: partition added", |world, _| {
        world.kafka.ordered = world.kafka.ordered.map(|_| 2);
        world.readers.is_blind = world.kafka.ordered.is_some();
        world.generation += 1;
    }),
    ("fault: frozen log", |world, until| world.connect.frozen_until = until),
    ("fault: Connect crashes", |world, until| world.connect.crash(until)),
    ("fault: lost slot", |world, until| {
        if world.random.bool() {
            world.connect.lose_slot(&world.database, world.now + (until - world.now) / 8);
        } else {
            stick(world, until);
            world.connect.loses_slot = Some((world.now + (until - world.now) / 2, until));
        }
    }),
    ("fault: damaged record", |world, _| world.connect.damages_next = true),
    ("fault: truncate", |world, _| {
        let table = world.random.usize(..2);
        world.readers.load_across_truncate(table, &world.database, &mut world.random, world.now);
        world.database.truncate(table, world.now);
    }),
    ("fault: lost CDC retention", |world, _| {
        world.kafka.topics[world.kafka.route(PartitionIndex(world.random.usize(..PARTITIONS))).0].expire()
    }),
    ("fault: lost bus retention", |world, _| world.kafka.bus.expire()),
    ("fault: bus away", |world, until| world.kafka.bus_away_until = until),
    ("fault: rebalance", |world, _| world.generation += 1),
    ("fault: invalidator crashes", |world, until| {
        world.replicas[world.random.usize(..REPLICAS)].restart(world.rules.plan(), until)
    }),
    ("fault: invalidator pauses", |world, until| world.replicas[world.random.usize(..REPLICAS)].away_until = until),
    ("fault: invalidator is held up", |world, until| {
        let replica = &mut world.replicas[world.random.usize(..REPLICAS)];
        *if world.random.bool() {
            &mut replica.held_until[world.random.usize(..PARTITIONS)]
        } else {
            &mut replica.unacknowledged_until
        } = until;
    }),
    ("fault: sidecar restarts", |world, _| {
        let pod = world.random.usize(..PODS);
        restart(world, pod);
    }),
    ("fault: sidecar pauses", |world, until| {
        let pod = &mut world.pods[world.random.usize(..PODS)];
        pod.paused_until = pod.paused_until.max(until);
    }),
    ("fault: sidecar is cut off", |world, until| world.pods[world.random.usize(..PODS)].cut_off_until = until),
    ("fault: sidecar cannot publish", |world, until| world.pods[world.random.usize(..PODS)].mute_until = until),
    ("fault: database clock steps", |world, _| {
        let earliest = if world.random.bool() { 0 } else { -MAX_LAG / 2 };
        world.database.skew = world.random.i64(earliest..=MAX_SKEW / 2);
    }),
    ("fault: Redis rolls back", |world, _| std::mem::swap(&mut world.readers.tier, &mut world.readers.backup)),
    ("fault: rules come or go", |world, until| {
        world.rules.toggle(&mut world.random);
        world.readers.are_rules_away ^= true;
        world.replicas.iter_mut().for_each(|replica| replica.restart(world.rules.plan(), world.now));
        // The same roll-out may replace a sidecar, which saves its snapshot as it stops.
        if world.random.bool() {
            let pod = world.random.usize(..PODS);
            (0..NAMES).for_each(|name| world.write_flip(Key(name), pod));
            (0..2).for_each(|_| world.pods[pod].save(world.now));
            restart(world, pod);
            // A large coverage is seldom repeated, so the new one may wait for it.
            if world.random.u8(..4) == 0 {
                world.rules.pieces_lost_until = until;
            }
        }
    }),
    ("fault: invalidators send no coverage", |world, until| world.rules.anonymous_until = until),
    ("fault: pieces of the coverage are lost", |world, until| world.rules.pieces_lost_until = until),
    ("fault: another installation", |world, until| world.rules.foreign_source_until = until),
    ("fault: a relay loses a record", |world, _| world.kafka.loses_next = true),
];

fn stick(world: &mut World, until: Ms) {
    world.connect.stuck_until[world.kafka.route(PartitionIndex(world.random.usize(..PARTITIONS))).0] = until;
}

fn restart(world: &mut World, pod: usize) {
    world.pods[pod].restart(&world.config, world.table_sizes, &mut world.random, world.now);
    world.readers.load_across_restart(pod, &world.database, &mut world.random, world.pods[pod].paused_until);
}
