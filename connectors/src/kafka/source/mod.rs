//! Reads this process's share of a topic's partitions, each as a lane of its own.
//!
//! Partitions are assigned by number, not by a consumer group: the cluster's membership is fixed,
//! and a rebalance in mid-stream would break the order of time.
//!
//! ```text
//! librdkafka --one queue--> fetcher --a queue for each partition--> reader --chunks--> intake
//!                                                 poller --end offsets--^
//! ```

mod decode;
mod fetcher;
mod partition;
mod poller;
mod raw;
mod reader;
mod sizes;
mod spill;
mod start;

use std::collections::BTreeSet;

use self::decode::MessageDecoder;
use self::fetcher::Fetcher;
use self::poller::Poller;
use self::reader::TopicReader;
use self::sizes::Sizes;
use self::start::{Reset, Start, not_the_same};
use super::client::Config;
use super::lookup::{Leaders, Lookup};
use crate::Error;
use crate::endpoint::Topic;
use crate::entry::Role;
use crate::extra_memory::ExtraMemory;
use crate::feed::RecordSender;
use crate::source::{PartitionShare, ReadOptions, ReaderTask, Source};

/// Returns the topic's reader, and the id of its cluster.
pub(crate) fn open_source(
    source: &Source,
    topic: &Topic,
    options: &ReadOptions,
    share: PartitionShare,
    extra_memory: &ExtraMemory,
) -> Result<(ReaderTask, Option<String>), Error> {
    let (decoder, settings) = (MessageDecoder::new(source, topic, options)?, options.source_settings());
    Reset::of(&settings)?;
    let config = Config::new(topic, &settings);
    let (lookup, uncommitted) =
        (Lookup::new(topic, config.clone())?, Lookup::uncommitted(topic, config.clone())?);
    let leaders = lookup.connect()?;
    let cluster = lookup.cluster_id();
    check_identity(source, topic, cluster.as_deref(), leaders.len())?;
    let (partitions, brokers) = count_share(&leaders, share);
    let mut consumer = config.for_fetching(source.buffer_bytes, brokers).consumer()?;
    let reservation = extra_memory.reserve(Sizes::new(source.buffer_bytes, partitions, brokers).extra);
    let (source, topic) = (source.clone(), topic.clone());
    let options =
        ReadOptions { until_end: options.until_end || source.role == Role::Objects, ..options.clone() };
    let read = move |sender: &mut RecordSender| {
        consumer.set_nonempty_callback(sender.waker());
        let numbers: Vec<_> = share.partitions(0..leaders.len() as u32).collect();
        let start = Start {
            source: &source,
            options: &options,
            lookup: &lookup,
            uncommitted: &uncommitted,
            consumer: &consumer,
        };
        let partitions = start.find(&numbers, &mut || sender.wait(false).is_err())?;
        let fetcher = Fetcher::new(consumer, &topic, &source, &options, partitions)?;
        let reader = TopicReader::new(fetcher, decoder, &source, share, &leaders, reservation);
        reader.run(Poller::new(lookup, uncommitted, share, leaders, !options.until_end), sender)
    };
    Ok((Box::new(read), cluster))
}

/// How many partitions this process reads, and from how many brokers.
fn count_share(leaders: &Leaders, share: PartitionShare) -> (usize, usize) {
    let own: Vec<_> =
        share.partitions(0..leaders.len() as u32).map(|number| leaders[number as usize]).collect();
    (own.len(), own.iter().flatten().collect::<BTreeSet<_>>().len())
}

/// Refuses a topic that cannot be the one that the state has read. Its records are checked as they come.
fn check_identity(
    source: &Source,
    topic: &Topic,
    cluster: Option<&str>,
    partitions: usize,
) -> Result<(), Error> {
    if let (Some(saved), Some(found)) = (&source.cluster, cluster)
        && saved != found
    {
        let cause = format!(
            "the state has read a topic of this name on another cluster ({saved}, and this is {found})"
        );
        return Err(Error::at(
            topic,
            format_args!("{cause}. Its offsets mean nothing here; begin a new state"),
        ));
    }
    match source.resume_points.last_key_value() {
        Some((&last, _)) if last as usize >= partitions => {
            Err(not_the_same(topic, &format!("partition {last} was read, but is no longer there")))
        }
        _ => Ok(()),
    }
}
