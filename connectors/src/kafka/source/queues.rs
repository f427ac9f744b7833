//! Sorts fetched messages into a queue for each partition, where they wait to be decoded.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use rdkafka::message::{BorrowedMessage, Message};

use super::continuity::topic_changed;
use super::partition::Partition;
use super::raw::{KeptHeaders, RawMessage};
use super::sizes::Sizes;
use super::spill::{PAGE_BYTES, SpillStore};
use crate::Error;
use crate::endpoint::Topic;
use crate::source::Source;

/// The partitions that this process reads, with the messages that have been fetched for them.
pub(super) struct PartitionQueues {
    pub(super) topic: Topic,
    pub(super) partitions: BTreeMap<u32, Partition>,
    pub(super) store: SpillStore,
    /// The partitions that the reader must visit on its next pass.
    pub(super) changed: BTreeSet<u32>,
    /// Whether headers are queued too, because messages are to be passed on whole.
    kept_headers: KeptHeaders,
    /// The latest messages, all of `staged_partition`. They are pushed to its queue together, as one page.
    staged: Vec<u8>,
    staged_partition: u32,
}

/// The error for a failed read or write of the queues' temporary file.
pub(super) fn spill_failed(topic: &Topic, error: std::io::Error) -> Error {
    let folder = std::env::temp_dir();
    let cause = format!("what is fetched ahead waits in a temporary file in {}: {error}", folder.display());
    Error::at(topic, cause)
}

impl PartitionQueues {
    pub(super) fn new(topic: &Topic, source: &Source, kept_headers: KeptHeaders) -> Self {
        Self {
            topic: topic.clone(),
            partitions: BTreeMap::new(),
            store: SpillStore::new(Sizes::queue_memory(source.buffer_bytes)),
            changed: BTreeSet::new(),
            kept_headers,
            staged: Vec::new(),
            staged_partition: 0,
        }
    }

    /// Stages `message` for its partition's queue, unless its offset is not wanted. Returns the bytes added.
    pub(super) fn add(&mut self, message: &BorrowedMessage<'_>, now: Instant) -> Result<usize, Error> {
        let (number, offset) = (message.partition() as u32, message.offset());
        // Store the staged messages before they outgrow a page, since the remainder would take a second page.
        if number != self.staged_partition || self.staged.len() + message.payload_len() >= PAGE_BYTES / 8 * 7
        {
            self.store_staged()?;
        }
        let Some(partition) = self.partitions.get_mut(&number) else { return Ok(0) };
        if self.staged.is_empty() {
            self.changed.insert(number);
        }
        if let Some(last_read) =
            partition.last_read.filter(|last_read| last_read.position == offset as u64 + 1)
            && last_read.digest != RawMessage::of(message).digest()
        {
            let evidence =
                format!("offset {offset} of partition {number} is not the record that was read there");
            return Err(topic_changed(&self.topic, &evidence));
        }
        let before = self.staged.len();
        if (partition.delivered.max(partition.fetched)..partition.stop_offset()).contains(&offset) {
            self.staged_partition = number;
            RawMessage::write(&mut self.staged, message, self.kept_headers).ok_or_else(|| {
                let place = format!("{}, partition {number}, offset {offset}", self.topic);
                Error::at(place, "the name of a header is not UTF-8, so the message cannot be passed on")
            })?;
        }
        partition.advance(offset + 1, self.staged.len() - before, now);
        Ok(self.staged.len() - before)
    }

    /// Pushes the staged messages to their partition's queue.
    pub(super) fn store_staged(&mut self) -> Result<(), Error> {
        let bytes = &mut self.staged;
        if let Some(partition) = self.partitions.get_mut(&self.staged_partition) {
            self.store.push(&mut partition.queue, bytes).map_err(|error| spill_failed(&self.topic, error))?;
        }
        bytes.clear();
        bytes.shrink_to(2 * PAGE_BYTES);
        Ok(())
    }
}
