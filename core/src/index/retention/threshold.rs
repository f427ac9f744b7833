//! Threshold: each table keeps its newest N arrivals.
//!
//! A table is spread over the shards, so each shard counts every arrival, whether or not it holds a copy. A
//! copy that is deleted early still counts towards T, since only its own shard knows that it is gone.
//!
//! As long as every item enters every table, all tables have the same arrivals, and one shared queue serves
//! them. The first item that skips a table starts a queue for each table.

use std::collections::VecDeque;

use super::Policy;
use crate::base::table_set::TableSet;
use crate::index::store::saved::{RetentionStates, mark, read_mark};
use crate::index::store::{Slot, Store};
use crate::sketch::admission::Arrival;

/// An item is prefetched this many evictions before its own.
const AHEAD: usize = 4;

/// The order of arrivals in one table, or in all.
#[derive(Clone, Default)]
struct ArrivalQueue {
    /// The number of arrivals on all shards. It may wrap, since no held copy is 2^32 arrivals behind.
    arrivals: u32,
    /// This shard's copies, oldest first, each with the value of `arrivals` before it came.
    held: VecDeque<(u32, Slot)>,
}

impl ArrivalQueue {
    /// Counts an arrival, and takes out the copy that this pushes past `capacity`.
    fn advance(&mut self, capacity: u32) -> Option<Slot> {
        self.arrivals = self.arrivals.wrapping_add(1);
        let &(number, slot) = self.held.front()?;
        if self.arrivals.wrapping_sub(number) < capacity {
            return None;
        }
        self.held.pop_front();
        Some(slot)
    }

    /// The place of the arrival with this `number`, counting from 1 for the newest.
    fn place_of(&self, number: u32) -> u32 {
        self.arrivals.wrapping_sub(number).wrapping_add(1)
    }

    /// Appends a copy that is at `place`, counting from 1 for the newest arrival.
    fn hold(&mut self, slot: Slot, place: u32) {
        self.held.push_back((self.arrivals.wrapping_sub(place).wrapping_add(1), slot));
    }

    /// The slot of the arrival with this `number`, if this shard holds it.
    fn slot_of(&self, number: u32) -> Option<Slot> {
        let first = self.held.front()?.0;
        let at =
            self.held.binary_search_by_key(&number.wrapping_sub(first), |held| held.0.wrapping_sub(first));
        Some(self.held[at.ok()?].1)
    }
}

/// The policy behind `threshold:N`.
pub(super) struct Threshold {
    capacity: u32,
    tables: u16,
    /// The items that arrived before any item skipped a table.
    shared: ArrivalQueue,
    /// For each table, the copies that arrived after that. Empty until an item skips a table.
    per_table: Vec<ArrivalQueue>,
}

impl Threshold {
    pub(super) fn new(capacity: u32, tables: u16) -> Self {
        Self { capacity, tables, shared: ArrivalQueue::default(), per_table: Vec::new() }
    }

    /// Starts a queue for each table, unless they exist already.
    fn split_queues(&mut self) {
        self.per_table.resize(
            self.tables.into(),
            ArrivalQueue { arrivals: self.shared.arrivals, held: VecDeque::new() },
        );
    }

    fn queue(&self, table: u16) -> &ArrivalQueue {
        self.per_table.get(usize::from(table)).unwrap_or(&self.shared)
    }
}

impl Policy for Threshold {
    fn on_arrival(&mut self, tables: &TableSet, store: &mut Store) {
        if self.per_table.is_empty() && tables.len() == usize::from(self.tables) {
            if let Some(slot) = self.shared.advance(self.capacity).filter(|&slot| store.is_live(slot)) {
                store.remove(slot);
                if let Some(&(_, later)) = self.shared.held.get(AHEAD) {
                    store.prefetch(later);
                }
            }
            return;
        }
        if self.per_table.is_empty() && !tables.is_empty() {
            self.split_queues();
        }
        for table in tables.iter() {
            let queue = &mut self.per_table[usize::from(table)];
            let oldest = queue.advance(self.capacity);
            if let Some(slot) =
                oldest.or_else(|| self.shared.slot_of(queue.arrivals.wrapping_sub(self.capacity)))
            {
                store.evict(slot, table);
            }
        }
    }

    fn admit(&mut self, slot: Slot, _: &Arrival, held: &TableSet) {
        if self.per_table.is_empty() {
            self.shared.hold(slot, 1);
        } else {
            held.iter().for_each(|table| self.per_table[usize::from(table)].hold(slot, 1));
        }
    }

    /// Marks each copy with its place in its table.
    fn marks(&self, store: &Store) -> RetentionStates {
        let tables = usize::from(self.tables);
        let mut places = vec![0; store.slots() * tables];
        for table in 0..self.tables {
            let per_table = self.per_table.get(usize::from(table)).into_iter().flat_map(|queue| &queue.held);
            for &(number, slot) in
                per_table.chain(&self.shared.held).filter(|held| store.has_copy(held.1, table))
            {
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
        let is_newest = self.shared.held.back().is_none_or(|&(last, _)| place < self.shared.place_of(last));
        if self.per_table.is_empty() && is_newest && places().all(|(_, other)| other == place) {
            return self.shared.hold(slot, place);
        }
        self.split_queues();
        places().for_each(|(table, place)| self.per_table[usize::from(table)].hold(slot, place));
    }

    fn sweep(&mut self, store: &Store) {
        self.shared.held.retain(|&(_, slot)| store.is_live(slot));
        for (table, queue) in (0..).zip(&mut self.per_table) {
            queue.held.retain(|&(_, slot)| store.has_copy(slot, table));
        }
    }

    fn bytes(&self) -> usize {
        let queues = self.per_table.iter().chain([&self.shared]);
        queues.map(|queue| queue.held.capacity() * size_of::<(u32, Slot)>()).sum()
    }
}
