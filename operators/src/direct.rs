//! The direct channel: requests to workers, and their replies, that wait for no frontier.
//!
//! Queries with a deadline use it. One stalled worker freezes every frontier, but messages between the other
//! workers still flow.

use serde::{Deserialize, Serialize};
use timely::ExchangeData;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::Scope;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::core::unordered_input::{UnorderedHandle, UnorderedInput};
use timely::dataflow::operators::{ActivateCapability, Operator};

use crate::Epoch;

/// A request to one worker, or its reply.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WorkerMessage<T> {
    /// Pairs a reply with its request.
    pub number: u64,
    /// The worker that is asked.
    pub worker: usize,
    /// The request or the reply itself.
    pub body: T,
}

/// The sending end of the direct channel. The channel stays open until this is dropped.
pub struct DirectChannel<Q: Clone + 'static> {
    input: UnorderedHandle<Epoch, CapacityContainerBuilder<Vec<WorkerMessage<Q>>>>,
    /// A capability for epoch 0, held while requests travel at epoch 1. It keeps the frontier still, so
    /// workers send each other no progress updates for requests. Such updates would pile up for a stalled
    /// peer.
    capability: ActivateCapability<Epoch>,
}

impl<Q: Clone> DirectChannel<Q> {
    /// Sends a request to its worker.
    pub fn send(&mut self, request: WorkerMessage<Q>) {
        self.input.activate().session(&self.capability.delayed(&1)).give(request);
    }
}

/// Builds the direct channel. Each worker answers its requests with `serve` as they come, and worker 0 passes
/// each reply to `deliver`.
pub fn direct_channel<Q: ExchangeData + Clone, A: ExchangeData>(
    scope: Scope<'_, Epoch>,
    mut serve: impl FnMut(Q) -> A + 'static,
    mut deliver: impl FnMut(WorkerMessage<A>) + 'static,
) -> DirectChannel<Q> {
    let ((input, capability), requests) = scope.new_unordered_input();
    let to_its_worker = Exchange::new(|request: &WorkerMessage<Q>| request.worker as u64);
    let replies =
        requests.unary::<CapacityContainerBuilder<Vec<_>>, _, _, _>(to_its_worker, "Serve", |_, _| {
            move |input, output| {
                input.for_each(|stamp, requests| {
                    let reply = |WorkerMessage { number, worker, body }| WorkerMessage {
                        number,
                        worker,
                        body: serve(body),
                    };
                    output.session(&stamp).give_iterator(requests.drain(..).map(reply));
                });
            }
        });
    replies.sink(Exchange::new(|_: &WorkerMessage<A>| 0), "Deliver", move |(input, _)| {
        input.for_each(|_, replies| replies.drain(..).for_each(&mut deliver));
    });
    DirectChannel { input, capability }
}
