//! Memory whose size becomes known only during a run, such as the buffers for a topic's partitions. The index
//! shrinks to make room for it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The sum of a process's reservations. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct ExtraMemory(Arc<AtomicUsize>);

/// One component's part of the [`ExtraMemory`]. Dropping it frees that part.
#[derive(Debug)]
pub struct Reservation {
    total: ExtraMemory,
    bytes: usize,
}

impl ExtraMemory {
    /// The bytes that are reserved now.
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Sets that many `bytes` aside.
    pub fn reserve(&self, bytes: usize) -> Reservation {
        self.0.fetch_add(bytes, Relaxed);
        Reservation { total: self.clone(), bytes }
    }
}

impl Reservation {
    /// Changes the reservation to `bytes`.
    pub fn resize(&mut self, bytes: usize) {
        if bytes != self.bytes {
            // The sum wraps around, so this subtracts if the reservation shrinks.
            self.total.0.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
