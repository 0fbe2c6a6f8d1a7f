//! Background threads, and joining them with a deadline.

use std::{
    io,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

/// The threads of one process, around the state that they share.
pub struct Workers<S> {
    state: Arc<S>,
    threads: Vec<JoinHandle<()>>,
}

impl<S: Send + Sync + 'static> Workers<S> {
    pub fn new(state: Arc<S>) -> Workers<S> {
        Workers { state, threads: Vec::new() }
    }

    pub fn spawn(&mut self, name: &str, work: impl FnOnce(&S) + Send + 'static) -> io::Result<()> {
        let state = self.state.clone();
        self.threads.push(thread::Builder::new().name(name.to_owned()).spawn(move || work(&state))?);
        Ok(())
    }

    /// Waits for the threads, which must already have been told to stop.
    pub fn join_within(self, deadline: Duration) {
        close_within(deadline, move || {
            self.threads.into_iter().for_each(|thread| drop(thread.join()));
            drop(self.state);
        });
    }
}

/// Runs `close` on a thread of its own and gives up on it after `deadline`, because dropping a
/// consumer waits without limit for a broker that is gone.
pub fn close_within(deadline: Duration, close: impl FnOnce() + Send + 'static) {
    let (done, finished) = mpsc::channel::<()>();
    thread::spawn(move || {
        close();
        drop(done);
    });
    if finished.recv_timeout(deadline) == Err(mpsc::RecvTimeoutError::Timeout) {
        tracing::warn!("Kafka or the disk did not answer in time; leaving without it");
    }
}
