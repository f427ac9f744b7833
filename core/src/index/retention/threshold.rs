//! Threshold: each table keeps its newest T arrivals.
//!
//! A table is spread over the shards, so each shard counts every arrival, held or not. A copy that
//! is deleted early leaves its place empty: only its own shard knows that it was there.
//!
//! As long as every item enters every table, the tables are *in step*, and one queue serves them all.

use std::collections::VecDeque;

use super::Policy;
use crate::base::table_set::TableSet;
use crate::index::store::saved::{RetentionStates, mark, read_mark};
use crate::index::store::{Slot, Store};
use crate::sketch::admission::Arrival;

/// An item is loaded this many evictions before its own.
const AHEAD: usize = 4;

#[derive(Clone, Default)]
struct ArrivalQueue {
    /// Arrivals on all shards. It wraps; no held copy is 2^32 arrivals behind.
    arrivals: u32,
    /// This shard's copies with their numbers, oldest first.
    held: VecDeque<(u32, Slot)>,
}

impl ArrivalQueue {
    /// Counts an arrival, and takes out the copy that this pushes past `capacity`.
    fn count(&mut self, capacity: u32) -> Option<Slot> {
        self.arrivals = self.arrivals.wrapping_add(1);
        let &(number, slot) = self.held.front()?;
        (self.arrivals.wrapping_sub(number) >= capacity).then(|| self.held.pop_front()).and(Some(slot))
    }

    /// From 1 for the newest arrival.
    fn place_of(&self, number: u32) -> u32 {
        self.arrivals.wrapping_sub(number).wrapping_add(1)
    }

    fn hold(&mut self, slot: Slot, place: u32) {
        self.held.push_back((self.arrivals.wrapping_sub(place).wrapping_add(1), slot));
    }

    fn numbered(&self, number: u32) -> Option<Slot> {
        let first = self.held.front()?.0;
        let at =
            self.held.binary_search_by_key(&number.wrapping_sub(first), |held| held.0.wrapping_sub(first));
        Some(self.held[at.ok()?].1)
    }
}

pub(super) struct Threshold {
    capacity: u32,
    tables: u16,
    /// The items that came while the tables were in step.
    common: ArrivalQueue,
    /// Each table's later copies. Empty while they are in step.
    own: Vec<ArrivalQueue>,
}

impl Threshold {
    pub(super) fn new(capacity: u32, tables: u16) -> Self {
        Self { capacity, tables, common: ArrivalQueue::default(), own: Vec::new() }
    }

    fn break_step(&mut self) {
        self.own.resize(
            self.tables.into(),
            ArrivalQueue { arrivals: self.common.arrivals, held: VecDeque::new() },
        );
    }

    fn queue(&self, table: u16) -> &ArrivalQueue {
        self.own.get(usize::from(table)).unwrap_or(&self.common)
    }
}

impl Policy for Threshold {
    fn count(&mut self, tables: &TableSet, store: &mut Store) {
        if self.own.is_empty() && tables.len() == usize::from(self.tables) {
            if let Some(slot) = self.common.count(self.capacity).filter(|&slot| store.is_live(slot)) {
                store.remove(slot);
                self.common.held.get(AHEAD).into_iter().for_each(|&(_, later)| store.prefetch(later));
            }
            return;
        }
        if self.own.is_empty() && !tables.is_empty() {
            self.break_step();
        }
        for table in tables.iter() {
            let queue = &mut self.own[usize::from(table)];
            let oldest = queue.count(self.capacity);
            if let Some(slot) =
                oldest.or_else(|| self.common.numbered(queue.arrivals.wrapping_sub(self.capacity)))
            {
                store.evict(slot, table);
            }
        }
    }

    fn admit(&mut self, slot: Slot, _: &Arrival, held: &TableSet) {
        if self.own.is_empty() {
            self.common.hold(slot, 1);
        } else {
            held.iter().for_each(|table| self.own[usize::from(table)].hold(slot, 1));
        }
    }

    /// Each copy's place in its table.
    fn marks(&self, store: &Store) -> RetentionStates {
        let tables = usize::from(self.tables);
        let mut places = vec![0; store.slots() * tables];
        for table in 0..self.tables {
            let own = self.own.get(usize::from(table)).into_iter().flat_map(|queue| &queue.held);
            for &(number, slot) in own.chain(&self.common.held).filter(|held| store.has_copy(held.1, table)) {
                places[slot as usize * tables + usize::from(table)] = self.queue(table).place_of(number);
            }
        }
        Box::new(move |slot| {
            let places = (0..).zip(&places[slot as usize * tables..][..tables]);
            places.filter(|&(_, &place)| place > 0).map(|(table, &place)| mark(table, place)).collect()
        })
    }

    fn readmit(&mut self, slot: Slot, _: &str, marks: &[i64], held: &TableSet) {
        let places = || marks.iter().copied().map(read_mark).filter(|&(table, _)| held.contains(table));
        let Some((_, place)) = places().next() else { return };
        let is_newest = self.common.held.back().is_none_or(|&(last, _)| place < self.common.place_of(last));
        if self.own.is_empty() && is_newest && places().all(|(_, other)| other == place) {
            return self.common.hold(slot, place);
        }
        self.break_step();
        places().for_each(|(table, place)| self.own[usize::from(table)].hold(slot, place));
    }

    fn sweep(&mut self, store: &Store) {
        self.common.held.retain(|&(_, slot)| store.is_live(slot));
        for (table, queue) in (0..).zip(&mut self.own) {
            queue.held.retain(|&(_, slot)| store.has_copy(slot, table));
        }
    }

    fn bytes(&self) -> usize {
        let queues = self.own.iter().chain([&self.common]);
        queues.map(|queue| queue.held.capacity() * size_of::<(u32, Slot)>()).sum()
    }
}
