//! The client for tokio. It takes the same steps as the blocking one.

mod pool;

use std::sync::Arc;

use pool::Pool;

use crate::{
    batch::Batch,
    connection::Request,
    error::{Error, LoadError},
    options::Options,
    row::{Row, Value},
    scope::Scope,
    state::ClientState,
    stats::Stats,
};

/// Like [`Client`](crate::Client), in a runtime with I/O and timers. A call may be dropped at any point. Callers
/// that were waiting for its load then read the key again.
pub struct AsyncClient {
    state: ClientState,
    reads: Arc<Pool>,
    nested_reads: Arc<Pool>,
    writes: Arc<Pool>,
}

impl AsyncClient {
    /// Connects on first use, so the sidecar need not be there yet.
    pub fn new(options: Options) -> AsyncClient {
        let [reads, nested_reads, writes] = [(); 3].map(|()| Pool::new(options.clone()));
        AsyncClient { state: ClientState::new(&options), reads, nested_reads, writes }
    }

    /// See [`Client::get_or_load`](crate::Client::get_or_load).
    pub async fn get_or_load<F: Future<Output = Result<Option<Row>, LoadError>>>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> F,
    ) -> Result<Value, Error> {
        if Scope::current_may_share()
            && let Some(value) = self.state.map.get(key.as_ref())
        {
            return Ok(value);
        }
        let (keys, mut loader) = ([key], Some(loader));
        let load = |_| {
            let row = loader.take().expect("a key is loaded once")();
            async move { Ok(vec![row.await?]) }
        };
        // Boxed, so that the future of a hit stays small.
        Box::pin(self.run(Batch::new(&self.state, &keys, |_| None), load)).await.remove(0)
    }

    /// See [`Client::get_or_load_many`](crate::Client::get_or_load_many). The loader is called again for keys whose load
    /// another call had begun and then gave up.
    pub async fn get_or_load_many<'a, K: AsRef<[u8]>, F: Future<Output = Result<Vec<Option<Row>>, LoadError>>>(
        &'a self,
        keys: &'a [K],
        loader: impl FnMut(Vec<&'a K>) -> F,
    ) -> Vec<Result<Value, Error>> {
        self.run(Batch::new(&self.state, keys, |key| self.state.map.get(key)), loader).await
    }

    async fn run<'a, K: AsRef<[u8]>, F: Future<Output = Result<Vec<Option<Row>>, LoadError>>>(
        &self,
        mut batch: Batch<'a, K>,
        mut loader: impl FnMut(Vec<&'a K>) -> F,
    ) -> Vec<Result<Value, Error>> {
        let reads = if batch.is_nested() { &self.nested_reads } else { &self.reads };
        loop {
            while let Some(request) = batch.next_request() {
                batch.handle_replies(reads.call(request).await);
            }
            if let Some((keys, mut scope, load)) = batch.begin_load() {
                let rows = scope.enter(|| loader(keys));
                for fills in batch.handle_rows(load, scope.enter_async(rows).await) {
                    let replies = self.writes.call(fills).await;
                    batch.handle_fill_replies(replies);
                }
            }
            for flight in batch.finish_flights() {
                flight.ended().await;
            }
            if batch.is_finished() {
                return batch.results();
            }
        }
    }

    /// See [`Client::invalidate`](crate::Client::invalidate).
    pub async fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<Option<String>, Error> {
        let reply = self.writes.call(Request::of(&[b"FL.DEL", key.as_ref()])).await;
        self.state.finish_invalidation(reply)
    }

    /// The counts so far.
    pub fn stats(&self) -> Stats {
        self.state.stats()
    }
}
