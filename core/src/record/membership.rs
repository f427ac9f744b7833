//! An item's place in a group.

use serde::{Deserialize, Serialize};

use super::Id;
use crate::base::score::Score;

/// What is known of an item's group when the item has joined it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Membership {
    /// The id of the group's first item.
    pub group: Id,
    /// The number of members that the group has had, with this one.
    pub size: u64,
    /// The item's similarity to the group. `None` for the first item.
    pub score: Option<Score>,
    /// Whether the item stands for its group, by being the first or the first after `--repeat-after`.
    pub is_due: bool,
}
