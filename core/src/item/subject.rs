//! Content that is either as it was written, or already encoded.

use serde::{Deserialize, Serialize};

use super::Item;
use crate::base::time::Time;
use crate::record::{Content, Kind};

/// What a query or an item is about.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Subject {
    /// As it was written.
    Content(Content),
    /// The same as an item that the index has held.
    Item(Item),
}

impl Subject {
    /// Whether a run can have held it, if its items were of this `kind`, or if it had none yet.
    pub(crate) fn fits(&self, kind: Option<Kind>) -> bool {
        match self {
            Self::Content(content) => content.is_well_formed() && Kind::admits(kind, content).is_ok(),
            Self::Item(item) => kind.is_some_and(|kind| item.is_of(kind)),
        }
    }

    /// Its memory.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Content(content) => content.bytes(),
            Self::Item(item) => item.bytes(),
        }
    }
}

/// An item as it arrived, from which an interest can index it again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OriginalItem {
    /// What it is about.
    pub content: Subject,
    /// Its `meta`.
    pub meta: Option<Box<str>>,
    /// Its own time, which interest does not change.
    pub time: Time,
}

impl OriginalItem {
    pub(crate) fn bytes(&self) -> usize {
        self.content.bytes() + self.meta.as_ref().map_or(0, |meta| meta.len())
    }
}
