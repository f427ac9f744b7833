//! Where lines of output go, and how a resumed run writes none of them twice.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::endpoint::TopicId;
use crate::kafka_settings::ClientSettings;
use crate::message::Envelope;

/// Says whether the run has been told to stop. A sink then gives up on a broker that is down.
pub type Stopping = Arc<dyn Fn() -> bool + Send + Sync>;

/// Tells a record from others. A file has no use for it.
#[derive(Debug, Clone, Copy, Default)]
pub struct RecordLabel<'a> {
    /// Its Kafka key.
    pub key: Option<&'a str>,
    /// The time or the number of what it answers, if a second run may answer that differently.
    pub turn: Option<i64>,
    /// Whether it only updates an answer, and so is of no use once a later one with its key is out.
    pub is_revision: bool,
}

/// How far a sink had come at a checkpoint.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum SinkPosition {
    /// Of a regular file.
    File {
        /// In bytes.
        length: u64,
        /// A hash of the last of them, so that no other file is ever cut to that length.
        tail: u64,
    },
    /// Of a topic.
    Topic(TopicPosition),
}

/// How far a topic had been written. The fields with defaults are not in the first release's checkpoints.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TopicPosition {
    /// Tells this state's records from those of other writers.
    pub writer: u64,
    /// By partition, the offset before which all of them are accounted for.
    pub ends: BTreeMap<i32, i64>,
    /// The stamps of those that were delivered before a crash and are yet to come up again, with their counts.
    pub ahead: Vec<(u64, u32)>,
    /// For each of those stamps in turn, a hash of the last value that was delivered with it.
    #[serde(default)]
    pub(crate) digests: Vec<u64>,
    /// For each key among them, by its hash, the last that was delivered.
    #[serde(default)]
    pub(crate) newest: Vec<(u64, Newest)>,
    /// The records that this writer has sent in all.
    #[serde(default)]
    pub(crate) sent: u64,
    /// Whether it has written in transactions. Later runs then must too, or they would not fence earlier ones.
    #[serde(default)]
    pub(crate) is_fenced: bool,
    /// The answers that were delivered before a crash, and that the next run found to be otherwise.
    #[serde(default)]
    pub(crate) differing: u64,
}

/// The last record of a key that a run delivered before it crashed.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Newest {
    pub(crate) stamp: u64,
    pub(crate) turn: Option<i64>,
    /// Whether the topic had since lost some of that run's records, to compaction or retention.
    pub(crate) has_loss: bool,
    /// Whether an older record of the key has been sent after it, so that it must be sent again.
    pub(crate) is_overtaken: bool,
}

impl SinkPosition {
    /// Whether the sink has been emptied, or made anew, since it was at `earlier`.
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

/// A destination for records. A full one blocks, which holds back the whole run.
pub trait Sink: Send {
    /// Puts a table's header above the records, if this is a file that has nothing yet.
    fn head(&mut self, _heading: &str) -> Result<(), Error> {
        Ok(())
    }

    /// Sends one record.
    fn send(&mut self, label: RecordLabel<'_>, record: &[u8]) -> Result<(), Error>;

    /// Sends a source's own record, or from topic to topic its `envelope`. Nothing may stand in for
    /// it, so this never fails with [`Error::TooLarge`].
    fn pass_on(
        &mut self,
        label: RecordLabel<'_>,
        record: &[u8],
        _envelope: Option<Envelope>,
    ) -> Result<(), Error> {
        self.send(label, record)
    }

    /// The answers that earlier runs delivered before a crash, and that a later run found to be otherwise.
    fn differing_answers(&self) -> u64 {
        0
    }

    /// Starts everything sent so far on its way, and reports any failure known by now.
    fn flush(&mut self) -> Result<(), Error>;

    /// Returns once everything sent has arrived.
    fn finish(&mut self) -> Result<(), Error> {
        self.flush()
    }

    /// Where it is after [`Sink::finish`], with a file that must be synced for that to last.
    /// `None` for a pipe or a device, which cannot take anything back.
    fn position(&mut self) -> Result<Option<(SinkPosition, Option<File>)>, Error>;
}

/// How a sink is opened.
pub struct SinkOptions<'a> {
    /// librdkafka properties.
    pub kafka: ClientSettings,
    /// The topics that the run reads, which it must not write.
    pub sources: &'a [TopicId],
    /// The most that may wait for a broker.
    pub buffer_bytes: usize,
    /// Whether to give up on one.
    pub stopping: Stopping,
    /// Whether the run keeps a state.
    pub is_saved: bool,
    /// Where that state left this sink, if it knows it.
    pub resume: Option<SinkPosition>,
}
