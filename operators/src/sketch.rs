//! Deals batches out to the workers, which encode and sketch them in parallel.

use std::sync::Arc;

use streamlsh_core::batch::Batch;
use streamlsh_core::parcel::Parcel;
use streamlsh_core::router::{Model, Router};
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;

use crate::Stream;

/// Splits each batch into one parcel for every worker, paired with that worker's index.
pub fn sketch<'scope>(batches: Stream<'scope, Batch>, model: Arc<Model>) -> Stream<'scope, (u64, Parcel)> {
    let mut router = Router::new(model, batches.scope().peers());
    let mut dealt = 0;
    let in_turn = Exchange::new(move |_: &Batch| {
        dealt += 1;
        dealt
    });
    batches.unary::<CapacityContainerBuilder<Vec<_>>, _, _, _>(in_turn, "Sketch", |_, _| {
        move |input, output| {
            input.for_each(|epoch, batches| {
                for batch in batches.drain(..) {
                    output.session(&epoch).give_iterator((0..).zip(router.route(&batch)));
                }
            });
        }
    })
}
