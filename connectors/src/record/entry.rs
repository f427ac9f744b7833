//! A record as a source delivers it: decoded or refused, with where it came from.

use std::num::NonZeroU64;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::record::{Action, Content, Id};
use streamlsh_core::{Invalid, invalid};

use super::envelope::Envelope;
use super::offset::SplitOffset;

/// How far a record's time may be ahead of this host's clock: enough for a writer whose clock is set to local
/// time in any zone.
const CLOCK_TOLERANCE: Span = Span::seconds(86_400);

/// What a source's records are for. Records with equal times take effect in the order of these variants.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// Items to index.
    Items,
    /// Signs of interest in items.
    Interests,
    /// Queries to answer.
    Queries,
    /// The objects that `follow` ranks.
    Objects,
    /// Tokens for the windows of `follow`.
    Events,
}

impl Role {
    /// Whether someone is waiting for an answer to each record.
    pub fn asks(self) -> bool {
        matches!(self, Self::Queries | Self::Events)
    }

    /// The time by which a file's records without a time are ordered: queries last, and all others first.
    pub fn untimed(self) -> Time {
        match self {
            Self::Items | Self::Interests | Self::Objects | Self::Events => Time::START,
            Self::Queries => Time::END,
        }
    }
}

/// One record of a source.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Entry {
    /// For a record of a file, the number of its source.
    pub source: u32,
    /// The record's line or row, from 1, or its Kafka offset.
    pub place: u64,
    /// The offset of the record's split just after it.
    pub split_offset: SplitOffset,
    /// The record's own id, or one made from its Kafka key or its position. A refused record may have none.
    pub id: Option<Id>,
    /// The record's time, if it has one.
    pub time: Option<Time>,
    /// Whether `time` is the time of arrival, because the record had none of its own.
    pub stamped: bool,
    /// Whether `time` is taken to be wrong, for being ahead of the host's clock or of the record's
    /// neighbours. The source merger decides that.
    pub is_early: bool,
    /// Whether the record was split into its fields. If so, `text` is whole, even if the record is refused.
    pub is_parsed: bool,
    /// What the record asks for, or why it is refused.
    pub action: Result<Action, Invalid>,
    /// The record as it was written, or the JSON form of a row of a binary format. It may be empty if the run
    /// has no use for it.
    pub text: String,
    /// For a live query with a deadline, the number under which the source merger tracks that deadline.
    pub ticket: Option<NonZeroU64>,
    /// A hash of the Kafka key. It is set for a tombstone, and for a record whose id is not its key, so that
    /// a later tombstone can find that record.
    pub key: Option<NonZeroU64>,
    /// The whole Kafka message, if the run passes messages on.
    pub envelope: Option<Box<Envelope>>,
    /// For a row of a binary format, the hash of its values, which stands for the row in its file's digest.
    pub row_hash: Option<NonZeroU64>,
    /// For a record without `text`, the memory of what it was decoded into. It is counted once, so that
    /// [`Entry::size`] stays the same if the record is refused while it waits in a queue.
    pub decoded_bytes: u32,
}

impl Entry {
    #[cfg(feature = "kafka")]
    pub(crate) fn refused(place: u64, reason: Invalid, text: String) -> Self {
        Self::new(place, Err(reason), text)
    }

    /// An entry with no id or time yet.
    pub(crate) fn new(place: u64, action: Result<Action, Invalid>, text: String) -> Self {
        Self {
            source: 0,
            place,
            split_offset: SplitOffset::default(),
            id: None,
            time: None,
            stamped: false,
            is_early: false,
            is_parsed: false,
            action,
            text,
            ticket: None,
            key: None,
            envelope: None,
            row_hash: None,
            decoded_bytes: 0,
        }
    }

    /// Notes that the entry was decoded from a typed row with this hash.
    pub(crate) fn mark_as_row(&mut self, hash: NonZeroU64) {
        self.row_hash = Some(hash);
        if self.text.is_empty() {
            self.count_decoded();
        }
    }

    fn count_decoded(&mut self) {
        let action = self.action.as_ref().map_or_else(|reason| reason.to_string().len(), heap_bytes);
        let id = self.id.as_ref().map_or(0, |id| id.len());
        self.decoded_bytes = u32::try_from(id + action).unwrap_or(u32::MAX);
    }

    /// A program's own row at this `place`: its id, its time and its action, or why it is refused. The host's clock
    /// is at `now`.
    pub fn of_row(place: u64, row: Result<(Id, Option<Time>, Action), Invalid>, now: Time) -> Self {
        let mut entry = match row {
            Ok((id, time, action)) => Self { place, ..Self::made(id, time, action) },
            Err(reason) => Self::new(place, Err(reason), String::new()),
        };
        entry.settle_time(now, None);
        entry.count_decoded();
        entry
    }

    /// Notes that the entry was decoded from a text of this `length`, which it does not keep. It gets the
    /// size that it would have with the text, since sizes can decide the order of late records.
    pub(crate) fn count_dropped_text(&mut self, length: usize) {
        self.decoded_bytes = u32::try_from(2 * length).unwrap_or(u32::MAX);
    }

    /// An entry that the program has made itself, and that has no text.
    pub fn made(id: Id, time: Option<Time>, action: Action) -> Self {
        Self { id: Some(id), time, ..Self::new(0, Ok(action), String::new()) }
    }

    /// Refuses the record, keeping any earlier reason. It loses its time, so that it moves no clock.
    pub fn refuse(&mut self, reason: Invalid) {
        if self.action.is_ok() {
            self.action = Err(reason);
        }
        self.time = None;
        self.id.take_if(|id| scope::is_unnamed(id));
    }

    /// Whether the record is a query that leaves the clock alone.
    #[inline]
    pub fn is_passive(&self) -> bool {
        self.action.as_ref().is_ok_and(Action::is_passive)
    }

    /// Makes a query leave the clock alone.
    pub fn make_passive(&mut self) {
        if let Ok(Action::Query { question, .. }) = &mut self.action {
            question.is_passive = true;
        }
    }

    /// Gives an accepted record the `arrival` time and the `id`, where it has none of its own.
    pub(crate) fn complete(&mut self, now: Time, arrival: Option<Time>, id: impl FnOnce() -> Id) {
        self.settle_time(now, arrival);
        if self.action.is_ok() {
            self.id = Some(scope::name(self.id.take(), id));
        }
    }

    /// Stamps an untimed record with `arrival`, and refuses a record whose time is too far ahead of `now`.
    pub(crate) fn settle_time(&mut self, now: Time, arrival: Option<Time>) {
        if self.action.is_ok() && self.time.is_none() {
            (self.time, self.stamped) = (arrival, arrival.is_some());
        }
        if let Some(time) = self.time
            && let Err(cause) = check_time(time, now)
        {
            self.refuse(cause);
        }
    }

    /// Roughly the entry's memory. The text counts twice, for itself and for what was decoded from it.
    pub fn size(&self) -> usize {
        let envelope = self.envelope.as_ref().map_or(0, |envelope| envelope.size());
        size_of::<Self>() + 2 * self.text.len() + self.decoded_bytes as usize + envelope
    }
}

/// Roughly the memory that `action` points to.
fn heap_bytes(action: &Action) -> usize {
    let others = match action {
        Action::Insert { meta, .. } | Action::Interest { meta, .. } => meta.as_deref().map_or(0, str::len),
        Action::Query { question, .. } => {
            // The serialized size stands in for that of the filter and of `like`.
            size_of_val(&**question) + bincode::serialized_size(question).unwrap_or(0) as usize
        }
        Action::Tokens(tokens) => size_of_val(&tokens[..]),
        Action::Delete => 0,
    };
    action.content().map_or(0, Content::bytes) + others
}

/// Fails if `time` is too far ahead of `now`. One record from the far future would make all others expire.
#[inline]
pub fn check_time(time: Time, now: Time) -> Result<Time, Invalid> {
    if time.since(now) > CLOCK_TOLERANCE {
        Err(invalid!(Time: "its time, {time}, is in the future"))
    } else {
        Ok(time)
    }
}

/// The time on this host.
pub fn wall_clock() -> Time {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Time::from_nanos(since_epoch.as_nanos() as i64)
}
