//! A running estimate of recall: now and then a query is also answered exactly, from the live items.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use streamlsh_core::index::rank::Match;

use super::quality::Quality;

/// The time from one audit to the next is at least this many times what the first took, so that audits use at
/// most 2% of one core.
const INTERVAL_FACTOR: u32 = 50;

/// The estimate is the mean of about this many of the latest audits.
const AVERAGED_AUDITS: u64 = 1000;

/// The value of the shared `effort` while an audit has no result yet.
const UNDER_WAY: u64 = u64::MAX;

/// Makes a schedule for the dispatcher and an estimate for the writer, which tells the schedule what each
/// audit cost.
pub(super) fn connect() -> (AuditSchedule, RecallEstimate) {
    let effort = Arc::new(AtomicU64::new(0));
    (
        AuditSchedule { effort: Arc::clone(&effort), last: Instant::now() },
        RecallEstimate { effort, ideal: None, audits: 0, recall: 0.0 },
    )
}

/// Decides which queries are audited.
pub(super) struct AuditSchedule {
    /// The nanoseconds that the last audit took, or [`UNDER_WAY`].
    effort: Arc<AtomicU64>,
    /// When the last audit began.
    last: Instant,
}

impl AuditSchedule {
    /// Begins an audit of the next query if one is due, and returns whether it did. No other audit begins
    /// until the writer has this one's result.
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

/// A moving average of the recall of audited queries.
pub(super) struct RecallEstimate {
    /// Shared with the [`AuditSchedule`].
    effort: Arc<AtomicU64>,
    /// The exact answer to the query whose ordinary answer comes next.
    ideal: Option<Vec<Match>>,
    audits: u64,
    recall: f64,
}

impl RecallEstimate {
    /// Takes the exact answer to the next query, and the time that it took to find.
    pub(super) fn expect(&mut self, ideal: Vec<Match>, effort: Duration) {
        self.ideal = Some(ideal);
        self.effort.store(effort.as_nanos() as u64, Relaxed);
    }

    /// Compares the matches `found` for a query with its exact answer, if the query was audited.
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
