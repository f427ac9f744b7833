//! Reads this process's share of a topic's partitions, each as a lane of its own.
//!
//! Partitions are assigned by number, not by a consumer group: the cluster's membership is fixed,
//! and a rebalance in mid-stream would break the order of time. Each has its own queue in
//! librdkafka, so one that is ahead waits there while the others catch up.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rdkafka::consumer::base_consumer::PartitionQueue;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Message};
use rdkafka::{Offset, TopicPartitionList};
use streamlsh_core::record::{Action, Id};
use streamlsh_core::time::Time;

use super::client::{self, Listener, STARTUP_PATIENCE};
use crate::Error;
use crate::endpoint::Topic;
use crate::entry::{Entry, Role, wall_clock};
use crate::feed::{Event, Outlet};
use crate::format::Decoder;
use crate::source::{ReadOptions, Reader, Share, Source};

const CHUNK_BYTES: usize = 256 << 10;
const MINDING_INTERVAL: Duration = Duration::from_millis(250);
const LOOKUP_PATIENCE: Duration = Duration::from_secs(2);
const PARTITION_CHECK_INTERVAL: Duration = Duration::from_secs(1);

const DEFAULTS: [(&str, &str); 8] = [
    // Assigning partitions needs a group, though none is joined.
    ("group.id", "streamlsh"),
    ("enable.auto.commit", "false"),
    // Records are read ahead of their use, so a commit of these offsets would skip some.
    ("enable.auto.offset.store", "false"),
    ("enable.partition.eof", "true"),
    // The end of a partition is known only from a fetch that comes back empty, and queries wait
    // for that knowledge.
    ("fetch.wait.max.ms", "10"),
    // Bounds each partition's queue, and refills it promptly.
    ("queued.max.messages.kbytes", "2048"),
    ("queued.min.messages", "10000"),
    ("fetch.queue.backoff.ms", "10"),
];

struct Partition {
    number: u32,
    queue: PartitionQueue<Listener>,
    /// The offset to stop at, under `--until-end`.
    end: Option<i64>,
    /// Whether the broker has had nothing more since the last message, and that is yet to be reported.
    at_end: bool,
}

/// Why a chunk ended.
#[derive(PartialEq)]
enum Pause {
    Full,
    Empty,
    Ended,
}

struct TopicReader {
    source: Source,
    topic: Topic,
    decoder: Decoder,
    share: Share,
    until_end: bool,
    /// Where the partitions that exist at start-up begin.
    start: Offset,
    partitions: Vec<Partition>,
    consumer: Arc<BaseConsumer<Listener>>,
}

pub(crate) fn open_source(
    source: &Source,
    topic: &Topic,
    decoder: Decoder,
    options: &ReadOptions,
    share: Share,
) -> Result<Reader, Error> {
    let resumes =
        options.kafka.iter().any(|setting| ["group.id", "auto.offset.reset"].contains(&setting.key.as_str()));
    // With no commit to resume from, a reset can only mean that unread records were lost.
    let reset = ("auto.offset.reset", if resumes { "earliest" } else { "error" });
    let consumer: BaseConsumer<Listener> =
        client::create(topic, &[&DEFAULTS[..], &[reset]].concat(), &options.kafka)?;
    let count = client::find_topic(consumer.client(), topic, || _ = consumer.poll(MINDING_INTERVAL))?;
    let (source, topic, until_end) =
        (source.clone(), topic.clone(), options.until_end || source.role == Role::Objects);
    Ok(Box::new(move |outlet| {
        let start = if resumes { Offset::Stored } else { Offset::Beginning };
        let consumer = Arc::new(consumer);
        TopicReader { source, topic, decoder, share, until_end, start, partitions: Vec::new(), consumer }
            .run(count, outlet)
    }))
}

impl TopicReader {
    fn run(mut self, mut count: u32, outlet: &mut Outlet) -> Result<(), Error> {
        self.assign(0..count, self.start, outlet)?;
        outlet.report(Event::Opened(
            self.partitions.iter().map(|partition| outlet.lane(partition.number)).collect(),
        ))?;
        let (sender, findings) = crossbeam_channel::unbounded();
        let (consumer, topic, wake) = (Arc::downgrade(&self.consumer), self.topic.clone(), outlet.waker());
        let growing_from = (!self.until_end).then_some(count);
        std::thread::spawn(move || {
            mind(&consumer, &topic, growing_from, |finding| {
                let _ = sender.send(finding);
                wake();
            });
        });
        while !(self.until_end && self.partitions.is_empty()) {
            for finding in findings.try_iter() {
                match finding {
                    Finding::Failure(failure) => return Err(failure),
                    Finding::Partitions(grown) => {
                        tracing::info!("{} has grown to {grown} partitions", self.topic);
                        self.assign(count..grown, Offset::Beginning, outlet)?;
                        count = grown;
                    }
                }
            }
            let more_waiting = self.read_round(outlet)?;
            outlet.wait(!more_waiting)?;
        }
        Ok(())
    }

    fn assign(&mut self, numbers: std::ops::Range<u32>, start: Offset, outlet: &Outlet) -> Result<(), Error> {
        let failed = |error| Error::at(&self.topic, error);
        let mut assignment = TopicPartitionList::new();
        for number in numbers.filter(|&number| self.share.reader_of(number) == self.share.process) {
            let (name, id) = (self.topic.name.as_str(), number as i32);
            let end = self.until_end.then(|| self.consumer.fetch_watermarks(name, id, STARTUP_PATIENCE));
            let end = end.transpose().map_err(failed)?.map(|(_, high)| high);
            // Split off before it is assigned, so that no message reaches the common queue.
            let queue = self.consumer.split_partition_queue(name, id);
            let mut queue =
                queue.ok_or_else(|| Error::at(&self.topic, format_args!("partition {number} is unknown")))?;
            queue.set_nonempty_callback(outlet.waker());
            assignment.add_partition_offset(name, id, start).map_err(failed)?;
            self.partitions.push(Partition { number, queue, end, at_end: false });
        }
        self.consumer.incremental_assign(&assignment).map_err(failed)
    }

    /// Sends a chunk from each partition that has credit. Returns whether to go round again at once.
    fn read_round(&mut self, outlet: &mut Outlet) -> Result<bool, Error> {
        let mut again = false;
        for index in (0..self.partitions.len()).rev() {
            let number = self.partitions[index].number;
            if !outlet.has_credit(number) {
                continue;
            }
            let (entries, pause) = self.read_chunk(index)?;
            let had_records = !entries.is_empty();
            outlet.send(number, entries)?;
            match pause {
                // Drained is reported only with credit in hand, and so only from an empty chunk.
                Pause::Empty if !had_records && std::mem::take(&mut self.partitions[index].at_end) => {
                    outlet.report(Event::Drained(outlet.lane(number)))?;
                }
                Pause::Ended => {
                    outlet.report(Event::Ended(outlet.lane(number)))?;
                    self.partitions.swap_remove(index);
                }
                Pause::Empty | Pause::Full => {}
            }
            again |= had_records || pause == Pause::Ended;
        }
        Ok(again)
    }

    fn read_chunk(&mut self, index: usize) -> Result<(Vec<Entry>, Pause), Error> {
        let Self { source, topic, decoder, partitions, .. } = self;
        let Partition { queue, end, at_end, .. } = &mut partitions[index];
        let (mut entries, mut bytes, now) = (Vec::new(), 0, wall_clock());
        while bytes < CHUNK_BYTES {
            match queue.poll(Duration::ZERO) {
                None => return Ok((entries, Pause::Empty)),
                // Transaction markers take offsets, so the one before `end` may never be delivered.
                Some(Err(KafkaError::PartitionEOF(_))) if end.is_some() => {
                    return Ok((entries, Pause::Ended));
                }
                Some(Err(KafkaError::PartitionEOF(_))) => *at_end = true,
                Some(Err(error)) => endure(topic, error)?,
                Some(Ok(message)) if end.is_some_and(|end| message.offset() >= end) => {
                    return Ok((entries, Pause::Ended));
                }
                Some(Ok(message)) => {
                    entries.extend(
                        decode(source, decoder, &message, now).inspect(|entry| bytes += entry.size()),
                    );
                    *at_end = false;
                }
            }
        }
        Ok((entries, Pause::Full))
    }
}

fn decode(source: &Source, decoder: &Decoder, message: &BorrowedMessage<'_>, now: Time) -> Option<Entry> {
    let offset = message.offset() as u64;
    // A binary key keeps its identity as hexadecimal.
    let hex = |key: &[u8]| key.iter().map(|byte| format!("{byte:02x}")).collect();
    let key: Option<Id> = message.key().map(|key| str::from_utf8(key).map_or_else(|_| hex(key), Id::from));
    let mut entry = match message.payload() {
        Some(payload) => decoder.decode(offset, payload, key)?,
        None => {
            let mut tombstone = Entry::refused(offset, "the message has no value".into(), String::new());
            if source.role != Role::Interests && key.is_some() {
                tombstone.action = Ok(Action::Delete);
            }
            Entry { id: key, ..tombstone }
        }
    };
    let timestamp = message.timestamp().to_millis().filter(|&millis| millis >= 0);
    let arrival = timestamp.map_or(now, |millis| Time::from_nanos(millis.saturating_mul(1_000_000)));
    entry.complete(now, Some(arrival), || source.positional_id(message.partition() as u32, offset + 1));
    Some(entry)
}

/// Passes over the errors from which librdkafka recovers by itself; the listener has logged them.
fn endure(topic: &Topic, error: KafkaError) -> Result<(), Error> {
    use RDKafkaErrorCode as Code;
    match (&error, error.rdkafka_error_code()) {
        (_, Some(Code::AutoOffsetReset)) => Err(Error::at(topic, "records were deleted from the topic before they were read")),
        (KafkaError::MessageConsumptionFatal(_), _)
        | (_, Some(Code::TopicAuthorizationFailed | Code::GroupAuthorizationFailed | Code::UnknownTopicOrPartition))
        // librdkafka would skip such a batch, or fetch it for ever.
        | (_, Some(Code::BadCompression | Code::BadMessage | Code::NotImplemented | Code::MessageSizeTooLarge)) => {
            Err(Error::at(topic, error))
        }
        _ => Ok(()),
    }
}

/// What the thread that minds the consumer has found.
enum Finding {
    Partitions(u32),
    Failure(Error),
}

/// Serves the consumer's common queue, and looks for added partitions if `count` is given, until
/// the consumer is dropped. Both can block, so this has a thread of its own.
fn mind(
    consumer: &Weak<BaseConsumer<Listener>>,
    topic: &Topic,
    mut count: Option<u32>,
    tell: impl Fn(Finding),
) {
    let mut checked = Instant::now();
    while let Some(consumer) = consumer.upgrade() {
        if let Some(Err(error)) = consumer.poll(MINDING_INTERVAL)
            && let Err(failure) = endure(topic, error)
        {
            return tell(Finding::Failure(failure));
        }
        if let Some(count) = count.as_mut().filter(|_| checked.elapsed() >= PARTITION_CHECK_INTERVAL) {
            if let Ok(Ok(found)) = client::count_partitions(consumer.client(), topic, LOOKUP_PATIENCE)
                && found > *count
            {
                *count = found;
                tell(Finding::Partitions(found));
            }
            checked = Instant::now();
        }
    }
}
