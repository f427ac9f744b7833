//! Memory whose size is known only from the stream, such as that for a topic's partitions. The index makes room for it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The sum of a process's reservations. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct ExtraMemory(Arc<AtomicUsize>);

/// One user's part of the [`ExtraMemory`], until it is dropped.
#[derive(Debug)]
pub struct Reservation {
    total: ExtraMemory,
    bytes: usize,
}

impl ExtraMemory {
    /// All that is reserved now.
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
    /// Changes its size.
    pub fn resize(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.total.0.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes)), Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
