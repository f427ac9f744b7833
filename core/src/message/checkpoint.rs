//! The entries of a checkpoint. They do not mention workers, so any number of workers can restore them.
//!
//! These types, and those within them, are a stored format: fields and variants may be added, but never
//! renamed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::cell_state::CellState;
use super::group_state::SavedGroup;
use crate::base::budget::allocated;
use crate::base::clock::{Clock, MAX_COUNT};
use crate::base::popularity::Popularity;
use crate::base::time::Time;
use crate::index::store::saved::SavedItem;
use crate::item::{OriginalItem, Subject};
use crate::plan::{Plan, Search};
use crate::record::{Id, Kind, Question, Term};

/// A standing query.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StandingQuery {
    /// The id that the user gave the query.
    pub id: Id,
    /// When the query was asked.
    pub time: Time,
    /// What the query looks for.
    pub sought: Subject,
    /// Which matches the query wants.
    pub question: Arc<Question>,
}

/// The interest tracker's state for one item that an interest can renew.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct InterestState {
    /// The item, shared with the catalogue. The tracker holds it only to put it in checkpoints.
    pub(crate) original: Arc<OriginalItem>,
    pub(crate) quality: f32,
    pub(crate) popularity: Option<Popularity>,
    /// The clock at the item's arrival or last interest.
    pub(crate) touched: Clock,
}

/// The state of one key of `follow`: its latest tokens.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct KeyWindow {
    /// A ring buffer. No search method depends on the order of the tokens.
    pub(crate) tokens: Vec<Term>,
    /// The number of events that the key has had.
    pub(crate) events: u64,
    /// The clock at the key's last event.
    pub(crate) touched: Clock,
    /// A fingerprint of the key's last answer, to tell whether the next one differs.
    pub(crate) last_answer: u64,
}

impl KeyWindow {
    /// The heap memory that the tokens take.
    pub(crate) fn bytes(&self) -> usize {
        allocated(self.tokens.capacity() * size_of::<Term>())
    }
}

/// One entry of a checkpoint. Entries are saved and restored in the order of these variants.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum StateEntry {
    /// An object of `follow`.
    Object(Id, Vec<Term>),
    /// A key of `follow`.
    Window(Id, Box<KeyWindow>),
    /// An item that an interest can renew.
    Account(Id, Box<InterestState>),
    /// The cut-off of the shard-selection sample, which takes the ids whose hashes are below it.
    SampleCutOff(u64),
    /// An item of the shard-selection sample.
    Sampled(SavedItem),
    /// A group that has live members.
    Group(Box<SavedGroup>),
    /// A live member, without its content, and the serial of its group.
    Member(Box<(SavedItem, u64)>),
    /// The codebook of dense vectors.
    Cells(Box<CellState>),
    /// An item of the index.
    Item(SavedItem),
    /// A standing query.
    Standing(Arc<StandingQuery>),
}

/// The state of one shard, tracker or sample at some past point, sorted by [`StateEntry::order`]. Its owner
/// can go on changing while the snapshot is read.
pub type Snapshot = Box<dyn Iterator<Item = StateEntry> + Send>;

impl StateEntry {
    /// The entry's sort key in a checkpoint: its variant, and for an item its order of arrival.
    pub fn order(&self) -> (u8, u64) {
        match self {
            Self::Object(..) => (0, 0),
            Self::Window(..) => (1, 0),
            Self::Account(..) => (2, 0),
            Self::SampleCutOff(_) => (3, 0),
            Self::Sampled(saved) => (4, saved.serial),
            Self::Group(saved) => (5, saved.group.serial),
            Self::Member(member) => (6, member.0.serial),
            Self::Cells(_) => (7, 0),
            Self::Item(saved) => (8, saved.serial),
            Self::Standing(_) => (9, 0),
        }
    }

    /// Merges `other` into this entry if it is another shard's part of the same item, or its copy of the
    /// codebook. Returns whether it did.
    pub fn absorb(&mut self, other: &Self) -> bool {
        if let (Self::Cells(_), Self::Cells(_)) = (&self, other) {
            return true;
        }
        let (Self::Item(own), Self::Item(other)) = (self, other) else { return false };
        if own.serial == other.serial {
            own.tables.add(&other.tables);
            own.marks.extend_from_slice(&other.marks);
            own.marks.sort_unstable();
            own.marks.dedup();
        }
        own.serial == other.serial
    }

    /// Whether the entry is valid in the checkpoint of a search with this `plan`, which is `None` if the
    /// search had no index yet.
    pub fn fits(&self, plan: Option<&Plan>) -> bool {
        match (self, plan) {
            (Self::Standing(query), _) => query.sought.fits(plan) && query.question.limits.check().is_ok(),
            (Self::Item(saved) | Self::Sampled(saved), Some(plan)) => {
                saved.tables.is_among(plan.tables) && saved.item.is_of(plan) && saved.serial < 2 * MAX_COUNT
            }
            (Self::Account(_, state), Some(plan)) => state.original.content.fits(Some(plan)),
            (Self::SampleCutOff(_), Some(_)) => true,
            (Self::Group(saved), Some(plan)) => saved.fits(plan),
            (Self::Member(member), Some(plan)) => {
                let (SavedItem { serial, item, tables, .. }, _) = &**member;
                let has_sketch = plan.retention.bucket_capacity().is_none() || item.is_of(plan);
                tables.is_among(plan.tables) && *serial < 2 * MAX_COUNT && has_sketch
            }
            (
                Self::Cells(state),
                Some(&Plan { search: Search::Cells { .. }, kind: Kind::Dense(dimension), .. }),
            ) => state.fits(dimension),
            _ => false,
        }
    }

    /// Roughly the memory that the entry takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Object(id, tokens) => id.len() + size_of_val(&tokens[..]),
                Self::Window(key, window) => key.len() + window.bytes(),
                Self::Account(id, state) => id.len() + state.original.bytes(),
                Self::SampleCutOff(_) => 0,
                Self::Cells(state) => state.bytes(),
                Self::Sampled(saved) | Self::Item(saved) => {
                    saved.item.bytes() + size_of_val(&saved.marks[..])
                }
                Self::Standing(query) => query.id.len() + query.sought.bytes(),
                Self::Group(saved) => size_of::<SavedGroup>() + saved.group.bytes(false),
                Self::Member(member) => size_of::<SavedItem>() + member.0.item.bytes(),
            }
    }
}
