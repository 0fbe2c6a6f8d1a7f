//! The thread that analyses statements, so that a long one holds up no read.

use std::{
    io,
    sync::{Arc, mpsc},
    thread,
};

use fenceline_sql::{Analyzer, STACK_BYTES};
use tokio::sync::{Semaphore, oneshot};

/// The most that the waiting statements and their parameters may take.
const QUEUE_BYTES: usize = 2 << 20;
const JOB_OVERHEAD_BYTES: usize = 1 << 10;

type Job = Box<dyn FnOnce(&mut Analyzer) + Send>;

pub struct Worker {
    jobs: mpsc::Sender<Job>,
    room: Arc<Semaphore>,
}

impl Worker {
    /// The thread ends with the worker.
    pub fn start(memory_bytes: usize) -> io::Result<Worker> {
        let (jobs, queue) = mpsc::channel::<Job>();
        thread::Builder::new().name("sql".to_owned()).stack_size(STACK_BYTES).spawn(move || {
            let mut analyzer = Analyzer::new(memory_bytes);
            queue.iter().for_each(|job| job(&mut analyzer));
        })?;
        Ok(Worker { jobs, room: Arc::new(Semaphore::new(QUEUE_BYTES)) })
    }

    /// Queues a job that holds this many bytes. The future gives `None` at once if the queue is full.
    pub fn run<T: Send + 'static, F: FnOnce(&mut Analyzer) -> T + Send + 'static>(
        &self,
        bytes: usize,
        job: F,
    ) -> impl Future<Output = Option<T>> + use<T, F> {
        let (sender, result) = oneshot::channel();
        let permits = u32::try_from(bytes + JOB_OVERHEAD_BYTES).unwrap_or(u32::MAX);
        if let Ok(permit) = self.room.clone().try_acquire_many_owned(permits) {
            let _ = self.jobs.send(Box::new(move |analyzer| {
                let _permit = permit;
                let _ = sender.send(job(analyzer));
            }));
        }
        async { result.await.ok() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn full_queue_refuses_at_once_and_takes_jobs_again_when_it_has_room() {
        let (worker, (release, released)) = (Worker::start(1 << 20).unwrap(), mpsc::channel());
        let slow = worker.run(QUEUE_BYTES / 2, move |_| released.recv().is_ok());
        assert_eq!(worker.run(QUEUE_BYTES / 2, |_| ()).await, None);
        let small = worker.run(0, |_| 7);
        release.send(()).unwrap();
        assert_eq!((slow.await, small.await), (Some(true), Some(7)));
        assert_eq!(worker.run(QUEUE_BYTES / 2, |_| ()).await, Some(()));
    }
}
