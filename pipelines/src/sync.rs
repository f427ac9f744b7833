//! Small things that threads share.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

/// A thread that panicked fails the run by other means, so its lock need not.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Queues, each emptied by a thread that a peer may hold up. Dropping them waits only a while for that.
pub(crate) struct Outboxes<T> {
    queues: Vec<Sender<T>>,
    /// Disconnects when all threads have ended.
    done: Receiver<()>,
    timeout: Duration,
}

impl<T: Send + 'static> Outboxes<T> {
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

    /// Never waits. If that thread has failed, the message is dropped.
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
