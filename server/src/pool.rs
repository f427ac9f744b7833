//! Counts the memory that one kind of request holds, so that overload is refused and not queued.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::problem::Problem;

pub(crate) struct Pool {
    /// What it holds, in the plural.
    name: &'static str,
    capacity: usize,
    used: Arc<AtomicUsize>,
}

/// Gives its bytes back when it is dropped.
pub(crate) struct Lease {
    bytes: usize,
    used: Arc<AtomicUsize>,
}

impl Pool {
    pub(crate) fn new(name: &'static str, capacity: usize) -> Self {
        Self { name, capacity, used: Arc::default() }
    }

    pub(crate) fn check_room(&self) -> Result<(), Problem> {
        if self.used.load(Relaxed) < self.capacity { Ok(()) } else { Err(Problem::overloaded(self.name)) }
    }

    /// Any room will do, or small requests could keep a large one out for ever.
    pub(crate) fn lease(&self, bytes: usize) -> Result<Lease, Problem> {
        self.check_room()?;
        self.used.fetch_add(bytes, Relaxed);
        Ok(Lease { bytes, used: Arc::clone(&self.used) })
    }

    /// The same for a call, of which it takes only so many, however small.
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

/// Bytes that count for as long as they are held, as by a connection whose client is slow to read.
pub(crate) struct Held {
    pub(crate) bytes: Vec<u8>,
    pub(crate) _lease: Option<Lease>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
