//! The parcels of `follow`: the events that the sequencer has had whole, and the orders for those that are held.

use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::bodies::BodyStore;
use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::record::head::BodySlot;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::follow::{KeyEvent, worker_of};
use streamlsh_core::record::Action;
use streamlsh_operators::WorkerEvents;

/// The order to take one held record's tokens into the stream.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TokenOrder {
    pub(super) slot: BodySlot,
    /// The index of the first token in its batch, and the clock before that token is counted.
    pub(super) index: u32,
    pub(super) clock: Clock,
}

/// Some of a batch, for one worker.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum EventParcel {
    /// The events of that worker's keys.
    Whole(WorkerEvents),
    /// The records that the process of this `worker` holds. `end` is the clock after the batch.
    Held { worker: usize, orders: Vec<TokenOrder>, end: Clock },
}

impl EventParcel {
    pub(super) fn worker(&self) -> usize {
        match *self {
            Self::Whole(WorkerEvents { worker, .. }) | Self::Held { worker, .. } => worker,
        }
    }

    /// Takes any bodies out of `store`, and divides the events among all `workers` by key.
    pub(super) fn complete(self, store: &BodyStore, workers: usize) -> Vec<WorkerEvents> {
        let (orders, end) = match self {
            Self::Whole(events) => return vec![events],
            Self::Held { orders, end, .. } => (orders, end),
        };
        let mut by_worker: Vec<_> =
            (0..workers).map(|worker| WorkerEvents { worker, end, ..WorkerEvents::default() }).collect();
        store.take(
            orders.iter().map(|order| (order.slot, order)),
            |entry, &TokenOrder { index, mut clock, .. }| {
                let Entry { id: Some(key), action: Ok(Action::Tokens(tokens)), .. } = entry else {
                    unreachable!("only accepted events are held")
                };
                let events = &mut by_worker[worker_of(&key, workers)].events;
                for (index, token) in (index..).zip(tokens) {
                    clock.count_item();
                    events.push(KeyEvent { index, clock, key: key.clone(), token: Some(token) });
                }
            },
        );
        by_worker.retain(|part| !part.events.is_empty());
        by_worker
    }
}
