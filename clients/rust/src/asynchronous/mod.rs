//! The client for tokio. It takes the same steps as the blocking one.

mod pool;

use std::sync::Arc;

use pool::Pool;

use crate::{Error, LoadError, Options, Row, Stats, Value, batch::Batch, common::Common, connection::Request};

/// Like [`Client`](crate::Client), in a runtime with I/O and timers. A call may be dropped at any point: those that
/// waited for its load then load by themselves.
pub struct AsyncClient {
    common: Common,
    reads: Arc<Pool>,
    writes: Arc<Pool>,
}

impl AsyncClient {
    /// It connects on first use, so the sidecar need not be there yet.
    pub fn new(options: Options) -> AsyncClient {
        AsyncClient { common: Common::new(&options), reads: Pool::new(options.clone()), writes: Pool::new(options) }
    }

    /// See [`Client::get_or_load`](crate::Client::get_or_load).
    pub async fn get_or_load<F: Future<Output = Result<Option<Row>, LoadError>>>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> F,
    ) -> Result<Value, Error> {
        if let Some(value) = self.common.get(key.as_ref()) {
            return Ok(value);
        }
        let (keys, mut loader) = ([key], Some(loader));
        let load = |_| {
            let row = loader.take().expect("a key is loaded once")();
            async move { Ok(vec![row.await?]) }
        };
        // Boxed, so that the future of a hit stays small.
        Box::pin(self.finish(Batch::new(&self.common, &keys, |_| None), load)).await.remove(0)
    }

    /// See [`Client::get_or_load_many`](crate::Client::get_or_load_many). The loader is called again for keys whose load
    /// another call had begun and then gave up.
    pub async fn get_or_load_many<'a, K: AsRef<[u8]>, F: Future<Output = Result<Vec<Option<Row>>, LoadError>>>(
        &'a self,
        keys: &'a [K],
        loader: impl FnMut(Vec<&'a K>) -> F,
    ) -> Vec<Result<Value, Error>> {
        self.finish(Batch::new(&self.common, keys, |key| self.common.get(key)), loader).await
    }

    async fn finish<'a, K: AsRef<[u8]>, F: Future<Output = Result<Vec<Option<Row>>, LoadError>>>(
        &self,
        mut batch: Batch<'a, K>,
        mut loader: impl FnMut(Vec<&'a K>) -> F,
    ) -> Vec<Result<Value, Error>> {
        loop {
            while let Some(question) = batch.next_question() {
                batch.hear(self.reads.call(question).await);
            }
            if let Some(keys) = batch.to_load() {
                for fills in batch.take_rows(loader(keys).await) {
                    self.writes.call(fills).await;
                }
            }
            for flight in batch.land() {
                flight.ended().await;
            }
            if batch.is_finished() {
                return batch.outcomes();
            }
        }
    }

    /// See [`Client::invalidate`](crate::Client::invalidate).
    pub async fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<Option<String>, Error> {
        let reply = self.writes.call(Request::of(&[b"FL.DEL", key.as_ref()])).await;
        self.common.invalidated(key.as_ref(), reply)
    }

    pub fn stats(&self) -> Stats {
        self.common.stats()
    }
}
