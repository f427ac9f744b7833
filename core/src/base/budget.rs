//! The memory budget that the shards and trackers of one process share, and helpers for counting memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// The bytes that the allocator sets aside for a request of `bytes`. Its size classes are multiples of 16,
/// with four classes to each doubling.
#[inline]
pub(crate) fn allocated(bytes: usize) -> usize {
    if bytes <= 8 {
        bytes.next_multiple_of(8)
    } else {
        bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16))
    }
}

/// The number of parts into which a large hash map is split. A single map would take three times its size for
/// a moment whenever it doubled.
pub(crate) const PARTS: usize = 64;

/// The part of a split map that holds a key with these 16 hash bits. The split is uneven on purpose: the last
/// part gets twice the keys of the first, so the parts double at different times.
#[inline]
pub(crate) fn part_of(bits: u16) -> usize {
    let bits = u64::from(bits);
    ((bits * ((4 << 16) - bits) / 3 * PARTS as u64) >> 32) as usize
}

crate::named_enum! {
    /// What is done when the memory budget is full.
    #[derive(Default)]
    WhenFull {
        /// Old items, or idle keys, are forgotten to make room.
        #[default]
        Forget = "forget",
        /// The job stops with an error, and nothing is forgotten.
        Fail = "fail",
    }
}

/// Each eviction costs a sweep, so one eviction frees at least this fraction, to last for a while.
const LEAST_SHARE: f64 = 0.08;

/// A memory allowance, and how much of it is used. Each shard or tracker draws on it as a *holder*.
#[derive(Debug)]
pub struct Budget {
    allowance: AtomicUsize,
    used: AtomicUsize,
    /// The part of `used` that shrinks when the holders evict, and belongs to none of them.
    dependent: AtomicUsize,
    holders: AtomicUsize,
    when_full: WhenFull,
    answer_bytes: usize,
    largest_answer: AtomicUsize,
    has_catalogue: AtomicBool,
    /// Set for good once a holder would have had to evict, and may not.
    is_exceeded: AtomicBool,
}

impl Budget {
    /// An allowance of that many bytes, which its holders evict to keep within.
    pub fn new(allowance: usize) -> Arc<Self> {
        Self::with(allowance, WhenFull::Forget, usize::MAX)
    }

    /// An allowance of that many bytes. Under [`WhenFull::Fail`], its owner must watch [`Self::is_exceeded`].
    /// An answer that would take more than `answer_bytes` is refused.
    pub fn with(allowance: usize, when_full: WhenFull, answer_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            allowance: allowance.into(),
            used: 0.into(),
            dependent: 0.into(),
            holders: 0.into(),
            when_full,
            answer_bytes,
            largest_answer: 0.into(),
            has_catalogue: false.into(),
            is_exceeded: false.into(),
        })
    }

    /// Whether the holders have needed more than the allowance, and have not been allowed to evict.
    pub fn is_exceeded(&self) -> bool {
        self.is_exceeded.load(Relaxed)
    }

    pub(crate) fn answer_bytes(&self) -> usize {
        self.answer_bytes
    }

    /// The size of the largest answer that any of the holders has made.
    pub fn largest_answer(&self) -> usize {
        self.largest_answer.load(Relaxed)
    }

    pub(crate) fn note_answer(&self, bytes: usize) {
        // Most answers set no record, and reading first spares the other threads' caches.
        if bytes > self.largest_answer() {
            self.largest_answer.fetch_max(bytes, Relaxed);
        }
    }

    /// Whether a holder has put any item in the catalogue.
    pub fn has_catalogue(&self) -> bool {
        self.has_catalogue.load(Relaxed)
    }

    pub(crate) fn note_catalogue(&self) {
        self.has_catalogue.store(true, Relaxed);
    }

    /// The bytes that may be used.
    pub fn allowance(&self) -> usize {
        self.allowance.load(Relaxed)
    }

    /// Changes the allowance. Each holder adapts to it when it finishes its next batch.
    pub fn allow(&self, bytes: usize) {
        self.allowance.store(bytes, Relaxed);
    }

    /// Records the size of what grows and shrinks with the holders' items, as their groups do. The holders make room for
    /// it. Returns the fraction that its owner must evict itself, if it would leave them too little.
    pub(crate) fn update_dependent(&self, bytes: usize) -> Option<f64> {
        let change = bytes.wrapping_sub(self.dependent.swap(bytes, Relaxed));
        self.used.fetch_add(change, Relaxed);
        let most = self.allowance() / 4 * 3;
        if bytes > most && self.when_full == WhenFull::Fail {
            self.is_exceeded.store(true, Relaxed);
            return None;
        }
        (bytes > most).then(|| (1.0 - most as f64 / bytes as f64).max(LEAST_SHARE))
    }

    /// The bytes in use, as of each holder's last batch.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

/// One holder's part of a budget: the bytes that it last reported, and the most that it ever reported.
pub(crate) struct BudgetShare {
    budget: Arc<Budget>,
    /// The number of holders that this one counts as.
    weight: usize,
    bytes: usize,
    peak: usize,
}

impl BudgetShare {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self::of_threads(budget, 1)
    }

    /// The share of a holder that does the work of this many `threads`, and may be that many times as large.
    pub(crate) fn of_threads(budget: &Arc<Budget>, threads: usize) -> Self {
        budget.holders.fetch_add(threads, Relaxed);
        Self { budget: Arc::clone(budget), weight: threads, bytes: 0, peak: 0 }
    }

    /// Notes that the holder has evicted this `share` of its items. What depends on them shrinks only some batches later,
    /// and until then must not make the holders evict again.
    pub(crate) fn note_eviction(&self, share: f64) {
        let Budget { used, dependent, holders, .. } = &*self.budget;
        let share = share * self.weight as f64 / holders.load(Relaxed) as f64;
        let freed = |bytes: usize| (bytes as f64 * share) as usize;
        let (Ok(before) | Err(before)) =
            dependent.fetch_update(Relaxed, Relaxed, |bytes| Some(bytes - freed(bytes)));
        used.fetch_sub(freed(before), Relaxed);
    }

    /// Records that the holder now takes `bytes`. Returns the fraction of them that it must evict, if any.
    pub(crate) fn update(&mut self, bytes: usize) -> Option<f64> {
        let excess = self.excess(bytes)?;
        if self.budget.when_full == WhenFull::Fail {
            self.budget.is_exceeded.store(true, Relaxed);
            return None;
        }
        Some(excess)
    }

    /// Whether [`Self::update`] with these `bytes` would fail the job. The holder should first free what it
    /// can.
    pub(crate) fn is_about_to_fail(&mut self, bytes: usize) -> bool {
        self.budget.when_full == WhenFull::Fail && !self.is_exceeded() && self.excess(bytes).is_some()
    }

    pub(crate) fn is_exceeded(&self) -> bool {
        self.budget.is_exceeded()
    }

    fn excess(&mut self, bytes: usize) -> Option<f64> {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        let used = self.budget.used.fetch_add(change, Relaxed).wrapping_add(change);
        self.peak = self.peak.max(bytes);
        // Only holders of about the mean size or more evict, which evens out their sizes.
        let held = used.saturating_sub(self.budget.dependent.load(Relaxed));
        let is_large = bytes / self.weight >= held / self.budget.holders.load(Relaxed) * 7 / 8;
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
