//! Distributes batches round-robin over the workers, which encode and sketch them in parallel.

use std::sync::Arc;
use std::time::Instant;

use streamlsh_core::message::batch::Batch;
use streamlsh_core::message::shard_batch::ShardBatch;
use streamlsh_core::route::Router;
use streamlsh_core::route::hot_terms::HotTerms;
use streamlsh_core::route::probe::SelectionStats;
use streamlsh_core::sketch::model::Model;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;

use crate::Stream;
use crate::by_epoch::by_epoch;

/// The order in which workers take batches. The owner of a shared store has that to look after, so it takes
/// fewer turns, and none if it shares the store with several workers. Worker 0 then takes fewer too, since it
/// feeds in the batches and collects the results of all.
fn turns(model: &Model) -> Vec<u64> {
    const ROUNDS: usize = 3;
    let threads = model.shard_threads();
    let turns_of = |worker: usize| match (threads, model.store_owner(worker / threads) == worker) {
        (2..=3, true) => 1,
        (4.., true) => 0,
        (4.., false) if worker == 0 => 2,
        _ => ROUNDS,
    };
    let in_round = |round| (0..model.workers()).filter(move |&worker| round < turns_of(worker));
    (0..ROUNDS).flat_map(in_round).map(|worker| worker as u64).collect()
}

/// Splits each batch into one [`ShardBatch`] for every shard, paired with the worker that owns its store.
pub fn route<'scope>(
    batches: Stream<'scope, Batch>,
    model: Arc<Model>,
    selection: SelectionStats,
) -> Stream<'scope, (u64, ShardBatch)> {
    let batches = match HotTerms::new(&model) {
        Some(mut hot_terms) => {
            let split = move |_, mut batches: Vec<Batch>| {
                batches.iter_mut().for_each(|batch| hot_terms.split(batch));
                batches
            };
            by_epoch(batches, "SplitHotTerms", |_| 0, split)
        }
        None => batches,
    };
    // Routing that learns from the stream must see every batch in order, so they all go to worker 0.
    let turns = if selection.learns() { vec![0] } else { turns(&model) };
    let mut turns = turns.into_iter().cycle();
    let mut router = Router::new(Arc::clone(&model), selection);
    let round_robin = Exchange::new(move |_: &Batch| turns.next().unwrap_or(0));
    batches.unary::<CapacityContainerBuilder<Vec<_>>, _, _, _>(round_robin, "Route", |_, _| {
        move |input, output| {
            input.for_each(|epoch, batches| {
                for batch in batches.drain(..) {
                    let started = Instant::now();
                    let owners = (0..).map(|shard| model.store_owner(shard) as u64);
                    let mut shard_batches: Vec<_> = owners.zip(router.route(&batch)).collect();
                    shard_batches[0].1.routing = started.elapsed();
                    output.session(&epoch).give_container(&mut shard_batches);
                }
            });
        }
    })
}
