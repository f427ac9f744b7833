//! Reads back the records that a sink's topic has received since the checkpoint, to collect [`Receipts`].

use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::Message;

use super::producer::is_stop_overdue;
use super::receipts::{HEADER, Receipts, StampHeader};
use crate::Error;
use crate::endpoint::Topic;
use crate::kafka::client::{Config, check_fetch_error};
use crate::kafka::headers;
use crate::kafka::lookup::{Lookup, OffsetMap, offsets_in, partition_list};
use crate::sink::{SinkOptions, TopicPosition};

const POLL_TIMEOUT: Duration = Duration::from_millis(100);

/// How long reading may stall before a warning. Fencing aborts an earlier run's open transaction, and the
/// markers for that arrive well within this time.
const WARNING_DELAY: Duration = Duration::from_secs(3);

/// Collects the receipts for the records that this writer delivered after `position`. `partitions` is the
/// topic's partition count.
pub(super) fn collect(
    lookup: &Lookup,
    partitions: u32,
    options: &SinkOptions<'_>,
    position: TopicPosition,
    is_resumed: bool,
) -> Result<Receipts, Error> {
    let topic = &lookup.topic;
    let numbers = Vec::from_iter(0..partitions);
    let await_offsets = |target| {
        let mut give_up_at = None;
        let is_stopped = &mut || is_stop_overdue(&options.stopping, &mut give_up_at);
        lookup
            .await_offsets(&numbers, target, is_stopped)
            .map_err(|error| if let Error::Closed = error { stopped(topic) } else { error })
    };
    let ends = await_offsets(Offset::End)?;
    let beginnings = if is_resumed { await_offsets(Offset::Beginning)? } else { OffsetMap::new() };
    let mut starts = OffsetMap::new();
    for (number, beginning) in beginnings {
        let saved = position.ends.get(&(number as i32)).copied().unwrap_or(beginning);
        if saved < beginning {
            tracing::warn!(
                "{topic}: partition {number} has lost records since the checkpoint, so some may come twice"
            );
        }
        let start = saved.max(beginning);
        if start < ends[&number] {
            starts.insert(number, start);
        }
    }
    let writer = position.writer;
    let mut receipts = Receipts::new(position, 0);
    let mut reader = ReceiptReader { topic, options, writer, ends: &ends, receipts: &mut receipts };
    if starts.is_empty() {
        // There is nothing to read. Fetch anyway, to find out now if a resumed run would lack the right to
        // read.
        reader.read([(0, ends[&0])].into(), "read_uncommitted")?;
    } else {
        reader.read(starts, "read_committed")?;
    }
    receipts.finish_reading(ends.into_iter().map(|(number, end)| (number as i32, end)).collect());
    Ok(receipts)
}

fn stopped(topic: &Topic) -> Error {
    Error::at(topic, "stopped while reading back what was written before")
}

/// Reads a topic up to `ends`, and adds the records of `writer` to `receipts`.
struct ReceiptReader<'a> {
    topic: &'a Topic,
    options: &'a SinkOptions<'a>,
    writer: u64,
    ends: &'a OffsetMap,
    receipts: &'a mut Receipts,
}

impl ReceiptReader<'_> {
    /// Reads each partition in `unread` from the given offset to its end. Under `read_committed`, another
    /// writer's open transaction hides all later records, so this waits for that transaction to end.
    fn read(&mut self, mut unread: OffsetMap, isolation: &str) -> Result<(), Error> {
        let Self { topic, options, ends, .. } = *self;
        let failed = |error| Error::at(topic, error);
        let config = Config::new(topic, &options.kafka)
            .with(&[("isolation.level", isolation), ("fetch.wait.max.ms", "10")]);
        // Skip checksums: a damaged stamp matches no record, and so does no harm.
        let config = config.or(&[("check.crcs", "false")]);
        let consumer = config.for_fetching(options.buffer_bytes, 1).consumer()?;
        let starts = unread.iter().map(|(&number, &start)| (number, Offset::Offset(start)));
        consumer.assign(&partition_list(topic, starts)).map_err(failed)?;
        let mut warning_due = Instant::now() + WARNING_DELAY;
        // The partitions that have just reported end of file.
        let mut at_end = Vec::new();
        let mut give_up_at = None;
        while !unread.is_empty() {
            if is_stop_overdue(&options.stopping, &mut give_up_at) {
                return Err(stopped(topic));
            }
            match consumer.poll(if at_end.is_empty() { POLL_TIMEOUT } else { Duration::ZERO }) {
                Some(Ok(message)) if message.offset() >= ends[&(message.partition() as u32)] => {
                    unread.remove(&(message.partition() as u32));
                }
                Some(Ok(message)) => {
                    // Take the last such header: a message that was passed on may also carry an upstream
                    // job's.
                    let own = headers::of(&message).flatten().filter(|header| header.key == HEADER).last();
                    if let Some(header) = own.and_then(|header| StampHeader::parse(header.value?))
                        && header.writer == self.writer
                    {
                        self.receipts.add(header, message.key(), message.payload());
                    }
                    warning_due = Instant::now() + WARNING_DELAY;
                }
                Some(Err(KafkaError::PartitionEOF(number))) => at_end.push(number as u32),
                // The lookup has just found the topic, so this error does not come from stale metadata.
                Some(Err(
                    error @ KafkaError::MessageConsumption(
                        Code::UnknownTopicOrPartition | Code::AutoOffsetReset,
                    ),
                )) => {
                    return Err(Error::at(
                        topic,
                        format_args!("it changed while it was being read back: {error}"),
                    ));
                }
                Some(Err(error)) => check_fetch_error(topic, error)?,
                None if !at_end.is_empty() => {
                    // End of file may only be the start of an open transaction, so compare the offsets.
                    let positions =
                        consumer.position().and_then(|positions| offsets_in(&positions)).map_err(failed)?;
                    for number in at_end.drain(..) {
                        if positions.get(&number).or(unread.get(&number)) >= ends.get(&number) {
                            unread.remove(&number);
                        }
                    }
                }
                None if Instant::now() >= warning_due => {
                    tracing::warn!(
                        "{topic}: still reading back what was written before; a partition may lack a leader, \
                         or another writer may have an open transaction"
                    );
                    warning_due = Instant::now() + 10 * WARNING_DELAY;
                }
                None => {}
            }
        }
        Ok(())
    }
}
