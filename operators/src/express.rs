//! The way to the shards for a query that cannot wait: no frontier stands on it.
//!
//! One stalled worker freezes every frontier, but messages between the others still flow.

use std::cell::RefCell;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use streamlsh_core::gathering::Reply;
use streamlsh_core::parcel::Parcel;
use streamlsh_core::shard::Shard;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::Scope;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::core::unordered_input::{UnorderedHandle, UnorderedInput};
use timely::dataflow::operators::{ActivateCapability, Operator};

use crate::Epoch;

/// A request to one worker, or its reply.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Letter<T> {
    /// Pairs a reply with its request.
    pub number: u64,
    /// The worker that is asked.
    pub worker: usize,
    /// What it is asked, or what it says.
    pub body: T,
}

/// Takes requests until it is dropped.
pub struct Express {
    input: UnorderedHandle<Epoch, CapacityContainerBuilder<Vec<Letter<Parcel>>>>,
    /// Requests travel an epoch behind this. Workers then owe each other no progress reports for
    /// them, which would pile up for a peer that is stalled.
    shield: ActivateCapability<Epoch>,
}

impl Express {
    /// Sends a request to its worker.
    pub fn send(&mut self, request: Letter<Parcel>) {
        self.input.activate().session(&self.shield.delayed(&1)).give(request);
    }
}

/// Each `shard` answers its requests as they come, and worker 0 hands each reply to `deliver`.
pub fn express(
    scope: Scope<'_, Epoch>,
    shard: Rc<RefCell<Shard>>,
    mut deliver: impl FnMut(Letter<Reply>) + 'static,
) -> Express {
    let ((input, shield), requests) = scope.new_unordered_input();
    let to_its_worker = Exchange::new(|request: &Letter<Parcel>| request.worker as u64);
    let replies =
        requests.unary::<CapacityContainerBuilder<Vec<_>>, _, _, _>(to_its_worker, "Glance", |_, _| {
            move |input, output| {
                input.for_each(|stamp, requests| {
                    let reply = |Letter { number, worker, body }| Letter {
                        number,
                        worker,
                        body: shard.borrow_mut().glance(body),
                    };
                    output.session(&stamp).give_iterator(requests.drain(..).map(reply));
                });
            }
        });
    replies.sink(Exchange::new(|_: &Letter<Reply>| 0), "Deliver", move |(input, _)| {
        input.for_each(|_, replies| replies.drain(..).for_each(&mut deliver));
    });
    Express { input, shield }
}
