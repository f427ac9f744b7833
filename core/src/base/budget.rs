//! The memory that the shards, ledgers and trackers of one process may take between them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// What an allocator sets aside for that many bytes: a multiple of 16, in four steps to each doubling.
#[inline]
pub(crate) fn allocated(bytes: usize) -> usize {
    if bytes <= 8 {
        bytes.next_multiple_of(8)
    } else {
        bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16))
    }
}

/// A map that doubled at once would take three times its size for a moment. So a large one is made of this many.
pub(crate) const PARTS: usize = 64;

/// The part for these 16 bits of a hash. The last gets twice the keys of the first, so that they double in turn.
#[inline]
pub(crate) fn part_of(bits: u16) -> usize {
    let bits = u64::from(bits);
    ((bits * ((4 << 16) - bits) / 3 * PARTS as u64) >> 32) as usize
}

/// An allowance, and how much of it is used.
#[derive(Debug)]
pub struct Budget {
    allowance: AtomicUsize,
    used: AtomicUsize,
    holders: AtomicUsize,
}

impl Budget {
    /// An allowance of that many bytes.
    pub fn new(allowance: usize) -> Arc<Self> {
        Arc::new(Self { allowance: allowance.into(), used: 0.into(), holders: 0.into() })
    }

    /// The bytes that may be used.
    pub fn allowance(&self) -> usize {
        self.allowance.load(Relaxed)
    }

    /// Changes them. Holders follow with their next batch.
    pub fn allow(&self, bytes: usize) {
        self.allowance.store(bytes, Relaxed);
    }

    /// The bytes in use, as of each holder's last batch.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

/// One holder's part of a budget.
pub(crate) struct BudgetShare {
    budget: Arc<Budget>,
    bytes: usize,
    peak: usize,
}

impl BudgetShare {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        budget.holders.fetch_add(1, Relaxed);
        Self { budget: Arc::clone(budget), bytes: 0, peak: 0 }
    }

    /// Notes that the holder now takes `bytes`. Returns the share of them that it must give up, if any.
    pub(crate) fn update(&mut self, bytes: usize) -> Option<f64> {
        /// Each eviction costs a sweep, so it makes room for a while.
        const LEAST_SHARE: f64 = 0.08;
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        let used = self.budget.used.fetch_add(change, Relaxed).wrapping_add(change);
        self.peak = self.peak.max(bytes);
        // The largest go first, which evens them out.
        let is_large = bytes >= used / self.budget.holders.load(Relaxed) * 7 / 8;
        let allowance = self.budget.allowance();
        (used > allowance && is_large).then(|| (1.0 - allowance as f64 / used as f64).max(LEAST_SHARE))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes as u64
    }

    pub(crate) fn peak(&self) -> u64 {
        self.peak as u64
    }
}
