//! Threshold: each table keeps its newest T arrivals.
//!
//! A table is spread over the shards, so each shard counts every arrival, held or not. A copy that
//! is deleted early leaves its place empty: only its own shard knows that it was there.

use std::collections::VecDeque;

use super::Policy;
use crate::admission::Arrival;
use crate::memento::{Marker, mark, read_mark};
use crate::shard::store::{Slot, Store};
use crate::table_set::TableSet;

#[derive(Clone, Default)]
struct Queue {
    /// Arrivals on all shards. It wraps; no held copy is 2^32 arrivals behind.
    arrivals: u32,
    /// This shard's copies with their numbers, oldest first.
    held: VecDeque<(u32, Slot)>,
}

pub(super) struct Threshold {
    capacity: u32,
    tables: Vec<Queue>,
}

impl Threshold {
    pub(super) fn new(capacity: u32, tables: u16) -> Self {
        Self { capacity, tables: vec![Queue::default(); tables.into()] }
    }
}

impl Policy for Threshold {
    fn count(&mut self, tables: &TableSet, store: &mut Store) {
        for table in tables.iter() {
            let queue = &mut self.tables[usize::from(table)];
            queue.arrivals = queue.arrivals.wrapping_add(1);
            if let Some(&(number, slot)) = queue.held.front()
                && queue.arrivals.wrapping_sub(number) >= self.capacity
            {
                queue.held.pop_front();
                store.evict(slot, table);
            }
        }
    }

    fn admit(&mut self, slot: Slot, _: &Arrival, held: &TableSet) {
        for table in held.iter() {
            let queue = &mut self.tables[usize::from(table)];
            queue.held.push_back((queue.arrivals, slot));
        }
    }

    /// Each copy's place in its table, from 1 for the newest arrival.
    fn marks(&self, store: &Store) -> Marker {
        let tables = self.tables.len();
        let mut places = vec![0; store.slots() * tables];
        for (table, queue) in self.tables.iter().enumerate() {
            for &(number, slot) in &queue.held {
                places[slot as usize * tables + table] = queue.arrivals.wrapping_sub(number) + 1;
            }
        }
        Box::new(move |slot| {
            let places = (0..).zip(&places[slot as usize * tables..][..tables]);
            places.filter(|&(_, &place)| place > 0).map(|(table, &place)| mark(table, place)).collect()
        })
    }

    fn readmit(&mut self, slot: Slot, _: &str, marks: &[i64], held: &TableSet) {
        for (table, place) in marks.iter().copied().map(read_mark).filter(|&(table, _)| held.contains(table))
        {
            let queue = &mut self.tables[usize::from(table)];
            queue.held.push_back((queue.arrivals.wrapping_sub(place).wrapping_add(1), slot));
        }
    }

    fn sweep(&mut self, store: &Store) {
        for (table, queue) in (0..).zip(&mut self.tables) {
            queue.held.retain(|&(_, slot)| store.has_copy(slot, table));
        }
    }

    fn bytes(&self) -> usize {
        self.tables.iter().map(|queue| queue.held.capacity() * size_of::<(u32, Slot)>()).sum()
    }
}
