//! A running sidecar, and the reads, fills and waits that tests make on it.

use std::path::PathBuf;

use fenceline_sidecar::client::{Client, Response};

use crate::{
    clients::resp::Redis,
    fenceline::node::Node,
    wait::{WAIT_LIMIT, eventually},
};

/// The key of a Git pack index, which is immutable and accepts any value.
pub const PACK_INDEX: &str = "idx:e69de29bb2d1d6434b8b29ae775ad8c2e48c5391";

/// The remaining TTL of a hit, or `None` if it never expires.
pub fn ttl_ms(response: &Response) -> Option<u64> {
    response.header("Fenceline-TTL")?.strip_suffix("ms")?.parse().ok()
}

/// A running sidecar, with an HTTP connection to it.
pub struct Pod {
    pub client: Client,
    /// The path of `http.sock`.
    pub socket: PathBuf,
    pub node: Node,
}

impl Pod {
    pub fn resp_socket(&self) -> PathBuf {
        self.socket.with_file_name("resp.sock")
    }

    pub fn redis(&self) -> Redis {
        Redis::connect(&self.resp_socket()).expect("the sidecar listens")
    }

    pub fn get(&mut self, key: &str) -> Response {
        self.client.get(key, &[]).expect("the sidecar answers")
    }

    pub fn put(&mut self, key: &str, value: &str, headers: &[(&str, &str)]) -> Response {
        self.client.put(key, value.as_bytes(), headers).expect("the sidecar answers")
    }

    pub fn status(&mut self) -> serde_json::Value {
        self.client.status().expect("the sidecar answers")
    }

    /// Polls the key until it answers with this HTTP status.
    #[track_caller]
    pub fn until_status(&mut self, key: &str, status: u16) -> Response {
        eventually(&format!("{key} answers {status}"), || {
            let response = self.get(key);
            if response.status == status { Ok(response) } else { Err((response.status, response.text())) }
        })
    }

    /// Waits for a miss, and returns its lease.
    #[track_caller]
    pub fn lease(&mut self, key: &str) -> String {
        self.until_status(key, 404).header("Fenceline-Lease").expect("a miss has a lease").to_owned()
    }

    /// Waits until every change committed before this call has been applied here.
    #[track_caller]
    pub fn catch_up(&mut self) {
        let start = std::time::Instant::now();
        eventually("the watermark passes the present", || {
            let waited_ms = start.elapsed().as_millis() as u64;
            let status = self.status();
            let sources = status["sources"].as_array().expect("there are sources");
            let passed =
                sources.iter().all(|source| source["lag_ms"].as_u64().is_some_and(|lag_ms| lag_ms < waited_ms));
            if passed { Ok(()) } else { Err(status) }
        });
    }

    /// Fills the key with a lease, as an application would. The value may get a short TTL.
    #[track_caller]
    pub fn fill(&mut self, key: &str, value: &str) {
        eventually("a fill is stored", || {
            let miss = self.get(key);
            let stored =
                miss.header("Fenceline-Lease").map(|lease| self.put(key, value, &[("Fenceline-Lease", lease)]));
            let stored = stored.map(|response| response.status);
            if miss.status == 200 || stored == Some(204) { Ok(()) } else { Err((miss.status, stored)) }
        });
    }

    /// Fills the key until the value gets its full TTL. After an invalidation that takes half of `max_lag`.
    #[track_caller]
    pub fn cache(&mut self, key: &str, value: &str) {
        self.cache_all(&[key], value);
    }

    #[track_caller]
    pub fn cache_all(&mut self, keys: &[impl AsRef<str>], value: &str) {
        self.until_lasting(keys, value, |pod, key, lease| _ = pod.put(key, value, &[("Fenceline-Lease", lease)]));
    }

    /// Writes a value to this pod only, so that only an invalidation or its namespace's `ttl` ends it.
    ///
    /// Unlike `cache`, this need not wait after an invalidation, and no shortened TTL can hide a lost change. The pod
    /// must have no shared tier.
    #[track_caller]
    pub fn write_local(&mut self, key: &str, value: &str) {
        self.write_local_all(&[key], value);
    }

    #[track_caller]
    pub fn write_local_all(&mut self, keys: &[impl AsRef<str>], value: &str) {
        let mut redis = self.redis();
        self.until_lasting(keys, value, |_, key, _| _ = redis.call(&["FL.WRITE", key, value, "NX"]));
    }

    /// Calls `store(pod, key, lease)` on each miss, until every key hits with a TTL that is not cut short.
    #[track_caller]
    fn until_lasting(&mut self, keys: &[impl AsRef<str>], value: &str, mut store: impl FnMut(&mut Pod, &str, &str)) {
        let allowance_ms = self.status()["max_lag_ms"].as_u64().expect("it has a bound") / 2;
        eventually("the keys stay cached", || {
            let mut all_last = true;
            for key in keys.iter().map(AsRef::as_ref) {
                let response = self.get(key);
                response.header("Fenceline-Lease").into_iter().for_each(|lease| store(self, key, lease));
                // A value that was filled soon after an invalidation reports a staleness of at least the allowance.
                let staleness_ms = response.header("Fenceline-Staleness-Ms").and_then(|ms| ms.parse::<u64>().ok());
                let is_lasting = ttl_ms(&response).is_none_or(|ms| {
                    ms > allowance_ms.min(WAIT_LIMIT.as_millis() as u64)
                        || (ms > 2000 && staleness_ms < Some(allowance_ms))
                });
                all_last &= response.status == 200 && response.text() == value && is_lasting;
            }
            if all_last { Ok(()) } else { Err(self.status()) }
        });
    }

    /// The first answer that is not `STALE`. On a slow machine the gate may close briefly, which drops no entry.
    #[track_caller]
    fn get_past_stale(&mut self, key: &str) -> Response {
        eventually("the gate is open", || {
            let response = self.get(key);
            if response.status == 503 && response.json()["code"] == "STALE" {
                Err(response.text())
            } else {
                Ok(response)
            }
        })
    }

    #[track_caller]
    pub fn assert_hit(&mut self, key: &str, value: &str) {
        let response = self.get_past_stale(key);
        assert_eq!((response.status, response.text().as_str()), (200, value), "GET {key}");
    }

    #[track_caller]
    pub fn assert_miss(&mut self, key: &str) {
        let response = self.get_past_stale(key);
        assert_eq!(response.status, 404, "GET {key}: {}", response.text());
    }
}
