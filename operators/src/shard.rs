//! The stateful operators of a search, which apply each shard's part of each batch in stream order.
//!
//! A shard belongs to one worker, or to all the workers of a process. Its batches go to the worker that owns
//! its store, and its results leave from there. In between, each of its workers does a share of every round.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::shard_batch::ShardBatch;
use streamlsh_core::shard::{
    Review, Shard, ShardInbox, ShardOutbox, ShardResults, ShardSample, SharedShard, StandingUpdate,
    Stopwatch, Wakeup,
};
use streamlsh_core::sketch::model::Model;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::generic::OutputBuilder;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::operators::{ConnectLoop, Feedback, OkErr, Operator};
use timely::progress::Antichain;
use timely::progress::operate::FrontierInterest;
use timely::scheduling::SyncActivator;

use crate::Stream;

/// Runs some work, on another thread if it can.
pub type Spawn = Box<dyn Fn(Box<dyn FnOnce() + Send>) + Send + Sync>;

/// A shard, with the means to wake the operators of the workers that share it.
pub struct ShardHandle {
    /// The shard.
    pub shard: SharedShard,
    model: Arc<Model>,
    store_owner: OnceLock<SyncActivator>,
    threads: Vec<OnceLock<SyncActivator>>,
    spawn: Spawn,
    /// The panic of a review. The store's owner would wait for that review for ever, so it panics in turn.
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

impl ShardHandle {
    /// An empty shard of `model`, which gives the reviews of any codebook to `spawn`.
    pub fn new(model: &Arc<Model>, stopwatch: Stopwatch, spawn: Spawn) -> Arc<Self> {
        Arc::new(Self {
            shard: Shard::new(Arc::clone(model), stopwatch).into(),
            model: Arc::clone(model),
            spawn,
            panic: Mutex::default(),
            store_owner: OnceLock::new(),
            threads: (0..model.shard_threads()).map(|_| OnceLock::new()).collect(),
        })
    }

    fn start_review(self: &Arc<Self>, review: Review) {
        let handle = Arc::clone(self);
        (self.spawn)(Box::new(move || {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| review.run())) {
                *handle.panic.lock() = Some(panic);
            }
            handle.wake(Wakeup::StoreOwner);
        }));
    }

    /// An operator that has no activator yet is still to be built, and will then run without being woken.
    fn wake(&self, wake: Wakeup) {
        let activator = match wake {
            Wakeup::StoreOwner => &self.store_owner,
            Wakeup::Thread(thread) => &self.threads[thread],
        };
        // A worker that has gone has failed the job already.
        let _ = activator.get().map(SyncActivator::activate);
    }
}

/// A shard's matches for the queries of a batch, or the changes to its matches for standing queries.
type ShardOutput = Result<Vec<RankedList>, Vec<StandingUpdate>>;

/// Sends each shard batch to the worker that it is paired with, and applies it to that worker's shard, which
/// is in `handle`. Yields each shard's matches for each query, and the changes to its matches for standing
/// queries.
pub fn shard<'scope>(
    shard_batches: Stream<'scope, (u64, ShardBatch)>,
    handle: &Arc<ShardHandle>,
    after_batch: impl Fn(&Shard) + 'static,
) -> (Stream<'scope, RankedList>, Stream<'scope, StandingUpdate>) {
    let outputs = own_store(shard_batches, Arc::clone(handle), after_batch);
    let (lists, updates) = share_rounds(outputs, Arc::clone(handle)).ok_err(|output| output);
    (unpack(lists), unpack(updates))
}

/// Passes on the records of each vector, without copying them.
fn unpack<D: 'static>(vectors: Stream<'_, Vec<D>>) -> Stream<'_, D> {
    vectors.unary::<CapacityContainerBuilder<Vec<D>>, _, _, _>(Pipeline, "Unpack", |_, _| {
        move |input, output| {
            input.for_each(|stamp, vectors| {
                vectors.drain(..).for_each(|mut records| output.session(&stamp).give_container(&mut records));
            });
        }
    })
}

/// The operator of the store's owner. It gives the shard each batch once all earlier ones have come, and
/// holds that epoch back until the batch is finished. It also exchanges samples with the other shards.
fn own_store<'scope>(
    shard_batches: Stream<'scope, (u64, ShardBatch)>,
    handle: Arc<ShardHandle>,
    after_batch: impl Fn(&Shard) + 'static,
) -> Stream<'scope, ShardOutput> {
    let scope = shard_batches.scope();
    let (sample_loop, samples) = scope.feedback::<Vec<(u64, ShardSample)>>(1);
    let mut builder = OperatorBuilder::new("Shard".into(), scope);
    let mut batch_input = builder.new_input(shard_batches, Exchange::new(|&(worker, _): &(u64, _)| worker));
    // A shard knows how many samples it awaits, so they need hold no frontier back.
    let mut sample_input = builder.new_input(samples, Exchange::new(|&(worker, _): &(u64, _)| worker));
    builder.set_notify_for(1, FrontierInterest::Never);
    let from_batches = || [(0, Antichain::from_elem(0))];
    let (results, result_stream) = builder.new_output_connection::<Vec<ShardOutput>, _>(from_batches());
    let (sent_samples, sample_stream) =
        builder.new_output_connection::<Vec<(u64, ShardSample)>, _>(from_batches());
    let (mut results, mut sent_samples) = (OutputBuilder::from(results), OutputBuilder::from(sent_samples));
    sample_stream.connect_loop(sample_loop);

    let owners = (0..handle.model.shards()).map(|shard| handle.model.store_owner(shard));
    let other_owners: Vec<_> = owners.filter(|&owner| owner != scope.index()).collect();
    if other_owners.len() < handle.model.shards() {
        let address = builder.operator_info().address.to_vec();
        handle.store_owner.get_or_init(|| scope.worker().sync_activator_for(address));
    }
    let (mut arrived, mut inbox, mut capabilities) =
        (BTreeMap::new(), ShardInbox::default(), VecDeque::new());
    builder.build(move |_| {
        move |frontiers| {
            sample_input
                .for_each(|_, samples| inbox.samples.extend(samples.drain(..).map(|(_, sample)| sample)));
            batch_input.for_each(|stamp, batches| {
                if let (Some(for_results), Some(for_samples)) = (stamp.retain_least(0), stamp.retain_least(1))
                {
                    let epoch = arrived.entry(*for_results.time());
                    let (_, parts): &mut (_, Vec<ShardBatch>) =
                        epoch.or_insert(((for_results, for_samples), Vec::new()));
                    parts.extend(batches.drain(..).map(|(_, part)| part));
                }
            });
            // Every parcel has a part for every shard. Counting them saves the wait for the epoch's frontier.
            while let Some(next) = arrived.first_entry()
                && !frontiers[0].less_than(next.key())
                && let (_, parts) = next.get()
                && parts.first().is_some_and(|part| part.label.count as usize == parts.len())
            {
                let (capability, parts) = next.remove();
                capabilities.push_back(capability);
                inbox.batches.push(ShardBatch::join(parts));
            }
            let Some((_, for_samples)) = capabilities.front() else { return };
            if let Some(panic) = handle.panic.lock().take() {
                resume_unwind(panic);
            }

            let ShardOutbox { finished, sample, review } =
                handle.shard.advance(&mut inbox, |wake| handle.wake(wake));
            if let Some(sample) = sample {
                let copies = other_owners.iter().map(|&owner| (owner as u64, sample.clone()));
                sent_samples.activate().session(for_samples).give_iterator(copies);
            }
            review.into_iter().for_each(|review| handle.start_review(review));
            if !finished.is_empty() {
                after_batch(&handle.shard.read());
            }
            for ((capability, _), ShardResults { lists, updates }) in
                capabilities.drain(..finished.len()).zip(finished)
            {
                let outputs =
                    [(!lists.is_empty()).then_some(Ok(lists)), (!updates.is_empty()).then_some(Err(updates))];
                let mut outputs: Vec<_> = outputs.into_iter().flatten().collect();
                if !outputs.is_empty() {
                    results.activate().session(&capability).give_container(&mut outputs);
                }
            }
        }
    });
    result_stream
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
