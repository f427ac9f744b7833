//! The pattern that the stateful operators share: wait until an epoch is complete, then process it.

use std::collections::BTreeMap;

use timely::ExchangeData;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::{Capability, Operator};

use crate::{Epoch, Stream};

/// Sends each record to worker `route(record)`, and calls `process` there once for each epoch that
/// brought records, in the order of the epochs.
pub fn by_epoch<'scope, D: ExchangeData, R: 'static>(
    stream: Stream<'scope, D>,
    name: &str,
    route: impl FnMut(&D) -> u64 + 'static,
    mut process: impl FnMut(Epoch, Vec<D>) -> Vec<R> + 'static,
) -> Stream<'scope, R> {
    stream.unary_frontier::<CapacityContainerBuilder<Vec<R>>, _, _, _>(Exchange::new(route), name, |_, _| {
        let mut waiting: BTreeMap<Epoch, (Capability<Epoch>, Vec<D>)> = BTreeMap::new();
        move |(input, frontier), output| {
            input.for_each(|stamp, records| {
                if let Some(capability) = stamp.retain_least(output.output_index()) {
                    waiting.entry(*capability.time()).or_insert((capability, Vec::new())).1.append(records);
                }
            });
            while let Some(complete) = waiting.first_entry()
                && !frontier.less_equal(complete.key())
            {
                let (capability, records) = complete.remove();
                let mut results = process(*capability.time(), records);
                if !results.is_empty() {
                    output.session(&capability).give_container(&mut results);
                }
            }
        }
    })
}

/// Keeps each record of `waiting` on its worker, and sends each of `replies` to worker `route(reply)`. Calls
/// `process` there once for each epoch that brought either, in the order of the epochs.
pub fn with_replies<'scope, W: 'static, D: ExchangeData, R: 'static>(
    waiting: Stream<'scope, W>,
    replies: Stream<'scope, D>,
    name: &str,
    route: impl FnMut(&D) -> u64 + 'static,
    mut process: impl FnMut(Vec<W>, Vec<D>) -> Vec<R> + 'static,
) -> Stream<'scope, R> {
    waiting.binary_frontier::<_, CapacityContainerBuilder<Vec<R>>, _, _, _, _>(
        replies,
        Pipeline,
        Exchange::new(route),
        name,
        |_, _| {
            let mut epochs = BTreeMap::<Epoch, (Capability<Epoch>, Vec<W>, Vec<D>)>::new();
            move |(waiting, waiting_frontier), (replies, reply_frontier), output| {
                let port = output.output_index();
                waiting.for_each(|stamp, records| {
                    if let Some(capability) = stamp.retain_least(port) {
                        let epoch = epochs.entry(*capability.time());
                        epoch.or_insert((capability, Vec::new(), Vec::new())).1.append(records);
                    }
                });
                replies.for_each(|stamp, records| {
                    if let Some(capability) = stamp.retain_least(port) {
                        let epoch = epochs.entry(*capability.time());
                        epoch.or_insert((capability, Vec::new(), Vec::new())).2.append(records);
                    }
                });
                while let Some(complete) = epochs.first_entry()
                    && !waiting_frontier.less_equal(complete.key())
                    && !reply_frontier.less_equal(complete.key())
                {
                    let (capability, waiting, replies) = complete.remove();
                    let mut results = process(waiting, replies);
                    if !results.is_empty() {
                        output.session(&capability).give_container(&mut results);
                    }
                }
            }
        },
    )
}

/// Delays each record to the epoch that it is paired with. It is needed because differential sends the
/// updates of several epochs together, under the earliest of them.
pub(crate) fn at_own_epoch<D: 'static>(stream: Stream<'_, (Epoch, D)>) -> Stream<'_, D> {
    stream.unary::<CapacityContainerBuilder<Vec<D>>, _, _, _>(Pipeline, "AtOwnEpoch", |_, _| {
        move |input, output| {
            input.for_each(|stamp, records| {
                let mut by_epoch = BTreeMap::<_, Vec<D>>::new();
                for (epoch, record) in records.drain(..) {
                    by_epoch.entry(epoch).or_default().push(record);
                }
                for (epoch, mut records) in by_epoch {
                    output
                        .session(&stamp.delayed(&epoch, output.output_index()))
                        .give_container(&mut records);
                }
            });
        }
    })
}
