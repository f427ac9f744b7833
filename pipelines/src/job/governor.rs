//! Cuts the index's memory allowance when the resident memory of the process nears `--memory`.
//!
//! Shards count their own bytes, but cannot see what the allocator wastes. So resident memory is watched too,
//! and the allowance is cut if the process nears `--memory` all the same.

use std::sync::{Arc, Mutex, Once};
use std::time::{Duration, Instant};

use streamlsh_connectors::memory::extra_memory::ExtraMemory;
use streamlsh_core::base::budget::Budget;

use super::memory::{resident_bytes, size, water_marks};
use crate::{Control, Job};

/// The least time between two readings of resident memory.
const CHECK_INTERVAL: Duration = Duration::from_millis(2);

/// Watches the resident memory of one process, and adjusts the [`Budget`] that its workers share.
pub(crate) struct MemoryGovernor {
    budget: Arc<Budget>,
    /// The value of `--memory`.
    memory: u64,
    /// Whether the resident memory is all the job's. If not, only what is counted bounds the job.
    owns_process: bool,
    /// The allowance before any cut.
    full_allowance: usize,
    /// Memory that is reserved outside the index, as for a topic's partitions. It comes out of the allowance.
    extra: ExtraMemory,
    control: Control,
    last: Mutex<LastCheck>,
    first_eviction: Once,
}

/// What the governor remembers between checks.
struct LastCheck {
    at: Instant,
    /// The highest resident memory since it was last below the low water mark.
    peak: usize,
    /// The most that the index has used.
    most_used: usize,
}

impl MemoryGovernor {
    pub(crate) fn new(job: &Job, budget: &Arc<Budget>, control: &Control) -> Self {
        Self {
            budget: Arc::clone(budget),
            memory: job.memory,
            owns_process: !job.shares_process,
            full_allowance: budget.allowance(),
            extra: control.extra_memory().clone(),
            control: control.clone(),
            last: Mutex::new(LastCheck { at: Instant::now(), peak: 0, most_used: 0 }),
            first_eviction: Once::new(),
        }
    }

    /// Warns that memory is full, and `what` is done about it. Only the first call logs anything.
    pub(crate) fn warn_once(&self, what: impl FnOnce() -> String) {
        self.first_eviction
            .call_once(|| tracing::warn!("--memory {} is full, so {}", size(self.memory), what()));
    }

    /// Reads the resident memory, unless that was just done, and adjusts the allowance. It stops a job that
    /// is over its allowance and may not evict. Each worker calls this after each batch.
    pub(crate) fn check(&self) {
        if self.budget.is_exceeded() {
            self.control.stop_for_lack_of_memory();
        }
        let Ok(mut last) = self.last.try_lock() else { return };
        if last.at.elapsed() < CHECK_INTERVAL {
            return;
        }
        // What a large answer has taken, as matches and as text, stays with the allocator for the next. That
        // is no reason to evict, and the limit on an answer bounds it.
        let resident = if self.owns_process { resident_bytes() as usize } else { 0 };
        let resident = resident.saturating_sub(3 * self.budget.largest_answer());
        let [low, high] = water_marks(self.memory, self.budget.has_catalogue()).map(|mark| mark as usize);
        let (allowance, used) = (self.budget.allowance(), self.budget.used());
        // The allocator reuses freed memory before it gives any back, so resident memory stays high after a
        // cut. Only a new peak is a reason to cut again. What is used now may be just after an eviction, and
        // holding the index to that would shrink it a little more at each.
        let most_used = last.most_used.max(used);
        let allowance = match low.checked_sub(resident) {
            Some(room) => allowance.max(used + room / 2),
            None => allowance.min(most_used).saturating_sub(2 * resident.saturating_sub(last.peak.max(high))),
        };
        let most = self.full_allowance.saturating_sub(self.extra.bytes());
        self.budget.allow(allowance.min(most).max(self.full_allowance / 4));
        let peak = if resident < low { 0 } else { resident.max(last.peak) };
        *last = LastCheck { at: Instant::now(), peak, most_used };
    }
}
