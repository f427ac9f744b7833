//! Decodes a Kafka message into an entry. The message's key is the default id, its timestamp is the default
//! time, and a null value (a tombstone) is a delete.

use std::num::NonZeroU64;
use std::task::{Poll, ready};

use streamlsh_core::base::time::Time;
use streamlsh_core::invalid;
use streamlsh_core::record::{Action, Id};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::raw::{KeptHeaders, RawMessage};
use crate::Error;
use crate::endpoint::Topic;
use crate::kafka::registry::{FoundSchema, SchemaCache};
use crate::payload::message::{self, Messages};
use crate::record::entry::{Entry, Role};
use crate::record::offset::SplitOffset;
use crate::schema::framing::{self, Framed};
use crate::source::{ReadOptions, Source};

/// About this many recent keys are remembered, in order to notice a repeat.
const RECENT_KEYS: usize = 4096;

/// Decodes the messages of one topic.
pub(super) struct MessageDecoder {
    source: Source,
    values: Messages,
    /// `None` without a registry.
    pub(super) schemas: Option<SchemaCache>,
    /// False under `--id-field none`.
    keys_are_ids: bool,
    /// Seeds the hashes of keys, so that equal keys of different topics hash differently.
    key_seed: u64,
    /// A direct-mapped cache of the hashes of keys that served as ids. It is empty if this source's records
    /// do not replace each other, or once a repeat has been warned of.
    recent_keys: Vec<u64>,
}

impl MessageDecoder {
    pub(super) fn new(source: &Source, topic: &Topic, options: &ReadOptions) -> Result<Self, Error> {
        let id_field = if source.role == Role::Events { &options.fields.key } else { &options.fields.id };
        let replaces = matches!(source.role, Role::Items | Role::Objects);
        Ok(Self {
            source: source.clone(),
            values: Messages::new(source, options)?,
            schemas: SchemaCache::new(&options.schema)?,
            keys_are_ids: id_field.as_deref() != Some("none"),
            key_seed: xxh3_64_with_seed(topic.name.as_bytes(), source.role as u64),
            recent_keys: vec![0; if replaces { RECENT_KEYS } else { 0 }],
        })
    }

    pub(super) fn kept_headers(&self) -> KeptHeaders {
        match (self.source.needs.envelopes, &self.schemas) {
            (true, _) => KeptHeaders::All,
            (false, Some(_)) => KeptHeaders::SchemaIds,
            (false, None) => KeptHeaders::None,
        }
    }

    /// Reads the framing of a key or a value, whose id may be in a `header`, and finds its schema.
    fn schema_of<'a>(
        &mut self,
        bytes: Option<&'a [u8]>,
        message: &RawMessage<'a>,
        header: &str,
    ) -> Poll<Option<(Framed<'a>, FoundSchema)>> {
        let Some((schemas, bytes)) = self.schemas.as_mut().zip(bytes) else { return Poll::Ready(None) };
        let Some(framed) = Framed::of(bytes, message.header(header)) else { return Poll::Ready(None) };
        schemas.get(framed.id).map(|schema| Some((framed, schema)))
    }

    /// Is pending while a schema is being fetched. Returns `None` if the message is only a comment.
    pub(super) fn decode(
        &mut self,
        partition: u32,
        message: &RawMessage<'_>,
        now: Time,
    ) -> Poll<Option<Entry>> {
        let [key_header, value_header] = framing::HEADERS;
        let key = message.key.filter(|_| self.keys_are_ids);
        let framed_key = ready!(self.schema_of(key, message, key_header));
        let framed_value = ready!(self.schema_of(message.value, message, value_header));
        // A key that no schema fits may be a plain number that only seems to be framed.
        let key_id = framed_key.and_then(|(key, schema)| message::id_by_schema(key, &*schema.ok()?));
        let key_id = key_id.or_else(|| key.map(message::id_of));
        Poll::Ready(self.entry_of(partition, message, key_id, framed_value, now))
    }

    fn entry_of(
        &mut self,
        partition: u32,
        message: &RawMessage<'_>,
        key_id: Option<Id>,
        framed: Option<(Framed<'_>, FoundSchema)>,
        now: Time,
    ) -> Option<Entry> {
        let RawMessage { offset, timestamp, key, value, .. } = *message;
        let hash = key.map(|key| NonZeroU64::MIN | xxh3_64_with_seed(key, self.key_seed));
        let mut entry = match (framed, value) {
            (Some((value, schema)), _) => {
                self.values.decode_by(offset, key_id.clone(), value, schema.as_deref())
            }
            (None, Some(value)) => self.values.decode(offset, key_id.clone(), value)?,
            (None, None) => Entry {
                id: key_id.clone(),
                ..Entry::refused(offset, invalid!("the message has no value"), String::new())
            },
        };
        let is_tombstone = value.is_none() && key.is_some() && self.source.role != Role::Interests;
        let arrival = timestamp.map_or(now, |millis| Time::from_nanos(millis.saturating_mul(1_000_000)));
        if is_tombstone {
            // A tombstone gets no default id from its offset, because an unrelated item may have that id.
            entry.action = Ok(Action::Delete);
            entry.key = hash;
            entry.settle_time(now, Some(arrival));
        } else {
            entry.complete(now, Some(arrival), || self.source.positional_id(partition, offset + 1));
            if let (Some(hash), Ok(action)) = (hash, &entry.action)
                && can_be_deleted(action)
            {
                if entry.id == key_id {
                    self.note_key(hash.get());
                } else {
                    // The key is not the id, so a later tombstone needs its hash to find this record.
                    entry.key = Some(hash);
                }
            }
        }
        entry.split_offset = SplitOffset::new(offset + 1, message.digest());
        entry.envelope = self.source.needs.envelopes.then(|| message.envelope().into());
        Some(entry)
    }

    /// Warns once if a key that serves as an id repeats. Many topics use keys only to choose partitions, and
    /// their items would replace each other unnoticed.
    fn note_key(&mut self, hash: u64) {
        let Some(recent) = self.recent_keys.get_mut((hash >> 1) as usize % RECENT_KEYS) else { return };
        if std::mem::replace(recent, hash) == hash {
            self.recent_keys = Vec::new();
            tracing::warn!(
                "{}: keys repeat, and are the records' ids, so each record replaces the one before it with its key; \
                 to keep them all, give --id-field none",
                self.source.endpoint
            );
        }
    }
}

/// Whether the action leaves an item or a standing query that a tombstone could remove.
fn can_be_deleted(action: &Action) -> bool {
    matches!(action, Action::Insert { .. } | Action::Tokens(_) | Action::Query { standing: true, .. })
}
