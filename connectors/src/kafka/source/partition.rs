//! Tracks how far one partition has been read, and decides whether the reader has caught up with it.
//!
//! A broker answers a waiting fetch as soon as any record comes, so a busy partition never reports end of
//! file. A partition therefore counts as *caught up* when the reader has reached its last known end offset.

use std::time::{Duration, Instant};

use super::oversize::Oversize;
use super::spill::SpillQueue;
use crate::handoff::feed::Obstacle;
use crate::record::offset::SplitOffset;

/// Fetching more than this is a *burst*. A size limit may then have cut a fetch short, so an old end offset
/// does not show that the partition is caught up.
const BURST_BYTES: usize = 8 << 10;

/// How old the known end offset may be during a burst.
const MAX_END_AGE: Duration = Duration::from_millis(50);

/// Whether a partition has more records to send.
#[derive(Debug, PartialEq)]
pub(super) enum PartitionStatus {
    /// Records are known to be waiting, in the queue or at the broker.
    Behind,
    /// The known end offset has been reached, but in a burst it is too old to trust and must be requested
    /// again.
    Unsure,
    /// The known end offset has been reached. The source merger is told that the split is drained.
    CaughtUp,
    /// The partition has reached the offset at which it was to stop.
    Ended,
}

/// The reader's state for one partition.
pub(super) struct Partition {
    /// The messages that have been fetched and not yet decoded.
    pub(super) queue: SpillQueue,
    /// The offset after the last message or marker that has been fetched.
    pub(super) fetched: i64,
    /// The offset up to which every message and marker has been reported to the source merger.
    pub(super) delivered: i64,
    /// The last record that an earlier run read. It is fetched again, to check that the topic is the same.
    pub(super) last_read: Option<SplitOffset>,
    /// The end offset at start-up.
    first_end: i64,
    stops_at_first_end: bool,
    /// The last known end offset.
    known_end: i64,
    /// When a broker last gave the end offset.
    known_end_at: Instant,
    /// If the broker has reported end of file since the last message, the value of `known_end` at that
    /// moment.
    end_of_file: Option<i64>,
    /// The bytes fetched in the current burst.
    burst_bytes: usize,
    /// What the poller last found to keep the partition from being read.
    pub(super) obstacle: Option<Obstacle>,
    /// Whether the source merger has been told that the partition is drained, and been sent nothing since.
    pub(super) is_reported_drained: bool,
    pub(super) is_paused: bool,
    pub(super) oversize: Oversize,
    /// When the partition last advanced, fell behind, or was named in a warning. librdkafka retries most
    /// fetch errors silently, so only this timer reveals a stuck partition.
    pub(super) waiting_since: Instant,
}

impl Partition {
    /// A partition whose records are wanted from the offset `start`, and whose end offset is `end`.
    pub(super) fn new(start: i64, last_read: Option<SplitOffset>, end: i64, stops_at_end: bool) -> Self {
        Self {
            queue: SpillQueue::default(),
            fetched: last_read.map_or(start, |last_read| start.min(last_read.position as i64 - 1)),
            delivered: start,
            last_read,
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

    /// The first offset that is not to be read.
    pub(super) fn stop_offset(&self) -> i64 {
        if self.stops_at_first_end { self.first_end } else { i64::MAX }
    }

    /// Records that everything before `offset` has been fetched, which added `bytes` to the queue.
    pub(super) fn advance(&mut self, offset: i64, bytes: usize, now: Instant) {
        let offset = offset.min(self.stop_offset());
        if offset > self.fetched {
            self.fetched = offset;
            self.end_of_file = None;
            self.waiting_since = now;
            self.burst_bytes += bytes;
        }
    }

    /// Records an end offset that a broker has just given.
    pub(super) fn note_end(&mut self, end: i64, now: Instant) {
        if self.is_at_end() {
            self.waiting_since = now;
        }
        self.known_end = end.max(self.known_end);
        self.known_end_at = now;
    }

    /// Records that a fetch came back empty. The partition advances to at least its end at start-up, because
    /// compaction may have left offsets there that yield no message.
    pub(super) fn note_end_of_file(&mut self, now: Instant) {
        self.advance(self.first_end, 0, now);
        self.end_of_file = Some(self.known_end);
        self.burst_bytes = 0;
    }

    /// Whether everything that the broker is known to have has been fetched.
    pub(super) fn is_at_end(&self) -> bool {
        self.fetched.max(self.end_of_file.unwrap_or(0)) >= self.known_end.min(self.stop_offset())
    }

    /// The partition's current status. Finding it caught up may end its burst.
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
            // While the end offset is fresh, a burst may still be going on, so keep its count.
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
