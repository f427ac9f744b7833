//! Admission control: counts the memory that each kind of request holds, so that overload is refused with 429
//! and not queued.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use crate::problem::Problem;

/// Bodies that have been sent, and have yet to be freed.
type SentBodies = Arc<Mutex<Vec<Vec<u8>>>>;

/// A memory budget for one kind of request. It only counts bytes, and allocates nothing.
pub(crate) struct Pool {
    /// What the pool counts, as a plural noun for the error message.
    name: &'static str,
    capacity: usize,
    used: Arc<AtomicUsize>,
    sent: Option<SentBodies>,
}

/// Bytes taken from a [`Pool`]. Dropping the lease returns them.
pub(crate) struct Lease {
    bytes: usize,
    used: Arc<AtomicUsize>,
    sent: Option<SentBodies>,
}

impl Pool {
    pub(crate) fn new(name: &'static str, capacity: usize) -> Self {
        Self { name, capacity, used: Arc::default(), sent: None }
    }

    /// This pool, made to free each body at the next lease, and so on the thread that made it. The allocator
    /// would keep up to a hundred large blocks that another thread had freed.
    pub(crate) fn freeing_bodies(self) -> Self {
        Self { sent: Some(SentBodies::default()), ..self }
    }

    /// Fails if the pool is full.
    pub(crate) fn check_room(&self) -> Result<(), Problem> {
        if self.used.load(Relaxed) < self.capacity { Ok(()) } else { Err(Problem::overloaded(self.name)) }
    }

    /// Takes `bytes` unless the pool is already full. The lease may overshoot the capacity, because otherwise
    /// small requests could starve a large one.
    pub(crate) fn lease(&self, bytes: usize) -> Result<Lease, Problem> {
        if let Some(sent) = &self.sent {
            sent.lock().unwrap_or_else(PoisonError::into_inner).clear();
        }
        self.check_room()?;
        self.used.fetch_add(bytes, Relaxed);
        Ok(Lease { bytes, used: Arc::clone(&self.used), sent: self.sent.clone() })
    }

    /// Like [`Pool::lease`], for a call to the job. A minimum charge bounds the number of calls, however
    /// small they are.
    pub(crate) fn admit(&self, bytes: usize) -> Result<Lease, Problem> {
        const MAX_CALLS: usize = 512;
        self.lease(bytes.max(self.capacity / MAX_CALLS))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Relaxed);
    }
}

/// A response body with its lease, so that it stays counted until a slow client has read it.
pub(crate) struct LeasedBytes {
    pub(crate) bytes: Vec<u8>,
    pub(crate) lease: Option<Lease>,
}

impl Drop for LeasedBytes {
    fn drop(&mut self) {
        if let Some(sent) = self.lease.as_ref().and_then(|lease| lease.sent.as_ref()) {
            sent.lock().unwrap_or_else(PoisonError::into_inner).push(std::mem::take(&mut self.bytes));
        }
    }
}

impl AsRef<[u8]> for LeasedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
