//! Smooth: each copy survives each tick with probability p.
//!
//! Tossing a coin at each tick gives a geometric lifetime, so the lifetime is drawn just once, on arrival. A
//! tick then costs time only for the copies that die in it, and a gap in the stream costs nothing.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::f64::consts::LN_2;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::Policy;
use crate::base::clock::{Clock, Tick};
use crate::base::table_set::TableSet;
use crate::base::time::{Span, Time};
use crate::index::lists::PostingList;
use crate::index::store::saved::RetentionStates;
use crate::index::store::{Slot, Store};
use crate::item::rng::KeyedRng;
use crate::kernels::prefetch_address;
use crate::plan::Plan;
use crate::sketch::admission::Arrival;

/// A slot and a table.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct DyingCopy(Slot, u16);

/// The policy behind both `smooth:P` and `half-life:D`.
pub(super) struct Smooth {
    /// The natural logarithm of p.
    log_survival: f64,
    tick: Tick,
    /// For each tick, the copies (slot and table) that die at its end.
    by_last_tick: HashMap<i64, Vec<DyingCopy>>,
    /// The keys of `by_last_tick`.
    last_ticks: BinaryHeap<Reverse<i64>>,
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
        Self {
            log_survival,
            tick,
            by_last_tick: HashMap::new(),
            last_ticks: BinaryHeap::new(),
            bytes: 0,
            arrived: Vec::new(),
            seed,
        }
    }

    /// Draws the lifetime of each copy in `held`, for an item that arrived in `tick`.
    fn schedule(&mut self, slot: Slot, tick: i64, draws: KeyedRng, held: &TableSet) {
        self.arrived.resize(self.arrived.len().max(slot as usize + 1), 0);
        self.arrived[slot as usize] = tick;
        // In two loops, the logarithms do not wait for the lists.
        let mut lifetimes = SmallVec::<[_; 16]>::new();
        held.iter().for_each(|table| {
            lifetimes.push((ticks_survived(draws.lifetime(table), self.log_survival), table))
        });
        for &(ticks, table) in &lifetimes {
            let last_tick = tick.saturating_add(ticks);
            let dying = self.by_last_tick.entry(last_tick).or_insert_with(|| {
                self.last_ticks.push(Reverse(last_tick));
                Vec::new()
            });
            if dying.len() == dying.capacity() {
                // These lists do not last, so they grow faster than a finder's do.
                self.bytes -= dying.bytes();
                dying.reserve_exact(2 + dying.len() / 2);
                self.bytes += dying.bytes();
            }
            Vec::push(dying, DyingCopy(slot, table));
            prefetch_address(dying.as_ptr().wrapping_add(dying.len() + 16));
        }
    }
}

/// The greatest n for which a copy's `draw` is at most p^n.
///
/// The host's logarithm is several times faster than `libm`'s, but its last bits differ between hosts. It is
/// used only where those cannot matter.
#[inline]
fn ticks_survived(draw: f64, log_survival: f64) -> i64 {
    const ERROR: f64 = 1e-12;
    let estimate = draw.ln() / log_survival;
    match [1.0 - ERROR, 1.0 + ERROR].map(|factor| (estimate * factor) as i64) {
        [least, most] if least == most => least,
        _ => (libm::log(draw) / log_survival) as i64,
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
        while let Some(&Reverse(last_tick)) = self.last_ticks.peek()
            && last_tick < now
        {
            self.last_ticks.pop();
            let due = self.by_last_tick.remove(&last_tick).unwrap_or_default();
            self.bytes -= due.bytes();
            store.evict_each(due.into_iter().map(|DyingCopy(slot, table)| (slot, table)));
        }
    }

    fn next_expiry(&self, clock: Clock) -> Option<Time> {
        clock.end_of(self.last_ticks.peek()?.0, self.tick)
    }

    fn sweep(&mut self, store: &Store) {
        self.by_last_tick.retain(|_, copies| {
            PostingList::retain(copies, |&DyingCopy(slot, table)| store.has_copy(slot, table));
            !copies.is_empty()
        });
        self.by_last_tick.shrink_to(2 * self.by_last_tick.len());
        self.last_ticks = self.by_last_tick.keys().copied().map(Reverse).collect();
        self.bytes = self.by_last_tick.values().map(PostingList::bytes).sum();
    }

    fn bytes(&self) -> usize {
        self.bytes
            + self.by_last_tick.allocation_size()
            + size_of_val(self.last_ticks.as_slice())
            + size_of_val(&self.arrived[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_is_that_of_the_portable_logarithm_even_at_the_edge_of_a_tick() {
        for survival in [0.5, 0.95, 0.999_999] {
            let log_survival = libm::log(survival);
            let edges = (1..900).map(|ticks| libm::pow(survival, ticks.into()));
            for draw in edges.flat_map(|edge| [edge.next_down(), edge, edge.next_up(), edge * 0.99]) {
                assert_eq!(ticks_survived(draw, log_survival), (libm::log(draw) / log_survival) as i64);
            }
        }
    }
}
