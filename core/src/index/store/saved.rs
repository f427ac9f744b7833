//! An item of the index as a checkpoint holds it. This is a stored format: names may be added, but never
//! changed.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::Slot;
use crate::base::table_set::TableSet;
use crate::item::Item;

/// An item, with the tables in which it has a live copy.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SavedItem {
    /// The item's position among the arrivals of the whole stream.
    pub(crate) serial: u64,
    /// The item itself.
    pub item: Item,
    pub(crate) tables: TableSet,
    pub(crate) marks: RetentionState,
}

/// An item of a sample, with the serial by which it was picked.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SampledItem {
    pub(crate) serial: u64,
    pub(crate) item: Item,
}

/// The numbers, called *marks*, that a retention policy saves with an item so that it evicts the item at the
/// same moment after a restore. A shard may know only the marks of the copies that it holds.
pub(crate) type RetentionState = SmallVec<[i64; 1]>;

/// A function from a slot to its marks, as they were when the function was made.
pub(crate) type RetentionStates = Box<dyn Fn(Slot) -> RetentionState + Send>;

/// For a policy that saves nothing.
pub(crate) fn no_marks() -> RetentionStates {
    Box::new(|_| RetentionState::new())
}

/// Packs a table's number, and a `value` about the item's copy in that table, into one mark.
pub(crate) fn mark(table: u16, value: u32) -> i64 {
    i64::from(value) << 16 | i64::from(table)
}

/// Unpacks a [`mark`] into its table and value.
pub(crate) fn read_mark(mark: i64) -> (u16, u32) {
    (mark as u16, (mark >> 16) as u32)
}
