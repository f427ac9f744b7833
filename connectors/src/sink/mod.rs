//! The [`Sink`] trait, which takes a run's output, and the positions that checkpoints save for sinks.
//!
//! A resumed run uses a sink's saved position to avoid writing any record twice.

pub mod division;

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::division::{PartitionHash, TopicDivision, TopicShare};
use crate::Error;
use crate::endpoint::TopicId;
use crate::kafka_settings::ClientSettings;
use crate::record::envelope::Envelope;

/// Says whether the run has been told to stop. A sink then gives up on a broker that is down.
pub type Stopping = Arc<dyn Fn() -> bool + Send + Sync>;

/// Identifies an output record, so that a topic sink can key it and recognise it after a crash. File sinks
/// ignore it.
#[derive(Debug, Clone, Copy, Default)]
pub struct RecordLabel<'a> {
    /// The record's Kafka key.
    pub key: Option<&'a str>,
    /// The time of the query or item that the record answers, or the number of the event. With the key, it
    /// identifies the record even if a resumed run answers differently. If unset, the record's text
    /// identifies it.
    pub turn: Option<i64>,
    /// Whether the record updates a standing query's answer, and so is obsolete once a later record with its
    /// key has been written.
    pub is_revision: bool,
}

impl RecordLabel<'_> {
    /// A hash that is the same if a resumed run produces the record again. `value` is the record's text.
    pub(crate) fn stamp(self, value: Option<&[u8]>) -> u64 {
        match self.turn {
            Some(turn) => xxh3_64_with_seed(self.key.unwrap_or("").as_bytes(), turn as u64),
            None => xxh3_64(value.unwrap_or_default()),
        }
    }
}

/// What a sink may need of an input record that it passes on, besides its text.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OriginalParts {
    /// The number of its source, if that is a file.
    pub source: u32,
    /// Its line or row there.
    pub place: u64,
    /// Its whole Kafka message, from topic to topic.
    pub envelope: Option<Box<Envelope>>,
}

/// How far a sink had been written at a checkpoint.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum SinkPosition {
    /// The position in a regular file.
    File {
        /// The file's length in bytes.
        length: u64,
        /// A hash of the file's last bytes, so that a different file is never truncated to `length`.
        tail: u64,
    },
    /// The position in a topic.
    Topic(TopicPosition),
}

/// How far a topic had been written. The fields with defaults are not in the first release's checkpoints.
///
/// Each record carries a *stamp*, a hash that is the same if a resumed run produces the record again.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TopicPosition {
    /// A random id that tells this state's records from those of other writers.
    pub writer: u64,
    /// For each partition, the offset from which a resumed run must read the topic back.
    pub ends: BTreeMap<i32, i64>,
    /// The stamps of records that were delivered before a crash and have not yet been produced again, each
    /// with its count of such records.
    pub ahead: Vec<(u64, u32)>,
    /// For each stamp in `ahead`, in the same order, a hash of the last value that was delivered with it.
    #[serde(default)]
    pub(crate) digests: Vec<u64>,
    /// Likewise, the hash that decides its partition. The last stamps may have none.
    #[serde(default)]
    pub(crate) partition_hashes: Vec<PartitionHash>,
    /// For each key of the records in `ahead`, the key's hash and its last delivered record.
    #[serde(default)]
    pub(crate) newest: Vec<(u64, Newest)>,
    /// The number of records that process 0 has sent, over all runs.
    #[serde(default)]
    pub(crate) sent: u64,
    /// The same for each other process that any run has had. All of them must be fenced.
    #[serde(default)]
    pub(crate) sent_by_others: BTreeMap<usize, u64>,
    /// Whether this writer has used transactions. Later runs then must too, or they would not fence earlier
    /// ones.
    #[serde(default)]
    pub(crate) is_fenced: bool,
    /// The number of answers that were delivered before a crash, and that a resumed run computed differently.
    #[serde(default)]
    pub(crate) differing: u64,
}

/// The last record of a key that a run delivered before it crashed.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Newest {
    pub(crate) stamp: u64,
    /// The record's [`RecordLabel::turn`].
    pub(crate) turn: Option<i64>,
    /// Whether compaction or retention had removed some of that run's records when the topic was read back.
    pub(crate) has_loss: bool,
    /// Whether a resumed run has since sent another record with this key. This record must then be sent
    /// again, so that it stays the key's last.
    pub(crate) is_overtaken: bool,
    #[serde(default)]
    pub(crate) partition_hash: Option<PartitionHash>,
}

impl SinkPosition {
    /// Adds the position that another `process` has reached in its partitions of this topic.
    pub fn absorb(&mut self, process: usize, other: Self) {
        let (Self::Topic(own), Self::Topic(other)) = (self, other) else { return };
        for (partition, end) in other.ends {
            own.ends.entry(partition).and_modify(|own| *own = end.max(*own)).or_insert(end);
        }
        own.ahead.extend(other.ahead);
        own.digests.extend(other.digests);
        own.partition_hashes.extend(other.partition_hashes);
        own.newest.extend(other.newest);
        own.sent_by_others.insert(process, other.sent);
        own.differing += other.differing;
    }

    /// Whether more processes may write the sink than `earlier` knows of.
    pub fn has_more_writers_than(&self, earlier: &Self) -> bool {
        matches!((self, earlier), (Self::Topic(own), Self::Topic(earlier))
            if own.sent_by_others.len() > earlier.sent_by_others.len())
    }

    /// Whether this position is behind `earlier`, which means that the sink has been emptied or replaced.
    pub fn is_before(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::File { length, .. }, Self::File { length: earlier, .. }) => length < earlier,
            (Self::Topic(own), Self::Topic(earlier)) => earlier
                .ends
                .iter()
                .any(|(partition, earlier)| own.ends.get(partition).is_none_or(|end| end < earlier)),
            _ => true,
        }
    }
}

/// A destination for records. A sink whose buffer is full blocks, which holds back the whole run.
pub trait Sink: Send {
    /// Writes a table's header line to an empty file, or checks that a resumed file starts with it. Topics
    /// have no header.
    fn write_header(&mut self, _heading: &str) -> Result<(), Error> {
        Ok(())
    }

    /// Sends one record.
    fn send(&mut self, label: RecordLabel<'_>, record: &[u8]) -> Result<(), Error>;

    /// Sends an input record unchanged: its text, or from topic to topic its whole message. An error record cannot
    /// replace it, so this never fails with [`Error::TooLarge`].
    fn pass_on(
        &mut self,
        label: RecordLabel<'_>,
        record: &[u8],
        _original: OriginalParts,
    ) -> Result<(), Error> {
        self.send(label, record)
    }

    /// Leaves the partitions of the other processes to them, and returns the share of each, in order. `None` if
    /// the sink cannot be divided. It must be called after [`Sink::finish`].
    fn divide(&mut self) -> Option<(TopicDivision, Vec<TopicShare>)> {
        None
    }

    /// The number of answers that were delivered before a crash, and that a resumed run computed differently.
    fn differing_answers(&self) -> u64 {
        0
    }

    /// Starts delivering everything sent so far, and reports any failure that is already known.
    fn flush(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Returns once everything sent has arrived.
    fn finish(&mut self) -> Result<(), Error> {
        self.flush()
    }

    /// Like [`Sink::finish`], and also writes what must come last. Nothing may be sent after it.
    fn close(&mut self) -> Result<(), Error> {
        self.finish()
    }

    /// The sink's position, to be taken after [`Sink::finish`], and any file that must be synced to make the
    /// position durable. `None` for a pipe or a device, whose output cannot be taken back.
    fn position(&mut self) -> Result<Option<(SinkPosition, Option<File>)>, Error> {
        Ok(None)
    }
}

/// How a sink is opened.
pub struct SinkOptions<'a> {
    /// librdkafka properties.
    pub kafka: ClientSettings,
    /// The topics that the run reads, which it must not write.
    pub sources: &'a [TopicId],
    /// The most bytes of records that may wait to be written.
    pub buffer_bytes: usize,
    /// Tells the sink when to give up waiting for a broker.
    pub stopping: Stopping,
    /// Whether any source is live, so that someone may be waiting for each record.
    pub is_live: bool,
    /// Whether the run keeps a state.
    pub is_saved: bool,
    /// The sink's position at the checkpoint, if the state has one for it.
    pub resume: Option<SinkPosition>,
    /// The number of processes among which a topic may be [divided](Sink::divide).
    pub processes: usize,
    /// On any but process 0, the share of the topic that is to be opened.
    pub share: Option<TopicShare>,
}
