//! Which tables an item enters: on arrival by its quality, and again on interest (DynaPop).

use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::item::rng::KeyedRng;
use crate::plan::{ExpiryCause, Plan};

/// How an item enters the index, in place of any with its id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Arrival {
    /// Orders all arrivals. `dedup --refresh` renews a match just before its duplicate enters, at the
    /// same clock, so renewals have the even numbers.
    pub(crate) serial: u64,
    /// The time and the tick from which its copies age.
    pub(crate) time: Time,
    pub(crate) tick: i64,
    pub(crate) draws: KeyedRng,
    /// The tables that it enters, on any shard.
    pub(crate) tables: TableSet,
}

impl Arrival {
    /// A new item enters each table with the probability of its quality.
    pub(crate) fn first(plan: &Plan, id: &str, time: Time, quality: f32, clock: Clock) -> Self {
        let tick = clock.tick_of(time, plan.tick);
        let draws = KeyedRng::new(plan.seed, id.as_bytes(), tick);
        let tables = match chance(plan, quality) {
            1.0.. => TableSet::all(plan.tables),
            chance => (0..plan.tables).filter(|&table| draws.admission(table) < chance).collect(),
        };
        Self { serial: 2 * clock.arrivals() + 1, time, tick, draws, tables }
    }

    /// An item of interest enters each table with probability quality times u. `None` if
    /// nothing changes. The coins are those of the tick, so repeating an interest adds nothing.
    ///
    /// Its `live` copies enter again too, which makes this an ordinary insertion. Under Smooth that
    /// redraws their lifetimes, and a geometric lifetime has no memory for that to change.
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
        // Smooth's live copies gain nothing by entering again. Under other policies they become new.
        let is_smooth = plan.retention.cause() == ExpiryCause::Chance;
        let freshens = !is_smooth && plan.insertion_factor > 0.0 && !live.is_empty();
        (freshens || (0..plan.tables).any(wins)).then(|| {
            let tables = (0..plan.tables).filter(|&table| live.contains(table) || wins(table)).collect();
            Self { serial: 2 * clock.arrivals(), time: clock.now(), tick, draws, tables }
        })
    }
}

fn chance(plan: &Plan, quality: f32) -> f64 {
    if plan.ignore_quality { 1.0 } else { quality.into() }
}
