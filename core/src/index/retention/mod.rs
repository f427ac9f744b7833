//! When copies are forgotten.
//!
//! A policy runs on each shard, yet must decide as one policy over the whole index would. So it
//! uses only what all shards share: the clock, an arrival's draws, and the order of arrivals.

pub(crate) mod pressure;
mod smooth;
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
pub(crate) trait Policy: Send {
    /// Hears of an item that entered `tables` on any shard, before it is stored on this one.
    fn count(&mut self, _tables: &TableSet, _store: &mut Store) {}

    /// Takes charge of the copies of `arrival` that this shard has just stored, in `held`.
    fn admit(&mut self, _slot: Slot, _arrival: &Arrival, _held: &TableSet) {}

    /// What [`Policy::readmit`] will need to know of each item.
    fn marks(&self, _store: &Store) -> RetentionStates {
        no_marks()
    }

    /// Takes charge of the copies that this shard has just restored, in `held`. Items come oldest first.
    fn readmit(&mut self, _slot: Slot, _id: &str, _marks: &[i64], _held: &TableSet) {}

    /// Evicts the copies whose time has come.
    fn expire(&mut self, _clock: Clock, _store: &mut Store) {}

    /// The next time at which the clock alone may evict a copy.
    fn next_expiry(&self, _clock: Clock) -> Option<Time> {
        None
    }

    /// Drops every mention of a dead copy, so that its slot can be used again.
    fn sweep(&mut self, _store: &Store) {}

    /// Its memory.
    fn bytes(&self) -> usize {
        0
    }
}

/// Evicts nothing itself.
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
