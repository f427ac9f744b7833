//! A record as a source delivers it: decoded or refused, with where it came from.

use std::num::NonZeroU64;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::record::{Action, Content, Id};
use streamlsh_core::{Invalid, invalid};

use super::envelope::Envelope;
use crate::offset::SplitOffset;

/// How far ahead of this host's clock a record may be: enough for a clock set to any local time.
const CLOCK_TOLERANCE: Span = Span::seconds(86_400);

/// What a source's records are for. At equal times they take effect in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// To be indexed.
    Items,
    /// Signs of interest in items.
    Interests,
    /// To be answered.
    Queries,
    /// For `follow` to choose among.
    Objects,
    /// Tokens for the windows of `follow`.
    Events,
}

impl Role {
    /// Whether someone is waiting for an answer to each record.
    pub fn asks(self) -> bool {
        matches!(self, Self::Queries | Self::Events)
    }

    /// Where a file's untimed records go in the order of time.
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
    /// Its line or row, from 1, or its Kafka offset.
    pub place: u64,
    /// Where its lane is once it has been read.
    pub split_offset: SplitOffset,
    /// Its id: its own, or one from its key or position. `None` if it is refused and has none.
    pub id: Option<Id>,
    /// Its time, if it has one.
    pub time: Option<Time>,
    /// Whether that time is the one of its arrival, for want of its own.
    pub stamped: bool,
    /// What it asks for, or why it is refused.
    pub action: Result<Action, Invalid>,
    /// The record as it was written. For a row of a binary format this is its JSON form, or is empty if the
    /// run has no use for that.
    pub text: String,
    /// For a live query with a deadline, the number under which its taker watches the time.
    pub ticket: Option<NonZeroU64>,
    /// A hash of its Kafka key, if it is a tombstone, or if one could not find it by its id.
    pub key: Option<NonZeroU64>,
    /// Its whole Kafka message, if the run passes messages on.
    pub envelope: Option<Box<Envelope>>,
    /// For a row of a binary format, the hash of its values, which stands for the row in its file's digest.
    pub row_hash: Option<NonZeroU64>,
    /// For a row without `text`, the memory of what it was decoded into. It is counted once, so that
    /// [`Entry::size`] stays the same if the row is refused while it waits in a queue.
    pub decoded_bytes: u32,
}

impl Entry {
    pub(crate) fn refused(place: u64, reason: Invalid, text: String) -> Self {
        Self::new(place, Err(reason), text)
    }

    /// An entry with no id or time yet.
    pub(crate) fn new(place: u64, action: Result<Action, Invalid>, text: String) -> Self {
        Self {
            place,
            split_offset: SplitOffset::default(),
            id: None,
            time: None,
            stamped: false,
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
            let action = self.action.as_ref().map_or_else(|reason| reason.to_string().len(), heap_bytes);
            let id = self.id.as_ref().map_or(0, |id| id.len());
            self.decoded_bytes = u32::try_from(id + action).unwrap_or(u32::MAX);
        }
    }

    /// One that was never written as text.
    pub fn made(id: Id, time: Option<Time>, action: Action) -> Self {
        Self { id: Some(id), time, ..Self::new(0, Ok(action), String::new()) }
    }

    /// Refuses the record, unless it is refused already. It then moves no clock.
    pub fn refuse(&mut self, reason: Invalid) {
        if self.action.is_ok() {
            self.action = Err(reason);
        }
        self.time = None;
    }

    /// Fills in what the record left out, from what its source knows.
    pub(crate) fn complete(&mut self, now: Time, arrival: Option<Time>, id: impl FnOnce() -> Id) {
        self.settle_time(now, arrival);
        if self.action.is_ok() {
            self.id.get_or_insert_with(id);
        }
    }

    pub(crate) fn settle_time(&mut self, now: Time, arrival: Option<Time>) {
        if self.action.is_ok() && self.time.is_none() {
            (self.time, self.stamped) = (arrival, arrival.is_some());
        }
        if let Some(Err(cause)) = self.time.map(|time| check_time(time, now)) {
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

/// One record from the far future would age all others away.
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
