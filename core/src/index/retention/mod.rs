//! The retention policies, which decide when copies are evicted.
//!
//! Each shard runs its own instance of the policy, yet together they must evict what one policy over the
//! whole index would. A policy therefore uses only what all shards agree on: the clock, an arrival's random
//! draws, and the order of arrivals.

pub(crate) mod pressure;
mod smooth;
#[cfg(test)]
mod tests;
mod threshold;
mod window;

use self::smooth::Smooth;
use self::threshold::Threshold;
use self::window::Window;
use super::store::saved::{RetentionStates, no_marks};
use super::store::{Slot, Store};
use crate::base::clock::Clock;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::plan::{Plan, Retention};
use crate::sketch::admission::Arrival;

/// One shard's side of a retention policy. Each method's default does nothing.
pub(crate) trait Policy: Send + Sync {
    /// Hears of an item that entered `tables` on any shard, and evicts the copies that it pushes out. If this
    /// shard gets a copy too, this call comes before the item is stored.
    fn on_arrival(&mut self, _tables: &TableSet, _store: &mut Store) {}

    /// Starts tracking the copies of `arrival` that this shard has just stored in the tables `held`.
    fn admit(&mut self, _slot: Slot, _arrival: &Arrival, _held: &TableSet) {}

    /// The marks to save with each item, for [`Policy::readmit`].
    fn marks(&self, _store: &Store) -> RetentionStates {
        no_marks()
    }

    /// Starts tracking the copies that this shard has just restored in the tables `held`. Items are restored
    /// oldest first.
    fn readmit(&mut self, _slot: Slot, _id: &str, _marks: &[i64], _held: &TableSet) {}

    /// Evicts the copies that have expired by `clock`.
    fn expire(&mut self, _clock: Clock, _store: &mut Store) {}

    /// Whether the item in `slot` counts as too old at `clock`, which is ahead of the stream's. Only a policy
    /// that promises a greatest age says so; under any other, a search ahead of the clock sees all live
    /// items.
    fn is_too_old(&self, _slot: Slot, _clock: Clock) -> bool {
        false
    }

    /// The next time at which a copy may expire even if no record arrives.
    fn next_expiry(&self, _clock: Clock) -> Option<Time> {
        None
    }

    /// Drops every reference to a dead copy, so that its slot can be reused.
    fn sweep(&mut self, _store: &Store) {}

    /// The bytes that the policy's own structures take.
    fn bytes(&self) -> usize {
        0
    }
}

/// The policy that evicts nothing.
pub(crate) struct NoEviction;

impl Policy for NoEviction {}

/// Starts the retention policy of `plan`, for one shard.
pub(crate) fn policy_for(plan: &Plan) -> Box<dyn Policy> {
    match plan.retention {
        // Under Bucket, the tables evict as they insert.
        Retention::Auto | Retention::None | Retention::Bucket(_) => Box::new(NoEviction),
        Retention::Smooth(survival) => Box::new(Smooth::with_survival(survival, plan)),
        Retention::HalfLife(half_life) => Box::new(Smooth::with_half_life(half_life, plan)),
        Retention::Threshold(capacity) => Box::new(Threshold::new(capacity, plan.tables)),
        Retention::Window(length) => Box::new(Window::new(length)),
    }
}
