//! A time window: an item and all its copies stay while its age is at most D.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Policy;
use crate::base::clock::Clock;
use crate::base::table_set::TableSet;
use crate::base::time::{Span, Time};
use crate::index::store::saved::RetentionStates;
use crate::index::store::{Slot, Store};
use crate::sketch::admission::Arrival;

/// The policy behind `window:D`.
pub(super) struct Window {
    length: Span,
    /// The items by time. It is a heap rather than a queue, since late items arrive out of order.
    oldest_first: BinaryHeap<Reverse<(Time, Slot)>>,
    /// The items that arrived before the stream had a time. They all age from the stream's first time.
    untimed: Vec<Slot>,
    /// For each slot, when its window began. That is after the item's own time if an interest has renewed it.
    starts: Vec<Time>,
}

impl Window {
    pub(super) fn new(length: Span) -> Self {
        Self { length, oldest_first: BinaryHeap::new(), untimed: Vec::new(), starts: Vec::new() }
    }

    /// Starts the window of the item in `slot` at `time`.
    fn start(&mut self, slot: Slot, time: Time) {
        if self.starts.len() <= slot as usize {
            self.starts.resize(slot as usize + 1, Time::START);
        }
        self.starts[slot as usize] = time;
        match time.real() {
            Some(time) => self.oldest_first.push(Reverse((time, slot))),
            None => self.untimed.push(slot),
        }
    }
}

impl Policy for Window {
    fn admit(&mut self, slot: Slot, arrival: &Arrival, _: &TableSet) {
        self.start(slot, arrival.time);
    }

    fn marks(&self, _: &Store) -> RetentionStates {
        let starts = self.starts.clone();
        Box::new(move |slot| [starts[slot as usize].nanos()].into())
    }

    fn readmit(&mut self, slot: Slot, _: &str, marks: &[i64], _: &TableSet) {
        self.start(slot, marks.first().copied().map_or(Time::START, Time::from_nanos));
    }

    fn expire(&mut self, clock: Clock, store: &mut Store) {
        let is_too_old = |time| clock.now().since(clock.birth(time)) > self.length;
        while let Some(&Reverse((time, slot))) = self.oldest_first.peek()
            && is_too_old(time)
        {
            self.oldest_first.pop();
            store.remove(slot);
        }
        if is_too_old(Time::START) {
            self.untimed.drain(..).for_each(|slot| store.remove(slot));
        }
    }

    fn is_too_old(&self, slot: Slot, clock: Clock) -> bool {
        clock.now().since(clock.birth(self.starts[slot as usize])) > self.length
    }

    fn next_expiry(&self, clock: Clock) -> Option<Time> {
        let timed = self.oldest_first.peek().map(|&Reverse((time, _))| time);
        let untimed = self.untimed.first().and_then(|_| clock.birth(Time::START).real());
        Some(timed.into_iter().chain(untimed).min()?.first_beyond(self.length))
    }

    fn sweep(&mut self, store: &Store) {
        self.oldest_first.retain(|&Reverse((_, slot))| store.is_live(slot));
        self.untimed.retain(|&slot| store.is_live(slot));
    }

    fn bytes(&self) -> usize {
        size_of_val(self.oldest_first.as_slice())
            + size_of_val(&self.untimed[..])
            + size_of_val(&self.starts[..])
    }
}
