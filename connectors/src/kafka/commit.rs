//! Tells the consumer group how far a topic has been read, for tools that show lag.

use std::time::Duration;

use crossbeam_channel::Receiver;
use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::{Offset, TopicPartitionList};

use super::client;
use crate::Error;
use crate::endpoint::{KafkaSetting, Topic};
use crate::source::Offsets;

/// Commits the latest of `offsets` until there are no more. A run resumes from its checkpoint and
/// never from these, so a failure is only worth a warning.
pub(crate) fn commit_all(
    topic: &Topic,
    settings: &[KafkaSetting],
    offsets: &Receiver<Offsets>,
) -> Result<(), Error> {
    let (consumer, mut has_warned) = (client::consumer(topic, 0, settings)?, false);
    for earliest in offsets {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in offsets.try_iter().last().unwrap_or(earliest) {
            let offset = Offset::Offset(offset as i64);
            list.add_partition_offset(&topic.name, partition as i32, offset)
                .map_err(|error| Error::at(topic, error))?;
        }
        match consumer.commit(&list, CommitMode::Sync) {
            Err(error) if !std::mem::replace(&mut has_warned, true) => {
                tracing::warn!("{topic}: the group's offsets were not committed: {error}");
            }
            committed => has_warned = committed.is_err(),
        }
        while consumer.poll(Duration::ZERO).is_some() {}
    }
    Ok(())
}
