//! The search dataflow, as each worker builds it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::bodies::{BodyStore, ContentRule};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::stats::{HalfLife, Stats};
use streamlsh_core::group::{GroupSummary, Grouper};
use streamlsh_core::index::rank::{self, RankedList};
use streamlsh_core::item::Item;
use streamlsh_core::message::batch::Batch;
use streamlsh_core::message::group_step::GroupSteps;
use streamlsh_core::message::shard_batch::{ShardBatch, ShardReply};
use streamlsh_core::plan::Plan;
use streamlsh_core::route::probe::SelectionStats;
use streamlsh_core::shard::Revision;
use streamlsh_core::shard::Shard;
use streamlsh_core::shard::interests::InterestTracker;
use streamlsh_core::sketch::model::Model;
use streamlsh_core::text::TermWeights;
use streamlsh_operators::{
    Epoch, ShardHandle, Spawn, Stream, Turns, WorkerMessage, catalogue, direct_channel, group, merge, route,
    shard, standing, stats, with_replies,
};
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::{OkErr, Operator};

use super::answers::{AnswerForm, AnswerMaker, DueAnswers, WorkerAnswers};
use super::parcel::{ItemRule, Parcel};
use crate::deadlines::DeadlineClient;
use crate::job::governor::MemoryGovernor;
use crate::job::groups::SharedGrouper;
use crate::job::memory;
use crate::job::monitor::WorkerStatus;
use crate::output::formatted::OutputSpec;
use crate::runtime::collector::OutputCollector;
use crate::runtime::engine::{Engine, ParcelInput, ResultSource, WorkerContext};
use crate::runtime::network::Mesh;
use crate::runtime::sink_share::SinkShare;
use crate::runtime::snapshots::Snapshots;
use crate::sync::{lock, stopwatch};
use crate::{Control, Error, Job};

/// All that the workers need to build the dataflow. Process 0 decides it, and sends it to the other
/// processes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct SearchSpec {
    /// The workers build one index for each plan, over the same stream.
    pub(super) plans: Vec<Plan>,
    /// How many of the plans, from the first, each get the memory budget of a whole run. The rest have no
    /// limit.
    pub(super) budgeted: usize,
    /// Whether this is a trial. The process then holds more than one run would, so its resident memory is not
    /// watched.
    pub(super) is_trial: bool,
    pub(super) weights: Arc<TermWeights>,
    /// Whether the dataflow has a catalogue, and so can take interests.
    pub(super) tracks_interests: bool,
    pub(super) items: ItemRule,
    pub(super) output: OutputSpec,
    pub(super) form: AnswerForm,
}

/// This process's running workers, and what process 0 needs to use them.
pub(super) struct StartedWorkers {
    pub(super) engine: Engine<Parcel>,
    /// Reaches the shards of the first plan.
    pub(super) deadline_client: DeadlineClient,
    pub(super) turns: Turns,
}

/// What the workers send the writer for one batch.
#[derive(Default)]
pub(super) struct BatchResults {
    /// What the workers have made of the first plan's lists.
    pub(super) answers: Vec<WorkerAnswers>,
    /// For each further plan, the ranked lists of the queries that had a match.
    pub(super) other_plans: Vec<Vec<RankedList>>,
    /// The new answers of standing queries under the first plan, in order.
    pub(super) revisions: Vec<Revision>,
    /// The groups that have ended, in order.
    pub(super) ended_groups: Vec<GroupSummary>,
}

/// Starts this process's workers. On process 0, each batch that is submitted yields one message on `results`.
pub(super) fn start(
    job: &Job,
    spec: SearchSpec,
    mesh: Mesh,
    results: Sender<BatchResults>,
    control: &Control,
) -> Result<StartedWorkers, Error> {
    let SearchSpec { plans, budgeted, is_trial, weights, tracks_interests, items, output, form } = spec;
    let allowance = memory::allowance(job, weights.bytes() as u64);
    // A trial compares whole answers, however large.
    let answer_bytes = if is_trial { usize::MAX } else { memory::answer_bytes(job) };
    let budget = |plan| {
        Budget::with(if plan < budgeted { allowance } else { usize::MAX }, job.when_full, answer_bytes)
    };
    let budgets: Vec<_> = (0..plans.len()).map(budget).collect();
    let governor = (!is_trial).then(|| MemoryGovernor::new(job, &budgets[0], control).into());
    let model = |(plan, budget)| {
        let model = Model::new(plan, Arc::clone(&weights), job.kernels, job.layout(), budget);
        let selection = SelectionStats::new(&model);
        let model = Arc::new(model);
        let shards = (0..job.workers.get() / model.shard_threads())
            .map(|_| ShardHandle::new(&model, stopwatch, trainer(control)));
        ProcessIndex { shards: shards.collect(), model, selection }
    };
    let models: Vec<_> = plans.into_iter().zip(budgets).map(model).collect();
    let (request_sender, requests) = crossbeam_channel::unbounded();
    let (replies, reply_receiver) = crossbeam_channel::unbounded();
    let (first_model, selection) = (Arc::clone(&models[0].model), models[0].selection.clone());
    control.show(|status| status.kind = Some(first_model.plan().kind()));
    let new_maker = Box::new(move || AnswerMaker::new(output, form, answer_bytes));
    let grouper = Grouper::new(&first_model).map(|grouper| SharedGrouper(Mutex::new(grouper).into()));
    grouper.iter().filter(|_| job.process == 0).for_each(|grouper| control.set_grouper(grouper));
    let shared = SearchWorkers {
        grouper,
        indexes: models,
        governor,
        tracks_interests,
        bodies: control.bodies().clone(),
        items,
        new_maker,
        is_sink_divided: output.division.is_some(),
        is_freed_at_once: job.rejoin.is_some(),
        requests,
        replies,
    };
    let engine = Engine::start(job, mesh, results, control, move |context| shared.work(context))?;
    // A trial samples its queries from the items, and routing that learns needs all records on one worker.
    if !is_trial && !selection.learns() {
        let rule =
            ContentRule { kind: Some(first_model.plan().kind()), analysis: weights.analysis().clone() };
        control.bodies().begin_holding(rule);
    }
    let turns = Turns::new(&first_model);
    let peers_read = job.sources().iter().any(|source| source.readers(job.hosts.len()) > 1);
    let deadline_client = DeadlineClient::new(
        first_model,
        selection,
        request_sender,
        reply_receiver,
        engine.first_worker().clone(),
        peers_read,
    );
    Ok(StartedWorkers { engine, deadline_client, turns })
}

/// The end of the warning that memory is full.
fn describe_eviction(HalfLife { items, time }: HalfLife) -> String {
    let in_time = if time.is_zero() { String::new() } else { format!(", or {time:.0?}") };
    format!(
        "old items are now evicted gradually, at a half-life of {items:.0} items{in_time}, and matches with them are missed"
    )
}

/// Runs each review of a codebook on a thread of its own, so that the workers go on answering.
fn trainer(control: &Control) -> Spawn {
    let cpu_times = control.cpu_times().clone();
    Box::new(move |review| {
        let cpu_times = cpu_times.clone();
        std::thread::spawn(move || {
            let _meter = cpu_times.meter("trainer");
            review();
        });
    })
}

/// One process's state for one plan.
struct ProcessIndex {
    model: Arc<Model>,
    selection: SelectionStats,
    shards: Vec<Arc<ShardHandle>>,
}

/// One worker's state for one plan.
struct WorkerIndex {
    model: Arc<Model>,
    selection: SelectionStats,
    handle: Arc<ShardHandle>,
    /// Which of its shard's threads the worker is.
    thread: usize,
    owns_store: bool,
    /// A run without interests has no catalogue, and pays nothing for one.
    interest_tracker: Option<Arc<Mutex<InterestTracker>>>,
}

impl WorkerIndex {
    fn new(
        ProcessIndex { model, selection, shards }: &ProcessIndex,
        worker: usize,
        tracks_interests: bool,
    ) -> Self {
        let (shard, thread) = (worker / model.shard_threads(), worker % model.shard_threads());
        let interest_tracker =
            tracks_interests.then(|| Mutex::new(InterestTracker::new(Arc::clone(model))).into());
        Self {
            model: Arc::clone(model),
            selection: selection.clone(),
            handle: Arc::clone(&shards[shard % shards.len()]),
            thread,
            owns_store: model.store_owner(shard) == worker,
            interest_tracker,
        }
    }

    fn status(&self) -> WorkerStatus {
        let shard = self.handle.shard.read();
        let mut stats = shard.thread_stats(self.thread);
        if let Some(tracker) = &self.interest_tracker {
            stats = [stats, lock(tracker).stats()].into_iter().sum();
        }
        WorkerStatus { stats, age_samples: if self.owns_store { shard.age_samples() } else { Vec::new() } }
    }

    /// Offers checkpoints the state that this worker looks after. Only worker 0 has the shard-selection sample.
    fn offer_state(&self, snapshots: &Snapshots, is_first_worker: bool) {
        if let Some(tracker) = &self.interest_tracker {
            snapshots.offer(tracker, |tracker| lock(tracker).take_snapshot());
        }
        if is_first_worker {
            let selection = self.selection.clone();
            snapshots.offer(&self.model, move |_| selection.take_snapshot());
        }
        if self.owns_store {
            snapshots.offer(&self.handle, |handle| handle.shard.take_snapshot());
        }
    }

    /// Adds this index's operators to the stream of `batches`. Returns each shard's lists, the revisions, and the
    /// grouper's steps.
    fn build<'scope>(
        &self,
        mut batches: Stream<'scope, Batch>,
        governor: Option<Arc<MemoryGovernor>>,
    ) -> (Stream<'scope, RankedList>, Stream<'scope, Revision>, Stream<'scope, GroupSteps>) {
        if let Some(interest_tracker) = &self.interest_tracker {
            batches = catalogue(batches, Arc::clone(&self.model), Arc::clone(interest_tracker));
        }
        let check_memory = move |shard: &Shard| {
            let Some(governor) = &governor else { return };
            if let Some(half_life) = shard.half_life() {
                governor.warn_once(|| describe_eviction(half_life));
            }
            governor.check();
        };
        let (shard_batches, group_steps) = route(batches, Arc::clone(&self.model), self.selection.clone());
        let (lists, updates) = shard(shard_batches, &self.handle, check_memory);
        (lists, standing(updates), group_steps)
    }
}

/// Where results leave the dataflow.
struct SearchResults {
    answers: OutputCollector<WorkerAnswers>,
    revisions: OutputCollector<Revision>,
    ended_groups: Option<OutputCollector<GroupSummary>>,
    other_plans: Vec<OutputCollector<RankedList>>,
    /// Set if other processes write a share of the sink.
    written: Option<OutputCollector<()>>,
    /// The items that the last epoch's lookups have found, by their positions among its queries.
    found: HashMap<u32, Item>,
    lanes: u32,
}

impl ResultSource<Parcel, BatchResults> for SearchResults {
    fn take(&mut self, epoch: Epoch) -> Option<BatchResults> {
        let is_complete = self.answers.is_complete(epoch)
            && self.revisions.is_complete(epoch)
            && self.ended_groups.iter().all(|groups| groups.is_complete(epoch))
            && self.other_plans.iter().all(|lists| lists.is_complete(epoch))
            && self.written.iter().all(|written| written.is_complete(epoch));
        if !is_complete {
            return None;
        }
        let answers = self.answers.take(epoch);
        let other_plans: Vec<_> = self.other_plans.iter().map(|lists| lists.take(epoch)).collect();
        self.found.clear();
        for list in answers.iter().map(|answers| &answers.lists).chain(&other_plans).flatten() {
            if let Some(item) = &list.item {
                self.found.entry(list.query / self.lanes).or_insert_with(|| item.clone());
            }
        }
        let ended_groups = self.ended_groups.as_ref().map(|groups| groups.take(epoch)).unwrap_or_default();
        let mut revisions = self.revisions.take(epoch);
        revisions.sort_by_cached_key(|revision| (revision.logical_time, revision.standing_id));
        Some(BatchResults { answers, other_plans, ended_groups, revisions })
    }

    fn is_needed_by(&self, parcel: &Parcel) -> bool {
        parcel.has_likes
    }

    fn complete(&mut self, parcel: &mut Parcel) {
        parcel.batch.resolve_likes(|lookup| self.found.remove(&lookup));
    }
}

/// What the workers of one process share.
struct SearchWorkers {
    /// One for each plan.
    indexes: Vec<ProcessIndex>,
    /// Only that of process 0 gets any items.
    grouper: Option<SharedGrouper>,
    /// `None` in a trial.
    governor: Option<Arc<MemoryGovernor>>,
    tracks_interests: bool,
    bodies: BodyStore,
    items: ItemRule,
    new_maker: Box<dyn Fn() -> AnswerMaker + Send + Sync>,
    is_sink_divided: bool,
    /// Whether the process may go on to build another index, which needs the memory of this one.
    is_freed_at_once: bool,
    /// The deadline client's direct requests, which worker 0 forwards to the shards.
    requests: Receiver<WorkerMessage<ShardBatch>>,
    /// Takes the shards' replies from worker 0 to the deadline client.
    replies: Sender<WorkerMessage<ShardReply>>,
}

impl Drop for SearchWorkers {
    fn drop(&mut self) {
        // Freeing millions of items takes a while, and a process that is about to exit need not wait.
        if !self.is_freed_at_once {
            let indexes = std::mem::take(&mut self.indexes);
            let _ = std::thread::Builder::new().spawn(move || drop(indexes));
        }
    }
}

impl SearchWorkers {
    /// Sends each parcel to its worker, which adds the bodies that its process holds. Yields the parcels' records,
    /// and the answers that are due for them.
    fn complete<'scope>(
        &self,
        parcels: Stream<'scope, Parcel>,
    ) -> (Stream<'scope, Batch>, Stream<'scope, DueAnswers>) {
        let (bodies, rule) = (self.bodies.clone(), self.items);
        let to_its_worker = Exchange::new(|parcel: &Parcel| parcel.batch.label.lane.into());
        let completed =
            parcels.unary::<CapacityContainerBuilder<Vec<_>>, _, _, _>(to_its_worker, "Complete", |_, _| {
                move |input, output| {
                    input.for_each(|epoch, parcels| {
                        for (batch, due) in parcels.drain(..).map(|parcel| parcel.complete(&bodies, rule)) {
                            let due = (due.saves || !due.outputs.is_empty()).then_some(Err(due));
                            output.session(&epoch).give_iterator(due.into_iter().chain([Ok(batch)]));
                        }
                    });
                }
            });
        completed.ok_err(|part| part)
    }

    /// Builds the main dataflow, for this worker's `indexes`.
    fn build(
        &self,
        parcels: Stream<'_, Parcel>,
        indexes: &[WorkerIndex],
        sink_share: &SinkShare,
    ) -> SearchResults {
        let (model, lanes) = (&indexes[0].model, 2 * parcels.scope().peers() as u32);
        let (batches, due) = self.complete(parcels);
        let other_plan = |index: &WorkerIndex| {
            let (lists, ..) = index.build(batches.clone(), None);
            OutputCollector::gather(if index.model.shards() > 1 { merge(lists) } else { lists })
        };
        let other_plans = indexes[1..].iter().map(other_plan).collect();
        let (mut lists, revisions, group_steps) = indexes[0].build(batches, self.governor.clone());
        let (mut maker, mut must_merge, mut ended_groups) = ((self.new_maker)(), model.shards() > 1, None);
        if let Some(SharedGrouper(grouper)) = &self.grouper {
            let (grouped, ended) =
                group(group_steps, if must_merge { merge(lists) } else { lists }, Arc::clone(grouper));
            (lists, must_merge, ended_groups) = (grouped, false, Some(OutputCollector::gather(ended)));
        }
        let answer = move |due, lists| {
            let (answers, deliveries) =
                maker.answer(due, if must_merge { rank::merge(lists) } else { lists });
            deliveries.into_iter().map(Err).chain([Ok(answers)]).collect()
        };
        let (answers, deliveries) =
            with_replies(due, lists, "Answer", |list| list.query.into(), answer).ok_err(|output| output);
        SearchResults {
            answers: OutputCollector::gather(answers),
            revisions: OutputCollector::gather(revisions),
            ended_groups,
            other_plans,
            written: self.is_sink_divided.then(|| sink_share.write(deliveries, model.layout().threads)),
            found: HashMap::new(),
            lanes,
        }
    }

    /// Builds one worker's dataflows, runs them, and then sums the stats of each plan.
    fn work(&self, mut context: WorkerContext<'_, Parcel, BatchResults>) -> Vec<Stats> {
        let worker = context.worker.index();
        let indexes: Vec<_> =
            self.indexes.iter().map(|index| WorkerIndex::new(index, worker, self.tracks_interests)).collect();

        // timely steps dataflows in the order in which they were built, so direct queries come first.
        let (first_handle, first_model) = (Arc::clone(&indexes[0].handle), &self.indexes[0].model);
        let answer_direct = move |shard_batch| first_handle.shard.answer_direct(shard_batch);
        // The deadline client numbers shards, and the direct channel workers.
        let (replies, shard_threads) = (self.replies.clone(), first_model.shard_threads());
        let deliver = move |reply: WorkerMessage<_>| {
            _ = replies.send(WorkerMessage { worker: reply.worker / shard_threads, ..reply })
        };
        let mut direct_channel =
            context.worker.dataflow(|scope| direct_channel(scope, answer_direct, deliver));

        indexes[0].offer_state(context.snapshots, worker == 0);
        if let Some(SharedGrouper(grouper)) = self.grouper.as_ref().filter(|_| worker == 0) {
            context.snapshots.offer(grouper, |grouper| lock(grouper).take_snapshot());
        }
        let (input, results) = context.worker.dataflow(|scope| {
            let (input, parcels) = ParcelInput::new(scope);
            (input, self.build(parcels, &indexes, context.sink_share))
        });
        let forward_requests = move || {
            for request in self.requests.try_iter() {
                direct_channel
                    .send(WorkerMessage { worker: first_model.store_owner(request.worker), ..request });
            }
        };
        context.drive(input, results, forward_requests, || indexes[0].status());

        // A trial compares the sizes of indexes, which should not depend on when each was last swept.
        if self.governor.is_none() {
            indexes
                .iter()
                .filter(|index| index.owns_store)
                .for_each(|index| index.handle.shard.write().compact());
        }
        let totals: Vec<_> = context.worker.dataflow(|scope| {
            let sum_stats = |index: &WorkerIndex| {
                let tracker = index.interest_tracker.as_deref().map(lock);
                let shard = index.owns_store.then(|| index.handle.shard.read());
                stats(scope, shard.as_deref(), tracker.as_deref())
            };
            indexes.iter().map(sum_stats).map(OutputCollector::gather).collect()
        });
        context.run_to_end();
        totals.iter().flat_map(|collector| collector.take(0)).collect()
    }
}
