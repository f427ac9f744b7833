//! The stateful operators of a search, which apply each shard's part of each batch in stream order.
//!
//! A shard belongs to one worker, or to all the workers of a process. Its batches go to the worker that owns
//! its store, and its results leave from there. In between, each of its workers does a share of every round.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};

use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::shard_batch::ShardBatch;
use streamlsh_core::shard::{Shard, ShardResults, SharedShard, StandingUpdate, Stopwatch, Wake};
use streamlsh_core::sketch::model::Model;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::{OkErr, Operator};
use timely::scheduling::SyncActivator;

use crate::{Epoch, Stream};

/// A shard, with the means to wake the operators of the workers that share it.
pub struct ShardHandle {
    /// The shard.
    pub shard: SharedShard,
    store_owner: OnceLock<SyncActivator>,
    threads: Vec<OnceLock<SyncActivator>>,
}

impl ShardHandle {
    /// An empty shard of `model`.
    pub fn new(model: &Arc<Model>, stopwatch: Stopwatch) -> Arc<Self> {
        Arc::new(Self {
            shard: Shard::new(Arc::clone(model), stopwatch).into(),
            store_owner: OnceLock::new(),
            threads: (0..model.shard_threads()).map(|_| OnceLock::new()).collect(),
        })
    }

    /// An operator that has no activator yet is still to be built, and will then run without being woken.
    fn wake(&self, wake: Wake) {
        let activator = match wake {
            Wake::StoreOwner => &self.store_owner,
            Wake::Thread(thread) => &self.threads[thread],
        };
        // A worker that has gone has failed the job already.
        let _ = activator.get().map(SyncActivator::activate);
    }
}

/// A shard's matches for one query, or a change to its matches for a standing query.
type ShardOutput = Result<RankedList, (Epoch, StandingUpdate)>;

/// Sends each shard batch to the worker that it is paired with, and applies it to that worker's shard, which
/// is in `handle`. Yields each shard's matches for each query, and the changes to its matches for standing
/// queries.
pub fn shard<'scope>(
    shard_batches: Stream<'scope, (u64, ShardBatch)>,
    handle: &Arc<ShardHandle>,
    after_batch: impl Fn(&Shard) + 'static,
) -> (Stream<'scope, RankedList>, Stream<'scope, (Epoch, StandingUpdate)>) {
    let outputs = own_store(shard_batches, Arc::clone(handle), after_batch);
    share_rounds(outputs, Arc::clone(handle)).ok_err(|output| output)
}

/// The operator of the store's owner. It gives the shard each batch once all earlier ones have come, and holds
/// that epoch back until the batch is finished.
fn own_store<'scope>(
    shard_batches: Stream<'scope, (u64, ShardBatch)>,
    handle: Arc<ShardHandle>,
    after_batch: impl Fn(&Shard) + 'static,
) -> Stream<'scope, ShardOutput> {
    let (scope, to_owner) = (shard_batches.scope(), Exchange::new(|&(worker, _): &(u64, _)| worker));
    shard_batches.unary_frontier::<CapacityContainerBuilder<Vec<_>>, _, _, _>(to_owner, "Shard", |_, info| {
        if (scope.index() + 1).is_multiple_of(handle.threads.len()) {
            handle.store_owner.get_or_init(|| scope.worker().sync_activator_for(info.address.to_vec()));
        }
        let (mut arrived, mut ready, mut capabilities) = (BTreeMap::new(), Vec::new(), VecDeque::new());
        move |(input, frontier), output| {
            input.for_each(|stamp, batches| {
                // An epoch has one batch for each shard.
                if let Some((capability, (_, batch))) = stamp.retain_least(output.output_index()).zip(batches.pop()) {
                    arrived.insert(*capability.time(), (capability, batch));
                }
            });
            while let Some(next) = arrived.first_entry().filter(|next| !frontier.less_than(next.key())) {
                let (capability, batch) = next.remove();
                capabilities.push_back(capability);
                ready.push(batch);
            }
            if capabilities.is_empty() {
                return;
            }
            let finished = handle.shard.advance(&mut ready, |wake| handle.wake(wake));
            if !finished.is_empty() {
                after_batch(&handle.shard.read());
            }
            for (ShardResults { lists, updates }, capability) in finished.into_iter().zip(std::iter::from_fn(|| capabilities.pop_front())) {
                let updates = updates.into_iter().map(|update| Err((*capability.time(), update)));
                let mut outputs: Vec<_> = lists.into_iter().map(Ok).chain(updates).collect();
                if !outputs.is_empty() {
                    output.session(&capability).give_container(&mut outputs);
                }
            }
        }
    })
}

/// The operator in which a worker does its share of each round. It only passes `outputs` on: to be downstream
/// of the store's owner is what keeps it alive until the last round has ended.
fn share_rounds<'scope>(
    outputs: Stream<'scope, ShardOutput>,
    handle: Arc<ShardHandle>,
) -> Stream<'scope, ShardOutput> {
    let scope = outputs.scope();
    let thread = scope.index() % handle.threads.len();
    outputs.unary::<CapacityContainerBuilder<Vec<_>>, _, _, _>(Pipeline, "ShareRounds", |_, info| {
        handle.threads[thread].get_or_init(|| scope.worker().sync_activator_for(info.address.to_vec()));
        move |input, output| {
            input.for_each(|stamp, outputs| output.session(&stamp).give_container(outputs));
            handle.shard.work(thread, |wake| handle.wake(wake));
        }
    })
}
