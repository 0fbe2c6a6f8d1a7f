//! The blocking client.

use crate::{
    batch::Batch,
    connection::Request,
    error::{Error, LoadError},
    options::Options,
    pool::Pool,
    row::{Row, Value},
    scope::Scope,
    state::ClientState,
    stats::Stats,
};

/// Reads through a sidecar, and blocks the calling thread. Share one between threads.
pub struct Client {
    state: ClientState,
    reads: Pool,
    /// Separate pools, or a loader's reads and its fill would queue behind the reads that wait for that fill.
    nested_reads: Pool,
    writes: Pool,
}

impl Client {
    /// Connects on first use, so the sidecar need not be there yet.
    pub fn new(options: Options) -> Client {
        let [reads, nested_reads, writes] = [(); 3].map(|()| Pool::new(options.clone()));
        Client { state: ClientState::new(&options), reads, nested_reads, writes }
    }

    /// The cached value, or else the loader's, which is then cached. The loader must read the database when
    /// it is called, unless its caller used [`Scope::with_earlier_read`]. It returns `None` if there is no such row.
    ///
    /// The loader may read other cached values, and its own value then ends with them. In another thread or task, those
    /// reads need its [`Scope`].
    #[inline]
    pub fn get_or_load(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> Result<Option<Row>, LoadError>,
    ) -> Result<Value, Error> {
        if Scope::current_may_share()
            && let Some(value) = self.state.map.get(key.as_ref())
        {
            return Ok(value);
        }
        let (keys, mut loader) = ([key.as_ref()], Some(loader));
        let load = |_| loader.take().expect("a key is loaded once")().map(|row| vec![row]);
        self.run(Batch::new(&self.state, &keys, |_| None), load).remove(0)
    }

    /// Like `get_or_load` for each key, with one round trip and one call of the loader for all that need them. The loader
    /// returns an item for each key that it is given, in their order. The cached values that it reads count for every key.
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
        let reads = if batch.is_nested() { &self.nested_reads } else { &self.reads };
        loop {
            while let Some(request) = batch.next_request() {
                batch.handle_replies(reads.call(&request));
            }
            if let Some((keys, mut scope, load)) = batch.begin_load() {
                for fills in batch.handle_rows(load, scope.enter(|| loader(keys))) {
                    batch.handle_fill_replies(self.writes.call(&fills));
                }
            }
            batch.finish_flights().iter().for_each(|flight| flight.wait());
            if batch.is_finished() {
                return batch.results();
            }
        }
    }

    /// Invalidates the key, and the values that depend on it, in this pod at once and then in the others. Call it
    /// after a commit to read your own write. Returns the position on the bus, for
    /// [`Token::with_position`](crate::Token::with_position), or `None` if the invalidation is only queued for it.
    pub fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<Option<String>, Error> {
        let reply = self.writes.call(&Request::of(&[b"FL.DEL", key.as_ref()]));
        self.state.finish_invalidation(reply)
    }

    /// The counts so far.
    pub fn stats(&self) -> Stats {
        self.state.stats()
    }
}
