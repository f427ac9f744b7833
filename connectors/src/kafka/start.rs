//! Where each partition is read from.

use std::ops::Range;

use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};

use super::client::{self, Listener, STARTUP_PATIENCE};
use crate::Error;
use crate::endpoint::Topic;
use crate::source::{ReadOptions, Source};

const FROM_THE_END: [&str; 3] = ["latest", "largest", "end"];

/// The first offset to read of a partition that has these `held`.
pub(super) fn first_offset(
    consumer: &BaseConsumer<Listener>,
    (source, topic, options): (&Source, &Topic, &ReadOptions),
    partition: u32,
    held: Range<i64>,
) -> Result<i64, Error> {
    let setting = |key: &str| options.kafka.iter().rfind(|setting| setting.key == key);
    let wanted = match source.reprises.get(&partition) {
        Some(reprise) => reprise.skip as i64,
        // It was added after the state began to read the topic.
        None if !source.reprises.is_empty() => 0,
        None => {
            match setting("group.id").map(|_| committed(consumer, topic, partition)).transpose()?.flatten() {
                Some(offset) => offset,
                None if setting("auto.offset.reset")
                    .is_some_and(|reset| FROM_THE_END.contains(&reset.value.as_str())) =>
                {
                    held.end
                }
                None => held.start,
            }
        }
    };
    match describe_gap(partition, wanted, &held) {
        None => Ok(wanted),
        Some(gap) if options.accept_gaps && wanted < held.start => {
            tracing::warn!("{topic}: {gap}");
            Ok(held.start)
        }
        Some(gap) => Err(Error::at(topic, gap)),
    }
}

fn committed(consumer: &BaseConsumer<Listener>, topic: &Topic, partition: u32) -> Result<Option<i64>, Error> {
    client::ask_about(topic, partition as i32, Offset::Invalid, |asked| {
        consumer.committed_offsets(asked, STARTUP_PATIENCE)
    })
}

fn describe_gap(partition: u32, wanted: i64, held: &Range<i64>) -> Option<String> {
    if wanted < held.start {
        let last = held.start - 1;
        return Some(format!(
            "offsets {wanted} to {last} of partition {partition} were deleted before they were read; \
             --accept-gaps goes on without them"
        ));
    }
    (wanted > held.end).then(|| {
        format!(
            "partition {partition} was read up to offset {wanted}, but now ends at {}: \
             it is not the same topic, or its log was cut back after a change of leader",
            held.end
        )
    })
}

/// Why a partition could not be read on from `wanted`, if that is a gap.
pub(super) fn find_gap(
    consumer: &BaseConsumer<Listener>,
    topic: &Topic,
    partition: u32,
    wanted: i64,
) -> Option<Error> {
    let held = client::offsets(consumer, topic, partition as i32).ok()?;
    describe_gap(partition, wanted, &held).map(|gap| Error::at(topic, gap))
}
