//! How far one partition has been read, and whether that is all that it has.
//!
//! A broker answers a waiting fetch as soon as any record comes, so a busy partition never reports
//! its end. It is therefore *caught up* when the reader has reached its last known end offset.

use std::time::{Duration, Instant};

use super::oversize::Oversize;
use super::spill::SpillQueue;
use crate::feed::Obstacle;
use crate::offset::SplitOffset;

/// After more than this in a row, a fetch may have been cut short, and an old end offset says too little.
const BURST_BYTES: usize = 8 << 10;

/// How old the end offset may then be.
const MAX_END_AGE: Duration = Duration::from_millis(50);

#[derive(Debug, PartialEq)]
pub(super) enum PartitionStatus {
    /// Records are known to be waiting, here or at the broker.
    Behind,
    /// The broker must be asked for its end again.
    Unsure,
    CaughtUp,
    /// It has reached the offset that it was to stop at.
    Ended,
}

pub(super) struct Partition {
    /// The messages that have been fetched and not yet decoded.
    pub(super) queue: SpillQueue,
    /// The offset after the last message or marker that has been fetched.
    pub(super) fetched: i64,
    /// The offset up to which the intake has been told of every message and marker.
    pub(super) delivered: i64,
    /// The last record that an earlier run took, which is fetched again to check that the topic is the same.
    pub(super) proof: Option<SplitOffset>,
    /// The end offset at start-up.
    first_end: i64,
    stops_at_first_end: bool,
    /// The last known end offset, and when it became known.
    known_end: i64,
    known_end_at: Instant,
    /// Whether the broker has reported the end since the last message, and the end offset known at that moment.
    end_of_file: Option<i64>,
    /// The bytes fetched since it was last caught up.
    burst_bytes: usize,
    pub(super) obstacle: Option<Obstacle>,
    /// Whether the intake takes it to be caught up.
    pub(super) is_reported_drained: bool,
    pub(super) is_paused: bool,
    pub(super) oversize: Oversize,
    /// When it last moved, or was warned of. librdkafka retries most errors of a fetch without a word.
    pub(super) waiting_since: Instant,
}

impl Partition {
    /// One whose records are wanted from the offset `start`, and that now ends at `end`.
    pub(super) fn new(start: i64, proof: Option<SplitOffset>, end: i64, stops_at_end: bool) -> Self {
        Self {
            queue: SpillQueue::default(),
            fetched: proof.map_or(start, |proof| start.min(proof.position as i64 - 1)),
            delivered: start,
            proof,
            first_end: end,
            stops_at_first_end: stops_at_end,
            known_end: end,
            known_end_at: Instant::now(),
            end_of_file: None,
            burst_bytes: 0,
            obstacle: None,
            is_reported_drained: false,
            is_paused: false,
            oversize: Oversize::default(),
            waiting_since: Instant::now(),
        }
    }

    /// The offset from which no message is wanted.
    pub(super) fn stop(&self) -> i64 {
        if self.stops_at_first_end { self.first_end } else { i64::MAX }
    }

    /// Notes that all before `offset` has been fetched, with that many more `bytes`.
    pub(super) fn advance(&mut self, offset: i64, bytes: usize, now: Instant) {
        let offset = offset.min(self.stop());
        if offset > self.fetched {
            self.fetched = offset;
            self.end_of_file = None;
            self.waiting_since = now;
            self.burst_bytes += bytes;
        }
    }

    pub(super) fn note_end(&mut self, end: i64, now: Instant) {
        if self.is_at_end() {
            self.waiting_since = now;
        }
        self.known_end = end.max(self.known_end);
        self.known_end_at = now;
    }

    /// A fetch has come back empty. Compaction may have left offsets at the end that yield no message.
    pub(super) fn note_end_of_file(&mut self, now: Instant) {
        self.advance(self.first_end, 0, now);
        self.end_of_file = Some(self.known_end);
        self.burst_bytes = 0;
    }

    /// Whether all that the broker is known to have has been fetched.
    pub(super) fn is_at_end(&self) -> bool {
        self.fetched.max(self.end_of_file.unwrap_or(0)) >= self.known_end.min(self.stop())
    }

    pub(super) fn status(&mut self, now: Instant) -> PartitionStatus {
        let is_stale = now.duration_since(self.known_end_at) > MAX_END_AGE
            && self.obstacle != Some(Obstacle::Unavailable);
        if self.queue.len() > 0 || !self.is_at_end() {
            PartitionStatus::Behind
        } else if self.stops_at_first_end {
            PartitionStatus::Ended
        } else if self.burst_bytes > BURST_BYTES && is_stale {
            PartitionStatus::Unsure
        } else {
            // A burst that is still coming must go on being checked.
            if is_stale {
                self.burst_bytes = 0;
            }
            PartitionStatus::CaughtUp
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_is_caught_up_without_asking_but_a_burst_is_not() {
        let (mut partition, later) = (Partition::new(0, None, 5, false), Instant::now() + 2 * MAX_END_AGE);
        assert_eq!(partition.status(later), PartitionStatus::Behind);
        for offset in 5..1000 {
            partition.advance(offset, 100, later);
            assert_eq!(partition.status(later), PartitionStatus::CaughtUp);
        }
        partition.advance(2000, 100_000, later);
        assert_eq!(partition.status(later), PartitionStatus::Unsure);
        partition.note_end(3000, later);
        assert_eq!(partition.status(later), PartitionStatus::Behind);
        partition.advance(3000, 100_000, later);
        assert_eq!(partition.status(later), PartitionStatus::CaughtUp);
    }

    #[test]
    fn a_bounded_partition_ends_at_its_first_end_even_if_no_message_is_there() {
        let (mut partition, now) = (Partition::new(0, None, 5, true), Instant::now());
        partition.note_end(9, now);
        partition.advance(3, 100, now);
        assert_eq!(partition.status(now), PartitionStatus::Behind);
        partition.note_end_of_file(now);
        assert_eq!((partition.status(now), partition.fetched), (PartitionStatus::Ended, 5));
    }
}
