//! A running estimate of recall: now and then a query is also answered exactly, from the live items.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use streamlsh_core::index::rank::Match;

use super::quality::Quality;

/// Audits take at most one part in this many of one core.
const INTERVAL_FACTOR: u32 = 50;

/// The estimate is the mean of about this many of the latest audits.
const AVERAGED_AUDITS: u64 = 1000;

const UNDER_WAY: u64 = u64::MAX;

/// The dispatcher's end, and the writer's.
pub(super) fn connect() -> (AuditSchedule, RecallEstimate) {
    let effort = Arc::new(AtomicU64::new(0));
    (
        AuditSchedule { effort: Arc::clone(&effort), last: Instant::now() },
        RecallEstimate { effort, ideal: None, audits: 0, recall: 0.0 },
    )
}

pub(super) struct AuditSchedule {
    /// The nanoseconds that the last audit took.
    effort: Arc<AtomicU64>,
    last: Instant,
}

impl AuditSchedule {
    /// Whether to audit the next query. If so, no other is until the writer has its result.
    pub(super) fn try_begin(&mut self) -> bool {
        let effort = self.effort.load(Relaxed);
        let is_due =
            effort != UNDER_WAY && self.last.elapsed() >= Duration::from_nanos(effort) * INTERVAL_FACTOR;
        if is_due {
            self.last = Instant::now();
            self.effort.store(UNDER_WAY, Relaxed);
        }
        is_due
    }
}

pub(super) struct RecallEstimate {
    effort: Arc<AtomicU64>,
    /// For the next answer.
    ideal: Option<Vec<Match>>,
    audits: u64,
    recall: f64,
}

impl RecallEstimate {
    pub(super) fn expect(&mut self, ideal: Vec<Match>, effort: Duration) {
        self.ideal = Some(ideal);
        self.effort.store(effort.as_nanos() as u64, Relaxed);
    }

    pub(super) fn observe(&mut self, found: &[Match]) {
        let Some(ideal) = self.ideal.take() else { return };
        let mut quality = Quality::default();
        quality.add(found, &ideal, |found| (&found.id, found.score.value()));
        if let Some(recall) = quality.recall() {
            self.audits += 1;
            self.recall += (recall - self.recall) / self.audits.min(AVERAGED_AUDITS) as f64;
        }
    }

    /// The estimate, and the number of audited queries that had a match.
    pub(super) fn result(&self) -> (Option<f64>, u64) {
        ((self.audits > 0).then_some(self.recall), self.audits)
    }
}
