//! Smooth: each copy survives each tick with probability p.
//!
//! A coin per tick amounts to a geometric lifetime, which is drawn once, on arrival. A tick then
//! costs only the copies that die in it, and a gap in the stream costs nothing.

use std::collections::BTreeMap;
use std::f64::consts::LN_2;

use super::Policy;
use crate::admission::Arrival;
use crate::clock::{Clock, Tick};
use crate::shard::lists::List;
use crate::shard::store::{Slot, Store};
use crate::table_set::TableSet;
use crate::time::{Span, Time};

/// An entry of a tree whose nodes are two thirds full.
const BYTES_PER_TICK: usize = 48;

pub(super) struct Smooth {
    /// ln p.
    log_survival: f64,
    tick: Tick,
    /// The copies whose last tick each is.
    calendar: BTreeMap<i64, Vec<(Slot, u16)>>,
    /// That of its lists.
    bytes: usize,
}

impl Smooth {
    pub(super) fn new(survival: f64, tick: Tick) -> Self {
        Self { log_survival: libm::log(survival), tick, calendar: BTreeMap::new(), bytes: 0 }
    }

    pub(super) fn with_half_life(half_life: Span, tick: Tick) -> Self {
        let Tick::Every(period) = tick else { unreachable!("a plan's half-life comes with a tick of time") };
        let log_survival = -LN_2 * period.nanos() as f64 / half_life.nanos() as f64;
        Self { log_survival, tick, calendar: BTreeMap::new(), bytes: 0 }
    }
}

impl Policy for Smooth {
    fn admit(&mut self, slot: Slot, arrival: &Arrival, held: &TableSet) {
        for table in held.iter() {
            // This is at least a exactly when the draw is at most p^a.
            let ticks_survived = (libm::log(arrival.draws.lifetime(table)) / self.log_survival) as i64;
            self.bytes += List::push(
                self.calendar.entry(arrival.tick.saturating_add(ticks_survived)).or_default(),
                (slot, table),
            );
        }
    }

    fn expire(&mut self, clock: Clock, store: &mut Store) {
        let now = clock.tick(self.tick);
        while let Some(due) = self.calendar.first_entry().filter(|last_tick| *last_tick.key() < now) {
            self.bytes -= due.get().bytes();
            for (slot, table) in due.remove() {
                store.evict(slot, table);
            }
        }
    }

    fn next_expiry(&self, clock: Clock) -> Option<Time> {
        clock.end_of(*self.calendar.first_key_value()?.0, self.tick)
    }

    fn sweep(&mut self, store: &Store) {
        self.calendar.retain(|_, copies| {
            List::retain(copies, |&(slot, table)| store.has_copy(slot, table));
            !copies.is_empty()
        });
        self.bytes = self.calendar.values().map(List::bytes).sum();
    }

    fn bytes(&self) -> usize {
        self.bytes + self.calendar.len() * BYTES_PER_TICK
    }
}
