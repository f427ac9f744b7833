//! What lets a batch travel in *parcels*, each from the process that read its records.
//!
//! The sequencer gives every record its [`RecordPlace`]. Parcels are then routed apart, and each shard joins
//! its parts of them by those places.

use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;

/// A number that grows with an id if ids are counters, positions or times. An id whose rank is the greatest
/// so far is sure to be new, so the sequencer can tell that without the id.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IdRank(u64);

impl IdRank {
    /// One more than the number that the digits of `id` spell.
    #[inline]
    pub fn of(id: &str) -> Self {
        let digits = id.bytes().filter(u8::is_ascii_digit).map(|digit| u64::from(digit - b'0'));
        let number = digits.fold(0, |number: u64, digit| number.saturating_mul(10).saturating_add(digit));
        Self(number.saturating_add(1))
    }

    /// The rank as a number.
    pub fn get(self) -> u64 {
        self.0
    }
}

/// Where a record is in its batch.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct RecordPlace {
    pub(crate) index: u32,
    /// The clock before the record.
    pub(crate) before: Clock,
    /// Whether no item has had the record's id.
    pub(crate) has_new_id: bool,
}

/// Tells the parcels of one batch apart. The default is that of a batch which travels whole.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ParcelLabel {
    /// The number of parcels that the batch has.
    pub count: u32,
    /// Less than `lanes`, and different for each of them.
    pub lane: u32,
    /// The number of lanes, which is the same for all batches.
    pub lanes: u32,
}

impl Default for ParcelLabel {
    fn default() -> Self {
        Self { count: 1, lane: 0, lanes: 1 }
    }
}

impl ParcelLabel {
    /// The number of the parcel's query at this `position` among its queries. No other parcel has that number.
    #[inline]
    pub fn query_number(self, position: u32) -> u32 {
        position * self.lanes + self.lane
    }

    /// The inverse of [`Self::query_number`], or `None` for a query of another parcel.
    #[inline]
    pub fn position_of(self, query: u32) -> Option<u32> {
        (query % self.lanes == self.lane).then_some(query / self.lanes)
    }
}
