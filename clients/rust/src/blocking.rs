//! The blocking client.

use crate::{
    batch::Batch,
    connection::Request,
    error::{Error, LoadError},
    options::Options,
    pool::Pool,
    row::{Row, Value},
    state::ClientState,
    stats::Stats,
};

/// Reads through a sidecar, and blocks the calling thread. Share one between threads.
pub struct Client {
    state: ClientState,
    reads: Pool,
    /// A separate pool, or a fill would queue behind the reads that wait for it.
    writes: Pool,
}

impl Client {
    /// Connects on first use, so the sidecar need not be there yet.
    pub fn new(options: Options) -> Client {
        Client { state: ClientState::new(&options), reads: Pool::new(options.clone()), writes: Pool::new(options) }
    }

    /// The cached value, or else the loader's, which is then cached. The loader must read the database when
    /// it is called, not in a transaction that began earlier. It returns `None` if there is no such row.
    #[inline]
    pub fn get_or_load(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> Result<Option<Row>, LoadError>,
    ) -> Result<Value, Error> {
        if let Some(value) = self.state.map.get(key.as_ref()) {
            return Ok(value);
        }
        let (keys, mut loader) = ([key.as_ref()], Some(loader));
        let load = |_| loader.take().expect("a key is loaded once")().map(|row| vec![row]);
        self.run(Batch::new(&self.state, &keys, |_| None), load).remove(0)
    }

    /// Like `get_or_load` for each key, with one round trip and one call of the loader for all that need them. The loader
    /// returns an item for each key that it is given, in their order.
    pub fn get_or_load_many<'a, K: AsRef<[u8]>>(
        &'a self,
        keys: &'a [K],
        loader: impl FnMut(Vec<&'a K>) -> Result<Vec<Option<Row>>, LoadError>,
    ) -> Vec<Result<Value, Error>> {
        self.run(Batch::new(&self.state, keys, |key| self.state.map.get(key)), loader)
    }

    fn run<'a, K: AsRef<[u8]>>(
        &self,
        mut batch: Batch<'a, K>,
        mut loader: impl FnMut(Vec<&'a K>) -> Result<Vec<Option<Row>>, LoadError>,
    ) -> Vec<Result<Value, Error>> {
        loop {
            while let Some(request) = batch.next_request() {
                batch.handle_replies(self.reads.call(&request));
            }
            if let Some(keys) = batch.to_load() {
                batch.handle_rows(loader(keys)).iter().for_each(|fills| _ = self.writes.call(fills));
            }
            batch.finish_flights().iter().for_each(|flight| flight.wait());
            if batch.is_finished() {
                return batch.results();
            }
        }
    }

    /// Invalidates the key, and the values that depend on it, in this pod at once and then in the others. Call it
    /// after a commit to read your own write. Returns the position on the bus, or `None` if the invalidation is only
    /// queued for it.
    pub fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<Option<String>, Error> {
        let reply = self.writes.call(&Request::of(&[b"FL.DEL", key.as_ref()]));
        self.state.finish_invalidation(reply)
    }

    /// The counts so far.
    pub fn stats(&self) -> Stats {
        self.state.stats()
    }
}
