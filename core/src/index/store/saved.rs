//! An item of the index as a checkpoint holds it. This is a stored format: names may be added, never changed.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::Slot;
use crate::base::table_set::TableSet;
use crate::item::Item;

/// An item with live copies.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SavedItem {
    /// Orders the arrivals of the whole stream.
    pub(crate) serial: u64,
    pub(crate) item: Item,
    pub(crate) tables: TableSet,
    pub(crate) marks: RetentionState,
}

/// What retention needs, besides an item's live tables, to forget it just as it would have. Shards
/// that hold different copies of the item may each know only some.
pub(crate) type RetentionState = SmallVec<[i64; 1]>;

/// Gives each slot's marks as they were when it was made.
pub(crate) type RetentionStates = Box<dyn Fn(Slot) -> RetentionState + Send>;

pub(crate) fn no_marks() -> RetentionStates {
    Box::new(|_| RetentionState::new())
}

/// A mark that says `value` of the copy in `table`.
pub(crate) fn mark(table: u16, value: u32) -> i64 {
    i64::from(value) << 16 | i64::from(table)
}

pub(crate) fn read_mark(mark: i64) -> (u16, u32) {
    (mark as u16, (mark >> 16) as u32)
}
