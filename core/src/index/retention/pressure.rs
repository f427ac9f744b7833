//! Eviction for lack of memory, which applies under any retention policy.
//!
//! It works like Smooth with a half-life that adapts. Each copy has a fixed draw from the exponential
//! distribution, and dies once its item's age, counted in serials, reaches that draw times the mean lifetime.
//! Each round of eviction picks the mean lifetime that frees enough. New items are therefore mostly spared,
//! and items with more copies, from their quality or from interest, last longer.

use std::f64::consts::LN_2;
use std::time::Duration;

use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::stats::HalfLife;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;

/// The number of items sampled to pick the mean lifetime.
const SAMPLED_ITEMS: usize = 2048;

/// Evicts for lack of memory, and estimates the half-life that results.
#[derive(Default)]
pub(crate) struct MemoryPressure {
    /// The store's latest serial at the last eviction, and the clock then.
    last: (u64, Clock),
    /// The clock at the latest eviction whose stream time was before that of `last`. Several evictions can
    /// share one time, within a large write.
    earlier: Clock,
    /// The half-life estimated at the last eviction, and the number of items that were left then.
    half_life: Option<(HalfLife, usize)>,
    /// The number of items evicted so far.
    pub(crate) evicted: u64,
}

/// A copy's fixed draw, uniform from 0 to 1. The copy lives while this is below its chance of survival.
fn draw(store: &Store, slot: Slot, table: u16) -> f64 {
    let bits = hash::mix(store.serial(slot) << 16 | u64::from(table / 4)) >> (16 * (table % 4));
    (f64::from(bits as u16) + 0.5) / 65_536.0
}

/// The item's age in serials, from 1 for the newest.
fn age(store: &Store, slot: Slot) -> f64 {
    store.latest_serial().saturating_sub(store.serial(slot)) as f64 + 1.0
}

impl MemoryPressure {
    /// Evicts copies until about this `share` of the items have none, and calls `on_last` with each of those.
    pub(crate) fn evict_share(
        &mut self,
        store: &mut Store,
        share: f64,
        clock: Clock,
        mut on_last: impl FnMut(&ItemData),
    ) {
        let slots: Vec<_> =
            store.items().filter(|(_, item)| !item.is_representative()).map(|(slot, _)| slot).collect();
        // The longest mean lifetime under which all of an item's copies die.
        let critical_mean = |&slot: &Slot| {
            let least_draw = store.tables_of(slot).map(|table| draw(store, slot, table)).fold(1.0, f64::min);
            age(store, slot) / -libm::log(least_draw)
        };
        let mut means: Vec<f64> =
            slots.iter().step_by(slots.len() / SAMPLED_ITEMS + 1).map(critical_mean).collect();
        means.sort_by(|a, b| b.total_cmp(a));
        let Some(mean) = means.get((share * means.len() as f64) as usize).or(means.last()) else { return };
        // Go slightly below the sampled value, so that at least the item that it came from dies.
        let mean = mean * 0.999;
        let before = store.len();
        let mut dying = Vec::new();
        for slot in slots {
            let survival = libm::exp(-age(store, slot) / mean);
            dying.extend(store.tables_of(slot).filter(|&table| draw(store, slot, table) >= survival));
            if dying.len() == store.tables_of(slot).count() {
                store.get(slot).into_iter().for_each(&mut on_last);
            }
            dying.drain(..).for_each(|table| store.evict(slot, table));
        }
        self.evicted += (before - store.len()) as u64;

        // Convert the mean lifetime from serials to items and to stream time, at the rates since the last
        // eviction.
        let (serial, then) = std::mem::replace(&mut self.last, (store.latest_serial(), clock));
        let serials_since = store.latest_serial().saturating_sub(serial);
        if then.now() < clock.now() {
            self.earlier = then;
        }
        if serials_since > 0 && clock.items() > then.items() {
            let items = (clock.items() - then.items()) as f64 * mean * LN_2 / serials_since as f64;
            let elapsed = Duration::from(clock.now().since(clock.birth(self.earlier.now())));
            let seconds_per_item = elapsed.as_secs_f64() / (clock.items() - self.earlier.items()) as f64;
            let time = Duration::try_from_secs_f64(items * seconds_per_item).unwrap_or_default();
            self.half_life = Some((HalfLife { items, time }, store.len()));
        }
    }

    /// The estimated half-life. If the store has grown since the last eviction, memory has become available,
    /// so the estimate is scaled up by that growth.
    pub(crate) fn half_life(&self, store: &Store) -> Option<HalfLife> {
        let (HalfLife { items, time }, left) = self.half_life?;
        let growth = (store.len() as f64 / left.max(1) as f64).max(1.0);
        let time = Duration::try_from_secs_f64(time.as_secs_f64() * growth).unwrap_or_default();
        Some(HalfLife { items: items * growth, time })
    }
}
