//! Smooth: each copy survives each tick with probability p.
//!
//! Tossing a coin at each tick gives a geometric lifetime, so the lifetime is drawn just once, on arrival. A
//! tick then costs time only for the copies that die in it, and a gap in the stream costs nothing.

use std::collections::BTreeMap;
use std::f64::consts::LN_2;

use super::Policy;
use crate::base::clock::{Clock, Tick};
use crate::base::table_set::TableSet;
use crate::base::time::{Span, Time};
use crate::index::lists::PostingList;
use crate::index::store::saved::RetentionStates;
use crate::index::store::{Slot, Store};
use crate::item::rng::KeyedRng;
use crate::plan::Plan;
use crate::sketch::admission::Arrival;

/// The size of a B-tree entry when nodes are two thirds full.
const BYTES_PER_TICK: usize = 48;

/// The policy behind both `smooth:P` and `half-life:D`.
pub(super) struct Smooth {
    /// The natural logarithm of p.
    log_survival: f64,
    tick: Tick,
    /// For each tick, the copies (slot and table) that die at its end.
    by_last_tick: BTreeMap<i64, Vec<(Slot, u16)>>,
    /// The heap bytes of the lists in `by_last_tick`.
    bytes: usize,
    /// For each slot, the tick in which its item arrived. It is saved, so that a restore draws the same
    /// lifetimes.
    arrived: Vec<i64>,
    seed: u64,
}

impl Smooth {
    pub(super) fn with_survival(survival: f64, plan: &Plan) -> Self {
        Self::new(libm::log(survival), plan)
    }

    pub(super) fn with_half_life(half_life: Span, plan: &Plan) -> Self {
        let Tick::Every(period) = plan.tick else {
            unreachable!("`Retention::check` has refused a half-life with a tick of items")
        };
        Self::new(-LN_2 * period.nanos() as f64 / half_life.nanos() as f64, plan)
    }

    fn new(log_survival: f64, &Plan { tick, seed, .. }: &Plan) -> Self {
        Self { log_survival, tick, by_last_tick: BTreeMap::new(), bytes: 0, arrived: Vec::new(), seed }
    }

    /// Draws the lifetime of each copy in `held`, for an item that arrived in `tick`.
    fn schedule(&mut self, slot: Slot, tick: i64, draws: KeyedRng, held: &TableSet) {
        self.arrived.resize(self.arrived.len().max(slot as usize + 1), 0);
        self.arrived[slot as usize] = tick;
        for table in held.iter() {
            // The copy survives at least n ticks exactly when its draw is at most p^n.
            let ticks_survived = (libm::log(draws.lifetime(table)) / self.log_survival) as i64;
            self.bytes += PostingList::push(
                self.by_last_tick.entry(tick.saturating_add(ticks_survived)).or_default(),
                (slot, table),
            );
        }
    }
}

impl Policy for Smooth {
    fn admit(&mut self, slot: Slot, arrival: &Arrival, held: &TableSet) {
        self.schedule(slot, arrival.tick, arrival.draws, held);
    }

    fn marks(&self, _: &Store) -> RetentionStates {
        let arrived = self.arrived.clone();
        Box::new(move |slot| [arrived[slot as usize]].into())
    }

    fn readmit(&mut self, slot: Slot, id: &str, marks: &[i64], held: &TableSet) {
        let tick = marks.first().copied().unwrap_or_default();
        self.schedule(slot, tick, KeyedRng::new(self.seed, id.as_bytes(), tick), held);
    }

    fn expire(&mut self, clock: Clock, store: &mut Store) {
        let now = clock.tick(self.tick);
        while let Some(due) = self.by_last_tick.first_entry().filter(|last_tick| *last_tick.key() < now) {
            self.bytes -= due.get().bytes();
            for (slot, table) in due.remove() {
                store.evict(slot, table);
            }
        }
    }

    fn next_expiry(&self, clock: Clock) -> Option<Time> {
        clock.end_of(*self.by_last_tick.first_key_value()?.0, self.tick)
    }

    fn sweep(&mut self, store: &Store) {
        self.by_last_tick.retain(|_, copies| {
            PostingList::retain(copies, |&(slot, table)| store.has_copy(slot, table));
            !copies.is_empty()
        });
        self.bytes = self.by_last_tick.values().map(PostingList::bytes).sum();
    }

    fn bytes(&self) -> usize {
        self.bytes + self.by_last_tick.len() * BYTES_PER_TICK + size_of_val(&self.arrived[..])
    }
}
