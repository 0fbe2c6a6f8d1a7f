//! Load generation and statistics for the benchmarks.

use std::{
    io::{BufRead, Write},
    path::Path,
};

use crate::clients::resp::{Redis, Reply};

/// A seeded Zipf distribution: rank `n`, from zero, has the weight `1 / (n + 1)^exponent`.
pub struct Zipf {
    cumulative: Vec<f64>,
    random: fastrand::Rng,
}

impl Zipf {
    pub fn new(ranks: usize, exponent: f64) -> Zipf {
        let mut sum = 0.0;
        let cumulative = (1..=ranks).map(|rank| {
            sum += (rank as f64).powf(-exponent);
            sum
        });
        Zipf { cumulative: cumulative.collect(), random: fastrand::Rng::with_seed(1) }
    }

    pub fn sample(&mut self) -> usize {
        let point = self.random.f64() * self.cumulative[self.cumulative.len() - 1];
        self.cumulative.partition_point(|&sum| sum < point)
    }
}

/// Sorts the samples, and returns the one at `share`, from 0 to 1.
pub fn percentile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() as f64 * share) as usize).min(samples.len() - 1)]
}

/// Stores `count` incompressible values for an hour, in Redis or in a sidecar.
pub fn fill_resp(socket: &Path, count: usize, key: impl Fn(usize) -> String, value_bytes: usize) {
    let value: Vec<_> = (0..value_bytes).map(|_| fastrand::u8(..)).collect();
    // With NX, a sidecar publishes no invalidation.
    let commands = (0..count)
        .map(|n| [b"SET".into(), key(n).into_bytes(), value.clone(), b"EX".into(), b"3600".into(), b"NX".into()]);
    Redis::connect(socket)
        .expect("the server listens")
        .pipeline(commands, |reply| assert_eq!(reply, Reply::Simple("OK".into())));
}

/// Misses each key and fills it, as a stock client does, so that it goes to the shared tier.
pub fn fill_leased(socket: &Path, keys: impl Iterator<Item = String>, value: &str) {
    let mut redis = Redis::connect(socket).expect("the sidecar listens");
    for keys in keys.collect::<Vec<_>>().chunks(100) {
        redis.call(&[&["MGET".to_owned()], keys].concat());
        redis.pipeline(keys.iter().map(|key| ["SET", key, value]), |reply| {
            assert_eq!(reply, Reply::Simple("OK".into()))
        });
    }
}

/// Stores `count` values for an hour in memcached.
pub fn fill_memcached(socket: &Path, count: usize, key: impl Fn(usize) -> String, value_bytes: usize) {
    let mut connection = Redis::connect(socket).expect("the server listens").0;
    let (mut writer, value) = (std::io::BufWriter::new(connection.get_ref()), "x".repeat(value_bytes));
    (0..count)
        .try_for_each(|n| write!(writer, "set {} 0 3600 {value_bytes} noreply\r\n{value}\r\n", key(n)))
        .expect("memcached reads");
    writer.write_all(b"version\r\n").and_then(|()| writer.flush()).expect("memcached reads");
    drop(writer);
    connection.read_line(&mut String::new()).expect("memcached answers");
}
