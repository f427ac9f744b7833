//! The hashes by which a store looks an item up.

use serde::{Deserialize, Serialize};

use super::ItemData;
use crate::base::hash;

/// 32 bits of an id's hash.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct IdHash(pub(crate) u32);

impl IdHash {
    pub(crate) fn of(id: &[u8]) -> Self {
        Self(hash::of_text(id) as u32)
    }
}

/// 32 bits of a vector's hash, which are equal for the items of one scope that have identical content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ContentHash(pub(crate) u32);

impl ContentHash {
    pub(crate) fn of(item: &ItemData) -> Self {
        Self(hash::of_text(item.vector().bytes()) as u32 ^ item.scope_hash().0)
    }
}

/// Both hashes of an item. A router computes them, which spares the one thread that stores items.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ItemHashes {
    pub(crate) id: IdHash,
    pub(crate) content: ContentHash,
    /// False only if no item has had this id, and the store need not look for one.
    pub(crate) may_replace: bool,
}

impl ItemHashes {
    pub(crate) fn of(item: &ItemData) -> Self {
        Self { id: IdHash::of(item.id()), content: ContentHash::of(item), may_replace: true }
    }
}
