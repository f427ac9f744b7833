//! What a checkpoint holds, in a form that says nothing of workers.
//!
//! These types, and those within them, are a stored format: their names may be added to, never changed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::budget::allocated;
use crate::base::clock::{Clock, MAX_COUNT};
use crate::base::popularity::Popularity;
use crate::base::time::Time;
use crate::index::store::saved::SavedItem;
use crate::item::{OriginalItem, Subject};
use crate::plan::Plan;
use crate::record::{Id, Question, Term};

/// A standing query.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StandingQuery {
    /// Its id.
    pub id: Id,
    /// When it was asked.
    pub time: Time,
    /// What it looks for.
    pub sought: Subject,
    /// Which matches it wants.
    pub question: Arc<Question>,
}

/// What is known of an item that an interest can renew.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct InterestState {
    /// The catalogue's own, kept here only to be saved.
    pub(crate) original: Arc<OriginalItem>,
    pub(crate) quality: f32,
    pub(crate) popularity: Option<Popularity>,
    /// The clock at its arrival or last interest.
    pub(crate) touched: Clock,
}

/// All that is kept of a key.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct KeyWindow {
    /// A ring: no method cares about their order.
    pub(crate) tokens: Vec<Term>,
    pub(crate) events: u64,
    pub(crate) touched: Clock,
    pub(crate) last_answer: u64,
}

impl KeyWindow {
    /// The memory that its tokens take.
    pub(crate) fn bytes(&self) -> usize {
        allocated(self.tokens.capacity() * size_of::<Term>())
    }
}

/// One piece of state. They are saved and restored in the order of these kinds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum StateEntry {
    /// An object of `follow`.
    Object(Id, Vec<Term>),
    /// A key of `follow`.
    Window(Id, Box<KeyWindow>),
    /// An item that an interest can renew.
    Account(Id, Box<InterestState>),
    /// Which ids the sample for shard selection takes.
    SampleCutOff(u64),
    /// An item of that sample.
    Sampled(SavedItem),
    /// An item of the index.
    Item(SavedItem),
    /// A standing query.
    Standing(Arc<StandingQuery>),
}

/// One holder's state as it was at some moment, in [`StateEntry::order`]. The holder has since gone on.
pub type Snapshot = Box<dyn Iterator<Item = StateEntry> + Send>;

impl StateEntry {
    /// Where it belongs in a checkpoint.
    pub fn order(&self) -> (u8, u64) {
        match self {
            Self::Object(..) => (0, 0),
            Self::Window(..) => (1, 0),
            Self::Account(..) => (2, 0),
            Self::SampleCutOff(_) => (3, 0),
            Self::Sampled(saved) => (4, saved.serial),
            Self::Item(saved) => (5, saved.serial),
            Self::Standing(_) => (6, 0),
        }
    }

    /// Takes in `other` if that is another shard's part of the same item.
    pub fn absorb(&mut self, other: &Self) -> bool {
        let (Self::Item(own), Self::Item(other)) = (self, other) else { return false };
        if own.serial == other.serial {
            own.tables.add(&other.tables);
            own.marks.extend_from_slice(&other.marks);
            own.marks.sort_unstable();
            own.marks.dedup();
        }
        own.serial == other.serial
    }

    /// Whether a search can have held it, with an index of this `plan` or with none yet.
    pub fn fits(&self, plan: Option<&Plan>) -> bool {
        match (self, plan) {
            (Self::Standing(query), _) => {
                query.sought.fits(plan.map(Plan::kind)) && query.question.limits.check().is_ok()
            }
            (Self::Item(saved) | Self::Sampled(saved), Some(plan)) => {
                saved.tables.is_among(plan.tables)
                    && saved.item.is_of(plan.kind)
                    && saved.serial < 2 * MAX_COUNT
            }
            (Self::Account(_, state), Some(plan)) => state.original.content.fits(Some(plan.kind)),
            (Self::SampleCutOff(_), Some(_)) => true,
            _ => false,
        }
    }

    /// Roughly its memory.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Object(id, tokens) => id.len() + size_of_val(&tokens[..]),
                Self::Window(key, window) => key.len() + window.bytes(),
                Self::Account(id, state) => id.len() + state.original.bytes(),
                Self::SampleCutOff(_) => 0,
                Self::Sampled(saved) | Self::Item(saved) => {
                    saved.item.bytes() + size_of_val(&saved.marks[..])
                }
                Self::Standing(query) => query.id.len() + query.sought.bytes(),
            }
    }
}
