//! The `meta` of a match.

use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::item::{Item, ItemData, LONGEST_COPIED_META};

/// An item's `meta`, as a JSON object. Within a process, any number of matches hold a long one at no cost.
#[derive(Debug, Clone)]
pub enum Meta {
    /// A short one, or one that came from another process.
    Copied(Box<str>),
    /// A long one, in its item.
    Shared(Item),
}

impl Meta {
    /// The `meta` of `item`, which `share` gives to keep.
    pub(super) fn of(item: &ItemData, share: impl FnOnce() -> Option<Item>) -> Option<Self> {
        match item.meta_bytes() {
            ..=LONGEST_COPIED_META => item.meta().map(|json| Self::Copied(json.into())),
            _ => share().map(Self::Shared),
        }
    }

    /// Its length, which this finds without reading it.
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Copied(json) => json.len(),
            Self::Shared(item) => item.meta_bytes(),
        }
    }
}

impl Deref for Meta {
    type Target = str;

    fn deref(&self) -> &str {
        match self {
            Self::Copied(json) => json,
            Self::Shared(item) => item.meta().unwrap_or_default(),
        }
    }
}

impl Serialize for Meta {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self)
    }
}

impl<'de> Deserialize<'de> for Meta {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Deserialize::deserialize(deserializer).map(Self::Copied)
    }
}
