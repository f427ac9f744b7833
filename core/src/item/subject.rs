//! Content that is either as it was written, or already encoded.

use serde::{Deserialize, Serialize};

use super::Item;
use crate::base::time::Time;
use crate::plan::Plan;
use crate::record::{Content, Kind};

/// The content of a query or an item, in either of its two forms.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Subject {
    /// Content as the user wrote it.
    Content(Content),
    /// The content of an item that the index has held, already encoded.
    Item(Item),
}

impl Subject {
    /// Whether the subject is valid in a run with this `plan`, which is `None` before the first
    /// item. It checks what was read from a checkpoint.
    pub(crate) fn fits(&self, plan: Option<&Plan>) -> bool {
        match self {
            Self::Content(content) => {
                content.is_well_formed() && Kind::admits(plan.map(Plan::kind), content).is_ok()
            }
            Self::Item(item) => plan.is_some_and(|plan| item.is_of(plan)),
        }
    }

    /// The heap memory that the subject takes.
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
    /// The item's content.
    pub content: Subject,
    /// The item's `meta`.
    pub meta: Option<Box<str>>,
    /// The item's own time, which an interest does not change.
    pub time: Time,
}

impl OriginalItem {
    pub(crate) fn bytes(&self) -> usize {
        self.content.bytes() + self.meta.as_ref().map_or(0, |meta| meta.len())
    }
}
