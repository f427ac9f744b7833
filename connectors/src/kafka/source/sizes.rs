//! Divides a topic's memory buffer, and works out how much memory the topic needs beyond it.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use crate::kafka::lookup::Leaders;
use crate::source::PartitionShare;

/// The memory that librdkafka and the source merger use for each partition, even an empty one.
const PARTITION_BYTES: usize = 6 << 10;

/// The memory for each further broker, whose replies librdkafka decompresses on a thread of their own. The
/// buffer covers only the first broker.
const LEADER_BYTES: usize = 2 << 20;

/// How many chunks a partition may have in flight, besides the one that the source merger is using. The
/// number depends on the memory available.
const CHUNKS_IN_FLIGHT: RangeInclusive<usize> = 2..=4;

const MIN_CHUNK_BYTES: usize = 4 << 10;

/// The target size for one chunk of every partition together, so that they stay in the processor's cache.
const ALL_CHUNKS_BYTES: usize = 256 << 10;
/// A smaller chunk does not pay for waking a thread, so only a lack of memory makes chunks smaller.
const WORTHWHILE_CHUNK_BYTES: usize = 16 << 10;

/// How far all partitions together are fetched ahead. This keeps the run supplied while a resumed partition
/// waits behind a fetch for idle partitions.
const PREFETCH_BYTES: usize = 32 << 20;

/// Pausing a partition discards its fetch in progress, so a partition may queue at least this much first.
const MIN_PREFETCH_BYTES: usize = 256 << 10;

/// The sizes, in bytes, that follow from a topic's buffer and its numbers of partitions and brokers.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    /// The planned size of a chunk: the decoded records that are sent to the source merger at a time.
    pub(super) chunk: usize,
    /// The credits of each partition.
    pub(super) chunks_in_flight: u32,
    /// A partition is paused when its queue is larger than this, and resumed at half of this.
    pub(super) prefetch: usize,
    /// Replaces `prefetch` if no temporary file can be made.
    pub(super) prefetch_in_memory: usize,
    /// The memory that the topic needs beyond its buffer.
    pub(super) extra: usize,
}

impl Sizes {
    /// Gives half of `buffer` to chunks, a quarter to the partitions' queues, and a quarter to librdkafka's
    /// queue.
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

    /// The memory that the partitions' queues share before they spill to a file.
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
