//! Which tables an item enters: on arrival by its quality, and again on interest (DynaPop).

use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::item::rng::KeyedRng;
use crate::plan::{ExpiryCause, Plan};

/// One entry of an item into the index, on arrival or on renewal. It replaces any item with the same id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Arrival {
    /// Orders all arrivals. New items get odd numbers and renewals even ones, because `dedup --refresh`
    /// renews a match just before its duplicate enters, at the same clock.
    pub(crate) serial: u64,
    /// The time from which the item's copies age.
    pub(crate) time: Time,
    /// The tick from which the item's copies age.
    pub(crate) tick: i64,
    /// The random numbers that decide admission and the lifetime of each copy.
    pub(crate) draws: KeyedRng,
    /// The tables that the item enters, over all shards.
    pub(crate) tables: TableSet,
}

impl Arrival {
    /// The arrival of a new item, which enters each table with a probability equal to its quality.
    pub(crate) fn first(plan: &Plan, id: &str, time: Time, quality: f32, clock: Clock) -> Self {
        let tick = clock.tick_of(time, plan.tick);
        let draws = KeyedRng::new(plan.seed, id.as_bytes(), tick);
        let tables = match chance(plan, quality) {
            1.0.. => TableSet::all(plan.tables),
            chance => (0..plan.tables).filter(|&table| draws.admission(table) < chance).collect(),
        };
        Self { serial: 2 * clock.arrivals() + 1, time, tick, draws, tables }
    }

    /// Whether this is the item's own arrival, and not a renewal.
    pub(crate) fn is_first(&self) -> bool {
        !Self::is_of_renewal(self.serial)
    }

    pub(crate) fn is_of_renewal(serial: u64) -> bool {
        serial.is_multiple_of(2)
    }

    /// The renewal of an item by an interest. The item enters each table with probability quality times the
    /// insertion factor. `None` if nothing would change. The draws depend on the tick, so a second interest
    /// in the same tick adds nothing.
    ///
    /// The item's `live` copies enter again too, which makes a renewal an ordinary insertion. Under Smooth
    /// that redraws their lifetimes, which changes nothing because a geometric distribution is memoryless.
    pub(crate) fn renewed(
        plan: &Plan,
        id: &str,
        quality: f32,
        live: &TableSet,
        clock: Clock,
    ) -> Option<Self> {
        let tick = clock.tick(plan.tick);
        let draws = KeyedRng::new(plan.seed, id.as_bytes(), tick);
        let wins = |table| draws.renewal(table) < chance(plan, quality) * plan.insertion_factor;
        // Under Smooth, live copies gain nothing by entering again. Under other policies their age is reset.
        let is_smooth = plan.retention.cause() == ExpiryCause::Chance;
        let freshens = !is_smooth && plan.insertion_factor > 0.0 && !live.is_empty();
        (freshens || (0..plan.tables).any(wins)).then(|| {
            let tables = (0..plan.tables).filter(|&table| live.contains(table) || wins(table)).collect();
            Self { serial: 2 * clock.arrivals(), time: clock.now(), tick, draws, tables }
        })
    }
}

/// The chance that a new item of this `quality` enters any one table.
pub(crate) fn chance(plan: &Plan, quality: f32) -> f64 {
    if plan.ignore_quality { 1.0 } else { quality.into() }
}
