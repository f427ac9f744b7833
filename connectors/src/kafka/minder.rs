//! What a reader would have to wait for, done on a thread of its own: the common queue, and asking the brokers.

use std::sync::Weak;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode;

use super::client::{self, Listener, POLL_PATIENCE, endure};
use crate::Error;
use crate::endpoint::Topic;

const LOOKUP_PATIENCE: Duration = Duration::from_secs(2);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A broker that has just started may know no topics. One that is unknown for this many checks in a row is gone.
const MOST_MISSES: u32 = 15;

pub(super) enum Finding {
    Partitions(u32),
    /// A partition's next offset.
    End(u32, u64),
    Failure(Error),
    /// It has looked again, which lets the reader notice a silence.
    Nothing,
}

/// What it looks for.
pub(super) struct Watch {
    /// The partitions of the topic, whichever process reads them.
    pub(super) count: u32,
    pub(super) may_grow: bool,
    pub(super) is_gauged: bool,
}

/// Goes on until the consumer is dropped.
pub(super) fn mind(
    weak: &Weak<BaseConsumer<Listener>>,
    topic: &Topic,
    mut watch: Watch,
    tell: impl Fn(Finding),
) {
    let (mut checked, mut misses) = (Instant::now(), 0);
    while let Some(consumer) = weak.upgrade() {
        if let Some(Err(error)) = consumer.poll(POLL_PATIENCE)
            && let Err(failure) = endure(topic, error)
        {
            return tell(Finding::Failure(failure));
        }
        if checked.elapsed() < CHECK_INTERVAL {
            continue;
        }
        let found = client::count_partitions(consumer.client(), topic, LOOKUP_PATIENCE);
        misses = if found == Ok(Err(RDKafkaErrorCode::UnknownTopicOrPartition)) { misses + 1 } else { 0 };
        tell(match found {
            _ if misses >= MOST_MISSES => Finding::Failure(Error::at(topic, "the topic no longer exists")),
            Ok(Ok(count)) if watch.may_grow && count > watch.count => {
                watch.count = count;
                Finding::Partitions(count)
            }
            _ => Finding::Nothing,
        });
        let end_of = |number: u32| {
            let (_, end) = consumer.fetch_watermarks(&topic.name, number as i32, LOOKUP_PATIENCE).ok()?;
            Some(Finding::End(number, end.try_into().ok()?))
        };
        (0..watch.count)
            .take_while(|_| watch.is_gauged && weak.strong_count() > 1)
            .map_while(end_of)
            .for_each(&tell);
        checked = Instant::now();
    }
}
