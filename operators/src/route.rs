//! Encodes and sketches each parcel on the worker that has it, and splits it among the shards.

use std::sync::Arc;
use std::time::Instant;

use streamlsh_core::message::batch::Batch;
use streamlsh_core::message::group_step::GroupSteps;
use streamlsh_core::message::shard_batch::ShardBatch;
use streamlsh_core::route::Router;
use streamlsh_core::route::hot_terms::{HotTerms, PrefixSampler};
use streamlsh_core::route::probe::SelectionStats;
use streamlsh_core::sketch::model::Model;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{OkErr, Operator};

use crate::Stream;
use crate::by_epoch::{by_epoch, with_replies};

/// Splits each parcel into one [`ShardBatch`] for every shard, paired with the worker that owns its store. The
/// second stream has the steps of the grouper, if the plan has one.
///
/// If the `selection` learns from the stream, each batch must be one parcel.
pub fn route<'scope>(
    mut parcels: Stream<'scope, Batch>,
    model: Arc<Model>,
    selection: SelectionStats,
) -> (Stream<'scope, (u64, ShardBatch)>, Stream<'scope, GroupSteps>) {
    if let Some(sampler) = PrefixSampler::new(&model) {
        parcels = split_hot_terms(parcels, sampler, HotTerms::new(&model));
    }
    if selection.learns() {
        parcels = by_epoch(parcels, "Learn", |_| 0, |_, batches| batches);
    }
    let mut router = Router::new(Arc::clone(&model), selection);
    let routed = parcels.unary::<CapacityContainerBuilder<Vec<_>>, _, _, _>(Pipeline, "Route", |_, _| {
        move |input, output| {
            input.for_each(|epoch, parcels| {
                for parcel in parcels.drain(..) {
                    let started = Instant::now();
                    let owners = (0..).map(|shard| model.store_owner(shard) as u64);
                    let mut shard_batches: Vec<_> = owners.zip(router.route(&parcel)).collect();
                    shard_batches[0].1.routing = started.elapsed();
                    let steps = router.take_group_steps().map(Err);
                    output.session(&epoch).give_iterator(shard_batches.into_iter().map(Ok).chain(steps));
                }
            });
        }
    });
    routed.ok_err(|output| output)
}

/// Gives all the parcels of a batch the same splits, which worker 0 decides from their samples.
fn split_hot_terms(
    parcels: Stream<'_, Batch>,
    mut sampler: PrefixSampler,
    mut hot_terms: HotTerms,
) -> Stream<'_, Batch> {
    let own = parcels.scope().index() as u64;
    let (samples, parcels) = parcels
        .flat_map(move |parcel| [Ok((own, sampler.sample(&parcel))), Err(parcel)])
        .ok_err::<Vec<_>, _, Vec<_>, _, _>(|part| part);
    let decide = move |_, samples: Vec<_>| {
        let (workers, samples): (Vec<u64>, Vec<_>) = samples.into_iter().unzip();
        let splits = hot_terms.split(samples);
        workers.into_iter().map(|worker| (worker, Arc::clone(&splits))).collect()
    };
    let splits = by_epoch(samples, "SplitHotTerms", |_| 0, decide);
    with_replies(
        parcels,
        splits,
        "FollowSplits",
        |&(worker, _)| worker,
        |mut parcels, splits| {
            for (parcel, (_, splits)) in parcels.iter_mut().zip(splits) {
                parcel.term_splits = Some(splits);
            }
            parcels
        },
    )
}
