//! The search dataflow, as each worker builds it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::stats::{Census, HalfLife};
use streamlsh_core::index::rank::Ranked;
use streamlsh_core::message::batch::Batch;
use streamlsh_core::message::checkpoint::Snapshot;
use streamlsh_core::message::shard_batch::Parcel;
use streamlsh_core::plan::Plan;
use streamlsh_core::route::gather::Reply;
use streamlsh_core::shard::Shard;
use streamlsh_core::shard::interests::Ledger;
use streamlsh_core::sketch::model::Model;
use streamlsh_core::text::TermWeights;
use streamlsh_operators::{
    Epoch, Letter, Revision, Stream, catalogue, census, express, merge, shard, sketch, standing,
};
use timely::dataflow::InputHandleVec;
use timely::worker::Worker;

use crate::deadlines::Courier;
use crate::job::memory::{self, Governor};
use crate::job::monitor::Reading;
use crate::runtime::engine::{Door, Engine, Tray, drive};
use crate::runtime::snapshots::{self, Desk, Pager};
use crate::runtime::workers::{Crew, Mesh};
use crate::{Control, Error, Job};

/// All that workers need to know. Process 0 settles it from the first items.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Blueprint {
    /// One index is built for each, over the same stream.
    pub(super) plans: Vec<Plan>,
    /// The first plans, this many, each have the memory that a run would.
    pub(super) budgeted: usize,
    /// Whether the process holds more than one run would, so that its size says nothing.
    pub(super) is_trial: bool,
    pub(super) weights: Arc<TermWeights>,
    pub(super) has_ledger: bool,
}

/// What one batch yields.
#[derive(Default)]
pub(super) struct Answers {
    /// For each plan, the lists of the queries that had a match.
    pub(super) lists: Vec<Vec<Ranked>>,
    /// For the first plan, in order.
    pub(super) revisions: Vec<Revision>,
}

/// Starts the workers. On process 0, each batch submitted yields one message on `answers`, and the
/// courier reaches the shards of the first plan.
pub(super) fn start(
    job: &Job,
    blueprint: Blueprint,
    mesh: Mesh,
    answers: Sender<Answers>,
    control: &Control,
) -> Result<(Engine<Batch>, Courier, Pager), Error> {
    let Blueprint { plans, budgeted, is_trial, weights, has_ledger } = blueprint;
    let allowance = memory::allowance(job, weights.bytes() as u64);
    let budgets: Vec<_> = (0..plans.len())
        .map(|plan| Budget::new(if plan < budgeted { allowance } else { usize::MAX }))
        .collect();
    let governor = (!is_trial).then(|| Governor::new(job, &budgets[0], control).into());
    let model =
        |(plan, budget)| Arc::new(Model::new(plan, Arc::clone(&weights), job.kernels, job.layout(), budget));
    let models: Vec<_> = plans.into_iter().zip(budgets).map(model).collect();
    let ((requests, requested), (replies, replied)) =
        (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
    let first_model = Arc::clone(&models[0]);
    let (desk, line) = snapshots::connect(job.layout().workers());
    let shared = Shared { models, governor, has_ledger, requests: requested, replies, desk };
    let engine = Engine::start(job, mesh, answers, control, move |worker, crew, door| {
        shared.work(worker, crew, door)
    })?;
    let peers_read = job.sources().iter().any(|source| source.readers(job.hosts.len()) > 1);
    let courier = Courier::new(first_model, requests, replied, engine.doorkeeper().clone(), peers_read);
    let pager = line.through(engine.doorkeeper().clone());
    Ok((engine, courier, pager))
}

fn describe(HalfLife { items, time }: HalfLife) -> String {
    let in_time = if time.is_zero() { String::new() } else { format!(", or {time:.0?}") };
    format!("old items are now evicted gradually, at a half-life of {items:.0} items{in_time}")
}

fn stopwatch() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// One worker's state for one plan.
#[derive(Clone)]
struct Index {
    model: Arc<Model>,
    shard: Rc<RefCell<Shard>>,
    /// A run without interests has no catalogue, and pays nothing for one.
    ledger: Option<Rc<RefCell<Ledger>>>,
}

struct Outlet {
    lists: Tray<Ranked>,
    revisions: Tray<Revision>,
}

impl Index {
    fn new(model: &Arc<Model>, has_ledger: bool) -> Self {
        let ledger = has_ledger.then(|| RefCell::new(Ledger::new(Arc::clone(model))).into());
        Self {
            model: Arc::clone(model),
            shard: RefCell::new(Shard::new(Arc::clone(model), stopwatch)).into(),
            ledger,
        }
    }

    fn read(&self) -> Reading {
        let (shard, ledger) =
            (self.shard.borrow(), self.ledger.as_ref().map(|ledger| ledger.borrow().census()));
        Reading { census: [shard.own_census()].into_iter().chain(ledger).sum(), cohorts: shard.cohorts() }
    }

    /// Only the worker that routes has the sample's.
    fn take_snapshot(&self, routes: bool) -> Snapshot {
        let accounts = self.ledger.as_ref().and_then(|ledger| ledger.borrow_mut().take_snapshot());
        let sample = routes.then(|| self.model.take_snapshot()).flatten();
        Box::new([accounts, sample, self.shard.borrow_mut().take_snapshot()].into_iter().flatten().flatten())
    }

    fn wire(&self, mut batches: Stream<'_, Batch>, governor: Option<Arc<Governor>>) -> Outlet {
        if let Some(ledger) = &self.ledger {
            batches = catalogue(batches, Arc::clone(&self.model), Rc::clone(ledger));
        }
        let mind_memory = move |shard: &Shard| {
            let Some(governor) = &governor else { return };
            shard.half_life().into_iter().for_each(|half_life| governor.announce(|| describe(half_life)));
            governor.check();
        };
        let (lists, updates) =
            shard(sketch(batches, Arc::clone(&self.model)), Rc::clone(&self.shard), mind_memory);
        Outlet { lists: Tray::gather(merge(lists)), revisions: Tray::gather(standing(updates)) }
    }
}

fn take_answers(outlets: &[Outlet], epoch: Epoch) -> Option<Answers> {
    outlets.iter().all(|outlet| outlet.lists.is_whole(epoch) && outlet.revisions.is_whole(epoch)).then(|| {
        let (lists, revisions): (_, Vec<_>) =
            outlets.iter().map(|outlet| (outlet.lists.take(epoch), outlet.revisions.take(epoch))).unzip();
        Answers { lists, revisions: revisions.into_iter().next().unwrap_or_default() }
    })
}

/// What the workers of a process start from.
struct Shared {
    models: Vec<Arc<Model>>,
    /// `None` in a trial.
    governor: Option<Arc<Governor>>,
    has_ledger: bool,
    /// From and to the courier, by way of worker 0.
    requests: Receiver<Letter<Parcel>>,
    replies: Sender<Letter<Reply>>,
    desk: Desk,
}

impl Shared {
    fn work(&self, worker: &mut Worker, crew: &Crew, door: Option<Door<Batch, Answers>>) -> Vec<Census> {
        let indexes: Vec<_> = self.models.iter().map(|model| Index::new(model, self.has_ledger)).collect();
        let (first_shard, replies) = (Rc::clone(&indexes[0].shard), self.replies.clone());
        // Built first, so that it is served first.
        let glance = move |parcel| first_shard.borrow_mut().glance(parcel);
        let mut express =
            worker.dataflow(|scope| express(scope, glance, move |reply| _ = replies.send(reply)));
        let (first, routes) = (indexes[0].clone(), worker.index() == 0);
        let mut relay_pages = self.desk.open(worker, move || first.take_snapshot(routes));
        let mut input = InputHandleVec::new();
        let outlets: Vec<_> = worker.dataflow(|scope| {
            indexes.iter().map(|index| index.wire(input.to_stream(scope), self.governor.clone())).collect()
        });
        let relay = move || {
            self.requests.try_iter().for_each(|request| express.send(request));
            relay_pages();
        };
        drive(
            (worker, crew),
            (door, input),
            |epoch| take_answers(&outlets, epoch),
            relay,
            || indexes[0].read(),
        );

        // Sizes are compared in a trial, and should not hang on when the last sweep was.
        indexes
            .iter()
            .filter(|_| self.governor.is_none())
            .for_each(|index| index.shard.borrow_mut().compact());
        let totals: Vec<_> = worker.dataflow(|scope| {
            let count = |index: &Index| {
                census(scope, &index.shard.borrow(), index.ledger.as_deref().map(RefCell::borrow).as_deref())
            };
            indexes.iter().map(count).map(Tray::gather).collect()
        });
        crew.complete(worker, || ());
        // Freeing millions of items takes a while, and a process that is about to exit need not wait.
        let shards: Vec<_> = indexes.into_iter().filter_map(|index| Rc::into_inner(index.shard)).collect();
        let _ = std::thread::Builder::new().spawn(move || drop(shards));
        totals.iter().flat_map(|tray| tray.take(0)).collect()
    }
}
