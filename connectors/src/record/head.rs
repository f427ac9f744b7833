//! A record as the sequencer gets it: its time, its class and its size.
//!
//! The rest of a record is its *body*. The body of an ordinary item, interest or event is *held* by the process
//! that read it, until one of that process's workers is told to take it. Any other record needs the
//! sequencer's own attention, and comes whole.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};
use streamlsh_core::Invalid;
use streamlsh_core::base::time::Time;
use streamlsh_core::message::parcel::IdRank;
use streamlsh_core::record::{Action, Id};

use super::entry::Entry;
use super::offset::SplitOffset;

/// All that it takes to put a record in order. The fields mean what those of [`Entry`] do.
#[derive(Debug, Serialize, Deserialize)]
pub struct Head {
    /// The record's line, row or Kafka offset.
    pub place: u64,
    /// The offset of the record's split just after it.
    pub split_offset: SplitOffset,
    /// The record's time, if it has one.
    pub time: Option<Time>,
    /// Whether `time` is the time of arrival.
    pub stamped: bool,
    /// Whether `time` is taken to be wrong.
    pub is_early: bool,
    size: u32,
    /// The rest of the record, or where to find it.
    pub body: Body,
}

/// What a record has besides its [`Head`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Body {
    /// It is held by the process that read it.
    Held(HeldBody),
    /// It is held, but the record has since been refused for this reason. The body must be fetched, since
    /// `--rejects` gets its text.
    Refused(BodySlot, Box<Invalid>),
    /// It has come along.
    Whole(Box<Entry>),
}

/// Where a body waits in its process's [`BodyStore`](crate::handoff::bodies::BodyStore).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BodySlot {
    pub(crate) chunk: u32,
    pub(crate) index: u32,
}

/// What the sequencer knows of a held body, which has passed all the checks on content.
#[derive(Debug, Serialize, Deserialize)]
pub struct HeldBody {
    /// Where it is.
    pub slot: BodySlot,
    /// What the record asks for.
    pub class: RecordClass,
    /// The rank of the record's id.
    pub id_rank: IdRank,
    /// The hash of the record's Kafka key, and its id, if the two differ. A tombstone needs both.
    pub key: Option<Box<(NonZeroU64, Id)>>,
}

/// What a held record asks for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum RecordClass {
    /// To index an item.
    Item(ItemTraits),
    /// To note an interest, which has content if it has traits.
    Interest(Option<ItemTraits>),
    /// To put this many tokens in a window of `follow`.
    Tokens(u16),
}

/// What the sequencer's counts and warnings need to know of an item.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ItemTraits {
    /// The item's quality.
    pub quality: f32,
    /// The length of its `meta`, or 0 if it has none.
    pub meta_bytes: u32,
    /// The length of its id.
    pub id_bytes: u16,
    /// Whether it was seen to look like HTML that the run's analysis overlooks.
    pub is_html: bool,
}

impl ItemTraits {
    /// The traits of the item that `action` indexes or may revive under this `id`, if it has one.
    #[inline]
    pub fn of(id: &str, action: &Action) -> Option<Self> {
        let (quality, meta) = match action {
            Action::Insert { quality, meta, .. } => (*quality, meta),
            Action::Interest { content: Some(_), quality, meta } => (quality.unwrap_or(1.0), meta),
            _ => return None,
        };
        let meta_bytes = meta.as_deref().map_or(0, str::len).try_into().unwrap_or(u32::MAX);
        Some(Self { quality, meta_bytes, id_bytes: id.len().try_into().unwrap_or(u16::MAX), is_html: false })
    }
}

impl From<Entry> for Head {
    fn from(entry: Entry) -> Self {
        Self::of_whole(Box::new(entry))
    }
}

impl Head {
    #[inline]
    pub(crate) fn of_held(entry: &Entry, body: HeldBody) -> Self {
        let &Entry { place, split_offset, time, stamped, is_early, .. } = entry;
        let size = entry.size().try_into().unwrap_or(u32::MAX);
        Self { place, split_offset, time, stamped, is_early, size, body: Body::Held(body) }
    }

    fn of_whole(entry: Box<Entry>) -> Self {
        let Entry { place, split_offset, time, stamped, is_early, .. } = *entry;
        let size = entry.size().try_into().unwrap_or(u32::MAX);
        Self { place, split_offset, time, stamped, is_early, size, body: Body::Whole(entry) }
    }

    /// Roughly the memory of the whole record, wherever that is.
    #[inline]
    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// The whole record, if it has come along. Its time is as it was read.
    #[inline]
    pub fn entry(&self) -> Option<&Entry> {
        if let Body::Whole(entry) = &self.body { Some(entry) } else { None }
    }

    /// The same, to change.
    pub fn entry_mut(&mut self) -> Option<&mut Entry> {
        if let Body::Whole(entry) = &mut self.body { Some(entry) } else { None }
    }

    /// Whether the record has been refused.
    #[inline]
    pub fn is_refused(&self) -> bool {
        match &self.body {
            Body::Held(_) => false,
            Body::Refused(..) => true,
            Body::Whole(entry) => entry.action.is_err(),
        }
    }

    /// Whether the record is a query that leaves the clock alone.
    #[inline]
    pub fn is_passive(&self) -> bool {
        self.entry().is_some_and(Entry::is_passive)
    }

    /// Whether the record is a delete.
    #[inline]
    pub fn is_delete(&self) -> bool {
        self.entry().is_some_and(|entry| matches!(entry.action, Ok(Action::Delete)))
    }

    /// Refuses the record, keeping any earlier reason. It loses its time, so that it moves no clock.
    pub fn refuse(&mut self, reason: Invalid) {
        self.time = None;
        match &mut self.body {
            Body::Held(held) => self.body = Body::Refused(held.slot, reason.into()),
            Body::Refused(..) => {}
            Body::Whole(entry) => entry.refuse(reason),
        }
    }
}
