//! How a topic's buffer is divided, and what the topic needs beyond it.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use crate::kafka::lookup::Leaders;
use crate::source::PartitionShare;

/// What librdkafka and the intake keep for a partition, whether or not it has records.
const PARTITION_BYTES: usize = 6 << 10;

/// Each leader's reply is unpacked on a thread of its own. The buffer covers only the first.
const LEADER_BYTES: usize = 2 << 20;

/// A partition has one chunk in use, and this many on their way: more if it has memory to spare.
const CHUNKS_IN_FLIGHT: RangeInclusive<usize> = 2..=4;

const MIN_CHUNK_BYTES: usize = 4 << 10;

/// All partitions' chunks together are kept this small, so that they stay in the processor's cache,
/// unless that makes each smaller than it takes to pay for waking a thread.
const ALL_CHUNKS_BYTES: usize = 256 << 10;
const WORTHWHILE_CHUNK_BYTES: usize = 16 << 10;

/// All partitions together are fetched this far ahead, which covers a fetch that waits for idle ones.
const PREFETCH_BYTES: usize = 32 << 20;

/// Pausing a partition discards the fetch under way, so it is done only with this much in hand.
const MIN_PREFETCH_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) struct Sizes {
    /// Of the decoded records that are sent to the intake at a time.
    pub(super) chunk: usize,
    pub(super) chunks_in_flight: u32,
    /// A partition is paused when its queue is larger than this, and resumed at half of it.
    pub(super) prefetch: usize,
    /// The same, if the queues have no temporary file.
    pub(super) prefetch_in_memory: usize,
    /// What the buffer does not cover.
    pub(super) extra: usize,
}

impl Sizes {
    /// Half of the `buffer` is for chunks, a quarter for the partitions' queues, and a quarter for librdkafka's.
    pub(super) fn new(buffer: usize, partitions: usize, leaders: usize) -> Self {
        let partitions = partitions.max(1);
        let share = buffer / 2 / partitions;
        let (fewest, most) = CHUNKS_IN_FLIGHT.into_inner();
        let wanted = (ALL_CHUNKS_BYTES / partitions).max(WORTHWHILE_CHUNK_BYTES);
        let chunk = wanted.min(share / (1 + fewest)).max(MIN_CHUNK_BYTES);
        let chunks_in_flight = (share / chunk).saturating_sub(1).clamp(fewest, most);
        let extra = (partitions * (1 + chunks_in_flight) * chunk).saturating_sub(buffer / 2)
            + partitions * PARTITION_BYTES
            + leaders.saturating_sub(1) * LEADER_BYTES;
        Self {
            chunk,
            chunks_in_flight: chunks_in_flight as u32,
            prefetch: (PREFETCH_BYTES / partitions).max(MIN_PREFETCH_BYTES),
            prefetch_in_memory: Self::queue_memory(buffer) / partitions,
            extra,
        }
    }

    pub(super) fn queue_memory(buffer: usize) -> usize {
        buffer / 4
    }
}

/// How many partitions this process reads, and from how many brokers.
pub(super) fn count_partitions_and_brokers(leaders: &Leaders, share: PartitionShare) -> (usize, usize) {
    let own: Vec<_> =
        share.partitions(0..leaders.len() as u32).map(|number| leaders[number as usize]).collect();
    (own.len(), own.iter().flatten().collect::<BTreeSet<_>>().len())
}
