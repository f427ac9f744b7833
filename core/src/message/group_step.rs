//! What the routers tell the grouper.

use serde::{Deserialize, Serialize};

use super::checkpoint::StateEntry;
use crate::base::clock::Clock;
use crate::item::Item;
use crate::record::{Id, Term};
use crate::sketch::admission::Arrival;

/// An item that is to join a group.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Newcomer {
    pub(crate) item: Item,
    pub(crate) arrival: Arrival,
    /// The number of the query that finds its matches.
    pub(crate) query: u32,
    /// The start of its text, and the term that is likely to name its subject. Clusters need neither.
    pub(crate) example: Box<str>,
    pub(crate) subject: Option<Term>,
}

/// What one record asks of the grouper.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum GroupOp {
    Join(Newcomer),
    Delete(Id),
    Save,
    Restore(Box<StateEntry>),
}

/// One operation, with its place in the stream.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GroupStep {
    /// The record's position in its batch.
    pub(crate) index: u32,
    /// The clock after the record.
    pub(crate) clock: Clock,
    pub(crate) operation: GroupOp,
}

/// The grouper's steps of one parcel, in order.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct GroupSteps(pub(crate) Vec<GroupStep>);
