//! Small helpers for threads: a lock that ignores poisoning, a stopwatch, and queues with a sending thread each.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

/// Locks `mutex`, even if it is poisoned. A thread that panics fails the run by other means.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A monotonic clock, by which shards time their work.
pub(crate) fn stopwatch() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// Unbounded queues, each emptied by its own thread, so that a slow peer or broker blocks only that thread.
///
/// Dropping this closes the queues, and waits up to a timeout for the threads to send what is left.
pub(crate) struct Outboxes<T> {
    queues: Vec<Sender<T>>,
    /// Disconnects when all threads have ended.
    done: Receiver<()>,
    timeout: Duration,
}

impl<T: Send + 'static> Outboxes<T> {
    /// Starts a thread for each of `senders`, which gets the receiving end of its queue.
    pub(crate) fn start(
        timeout: Duration,
        senders: impl Iterator<Item = impl FnOnce(Receiver<T>) + Send + 'static>,
    ) -> Self {
        let (running, done) = crossbeam_channel::bounded::<()>(0);
        let mut queues = Vec::new();
        for send_all in senders {
            let running = running.clone();
            let (queue, waiting) = crossbeam_channel::unbounded();
            queues.push(queue);
            std::thread::spawn(move || {
                send_all(waiting);
                drop(running);
            });
        }
        Self { queues, done, timeout }
    }

    /// Adds `message` to the queue with this number, and never blocks. If that queue's thread has ended, the
    /// message is dropped.
    pub(crate) fn send(&self, queue: usize, message: T) {
        let _ = self.queues[queue].send(message);
    }
}

impl<T> Drop for Outboxes<T> {
    fn drop(&mut self) {
        self.queues.clear();
        let _ = self.done.recv_timeout(self.timeout);
    }
}
