//! Reads this process's share of a topic's partitions, each as a split of its own.
//!
//! Partitions are assigned by number, not by a consumer group: the set of processes is fixed, and a rebalance
//! in mid-stream would break the order of time.
//!
//! ```text
//! librdkafka --one queue--> fetcher --a queue for each partition--> reader --chunks--> source merger
//!                                                 poller --end offsets--^
//! ```
//!
//! [`open_source`] connects on the caller's thread, so that a wrong setting or a missing topic fails at once.
//! [`sizes`] divides the topic's memory. Then, on the reader thread, [`start`] chooses each partition's first
//! offset, and the [`reader`] repeats these steps:
//!
//! 1. The [`fetcher`] empties librdkafka's queue into the [`queues`] of the partitions. Messages wait there
//!    in their [`raw`] encoding, and [`spill`] to a temporary file when memory is short.
//! 2. For each partition that has credit, [`decode`] turns messages into a chunk of entries, which goes to
//!    the source merger. [`oversize`] accounts for chunks that are larger than planned.
//! 3. The reader reports whether each [`partition`] is drained, behind or ended. The source merger needs this
//!    to know which partitions to wait for.
//! 4. The fetcher pauses the partitions that are far ahead, and resumes those that run low.
//!
//! The [`poller`] runs on a second thread. It supplies the end offsets for step 3, and notices partitions
//! that are added or unavailable. [`continuity`] has the errors for a topic that was replaced or lost unread
//! records.

mod continuity;
mod decode;
mod fetcher;
mod oversize;
mod partition;
mod poller;
mod queues;
mod raw;
mod reader;
mod sizes;
mod spill;
mod start;

use self::continuity::check_identity;
use self::decode::MessageDecoder;
use self::fetcher::Fetcher;
use self::poller::Poller;
use self::queues::PartitionQueues;
use self::reader::TopicReader;
use self::sizes::{Sizes, count_partitions_and_brokers};
use self::start::{OffsetReset, StartFinder};
use super::client::Config;
use super::lookup::Lookup;
use crate::Error;
use crate::endpoint::Topic;
use crate::handoff::feed::RecordSender;
use crate::memory::extra_memory::ExtraMemory;
use crate::record::entry::Role;
use crate::source::{PartitionShare, ReadOptions, ReaderTask, Source};

/// Connects to a topic and checks it. Returns the task for its reader thread, and the id of its cluster.
pub(crate) fn open_source(
    source: &Source,
    topic: &Topic,
    options: &ReadOptions,
    share: PartitionShare,
    extra_memory: &ExtraMemory,
) -> Result<(ReaderTask, Option<String>), Error> {
    let decoder = MessageDecoder::new(source, topic, options)?;
    let settings = options.source_settings();
    let reset = OffsetReset::of(&settings)?;
    let config = Config::new(topic, &settings);
    let lookup = Lookup::new(topic, config.clone())?;
    let uncommitted = Lookup::uncommitted(topic, config.clone())?;
    let leaders = lookup.connect()?;
    let cluster = lookup.cluster_id();
    check_identity(source, topic, cluster.as_deref(), leaders.len())?;
    let (partitions, brokers) = count_partitions_and_brokers(&leaders, share);
    let mut consumer = config.for_fetching(source.buffer_bytes, brokers).consumer()?;
    let sizes = Sizes::new(source.buffer_bytes, partitions, brokers);
    let reservation = extra_memory.reserve(sizes.extra);
    let (source, topic) = (source.clone(), topic.clone());
    let until_end = options.until_end || source.role == Role::Objects;
    let accept_gaps = options.accept_gaps;
    let read = move |sender: &mut RecordSender| {
        consumer.set_nonempty_callback(sender.waker());
        let partition_count = leaders.len() as u32;
        let numbers: Vec<_> = share.partitions(0..partition_count).collect();
        let start = StartFinder {
            source: &source,
            group: settings.get("group.id"),
            reset,
            until_end,
            accept_gaps,
            lookup: &lookup,
            uncommitted: &uncommitted,
            consumer: &consumer,
        };
        let partitions = start.find(&numbers, &mut || sender.wait(false).is_err())?;
        let queues = PartitionQueues::new(&topic, &source, decoder.kept_headers());
        let fetcher = Fetcher::new(consumer, queues, settings, accept_gaps, partitions)?;
        let reader = TopicReader::new(fetcher, decoder, &source, share, partition_count, sizes, reservation);
        reader.run(Poller::new(lookup, uncommitted, share, leaders, !until_end), sender)
    };
    Ok((Box::new(read), cluster))
}
