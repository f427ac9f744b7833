//! The search dataflow, running on this process's workers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use serde::{Deserialize, Serialize};
use streamlsh_core::batch::Batch;
use streamlsh_core::gathering::Reply;
use streamlsh_core::ledger::Ledger;
use streamlsh_core::model::Model;
use streamlsh_core::parcel::Parcel;
use streamlsh_core::plan::Plan;
use streamlsh_core::rank::Ranked;
use streamlsh_core::shard::{Census, Shard};
use streamlsh_core::text::{Frequencies, TermWeights};
use streamlsh_operators::{
    Epoch, Express, Letter, Revision, Stream, catalogue, census, express, merge, shard, sketch, standing,
};
use timely::ExchangeData;
use timely::dataflow::InputHandleVec;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;
use timely::worker::Worker;

use crate::deadlines::Courier;
use crate::threads::{Crew, Mesh, Workers};
use crate::{Control, Error, Job};

/// All that workers need to know. Process 0 settles it from the first items.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Blueprint {
    /// One index is built for each, over the same stream.
    pub(crate) plans: Vec<Plan>,
    pub(crate) frequencies: Frequencies,
}

/// What one batch yields.
#[derive(Default)]
pub(crate) struct Answers {
    /// For each plan, the lists of the queries that had a match.
    pub(crate) lists: Vec<Vec<Ranked>>,
    /// For the first plan, in order.
    pub(crate) revisions: Vec<Revision>,
}

/// Worker 0's ends of the channels from and to the rest of the process.
struct Door {
    batches: Receiver<Batch>,
    answers: Sender<Answers>,
    requests: Receiver<Letter<Parcel>>,
    replies: Sender<Letter<Reply>>,
}

pub(crate) struct Engine {
    batches: Sender<Batch>,
    workers: Workers<Vec<Census>>,
}

impl Engine {
    /// Starts the workers. On process 0, each batch submitted yields one message on `answers`,
    /// and the courier reaches the shards of the first plan.
    pub(crate) fn start(
        job: &Job,
        blueprint: Blueprint,
        mesh: Mesh,
        answers: Sender<Answers>,
        control: &Control,
    ) -> Result<(Self, Courier), Error> {
        let weights = Arc::new(TermWeights::new(&blueprint.frequencies));
        let model = |plan| Arc::new(Model::new(plan, Arc::clone(&weights), job.kernels, job.layout()));
        let models: Vec<_> = blueprint.plans.into_iter().map(model).collect();
        let has_interests = !job.interests.is_empty();
        let (batches, received) = crossbeam_channel::unbounded();
        let ((requests, requested), (replies, replied)) =
            (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
        let door = Mutex::new(Some(Door { batches: received, answers, requests: requested, replies }));
        let first_model = Arc::clone(&models[0]);
        let workers = Workers::start(job.workers.get(), mesh, control, move |worker, crew| {
            let door = door.lock().unwrap_or_else(PoisonError::into_inner).take_if(|_| worker.index() == 0);
            work(worker, crew, &models, has_interests, door)
        })?;
        let courier = Courier::new(first_model, requests, replied, workers.first().clone());
        Ok((Self { batches, workers }, courier))
    }

    /// The queue is unbounded: the caller limits how many batches are unanswered.
    pub(crate) fn submit(&self, batch: Batch) {
        // If the workers have failed, `finish` says why.
        let _ = self.batches.send(batch);
        self.workers.first().unpark();
    }

    /// Completes the batches submitted. On process 0, returns the census of each plan's index.
    pub(crate) fn finish(self) -> Result<Vec<Census>, Error> {
        drop(self.batches);
        self.workers.first().unpark();
        Ok(self.workers.join()?.concat())
    }
}

/// One worker's state for one plan.
struct Index {
    model: Arc<Model>,
    shard: Rc<RefCell<Shard>>,
    /// A run without interests has no catalogue, and pays nothing for one.
    ledger: Option<Rc<RefCell<Ledger>>>,
}

struct Outlet {
    lists: Rc<RefCell<Tray<Ranked>>>,
    revisions: Rc<RefCell<Tray<Revision>>>,
}

impl Index {
    fn new(model: &Arc<Model>, has_interests: bool) -> Self {
        let ledger = has_interests.then(|| RefCell::new(Ledger::new(Arc::clone(model))).into());
        Self { model: Arc::clone(model), shard: RefCell::new(Shard::new(Arc::clone(model))).into(), ledger }
    }

    fn wire(&self, mut batches: Stream<'_, Batch>) -> Outlet {
        if let Some(ledger) = &self.ledger {
            batches = catalogue(batches, Arc::clone(&self.model), Rc::clone(ledger));
        }
        let (lists, updates) = shard(sketch(batches, Arc::clone(&self.model)), Rc::clone(&self.shard));
        Outlet { lists: gather(merge(lists)), revisions: gather(standing(updates)) }
    }
}

fn work(
    worker: &mut Worker,
    crew: &Crew,
    models: &[Arc<Model>],
    has_interests: bool,
    door: Option<Door>,
) -> Vec<Census> {
    let indexes: Vec<_> = models.iter().map(|model| Index::new(model, has_interests)).collect();
    // Built first, so that it is served first.
    let replies = door.as_ref().map(|door| door.replies.clone());
    let deliver = move |reply| _ = replies.as_ref().map(|replies| replies.send(reply));
    let express = worker.dataflow(|scope| express(scope, Rc::clone(&indexes[0].shard), deliver));
    let mut input = InputHandleVec::new();
    let outlets: Vec<_> =
        worker.dataflow(|scope| indexes.iter().map(|index| index.wire(input.to_stream(scope))).collect());
    match door {
        Some(door) => serve(worker, crew, (input, express), &outlets, &door),
        None => drop((input, express)),
    }
    while worker.has_dataflows() && crew.step(worker) {}

    let totals: Vec<_> = worker.dataflow(|scope| {
        let count = |index: &Index| {
            census(scope, &index.shard.borrow(), index.ledger.as_deref().map(RefCell::borrow).as_deref())
        };
        indexes.iter().map(count).map(gather).collect()
    });
    while worker.has_dataflows() && crew.step(worker) {}
    // Freeing millions of items takes a while, and a process that is about to exit need not wait.
    let shards: Vec<_> = indexes.into_iter().filter_map(|index| Rc::into_inner(index.shard)).collect();
    let _ = std::thread::Builder::new().spawn(move || drop(shards));
    totals.iter().flat_map(|tray| tray.borrow_mut().take(0)).collect()
}

/// Worker 0's loop: batches in, one to an epoch, and each epoch's answers out once they are whole.
fn serve(
    worker: &mut Worker,
    crew: &Crew,
    (input, mut express): (InputHandleVec<Epoch, Batch>, Express),
    outlets: &[Outlet],
    door: &Door,
) {
    let mut input = Some(input);
    let (mut submitted, mut answered) = (0, 0);
    loop {
        door.requests.try_iter().for_each(|request| express.send(request));
        while let Some(open) = &mut input {
            match door.batches.try_recv() {
                Ok(batch) => {
                    open.send_batch(&mut vec![batch]);
                    submitted += 1;
                    open.advance_to(submitted);
                }
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => input = None,
            }
        }
        let whole_before =
            |outlet: &Outlet| outlet.lists.borrow().whole_before.min(outlet.revisions.borrow().whole_before);
        while answered < submitted && outlets.iter().all(|outlet| whole_before(outlet) > answered) {
            let take = |outlet: &Outlet| {
                (outlet.lists.borrow_mut().take(answered), outlet.revisions.borrow_mut().take(answered))
            };
            let (lists, revisions): (_, Vec<_>) = outlets.iter().map(take).unzip();
            // If the writer has failed, it has stopped the run and reports why.
            let _ = door
                .answers
                .send(Answers { lists, revisions: revisions.into_iter().next().unwrap_or_default() });
            answered += 1;
        }
        if (input.is_none() && answered == submitted) || !crew.step(worker) {
            return;
        }
    }
}

/// Where a stream leaves the dataflow.
struct Tray<D> {
    by_epoch: BTreeMap<Epoch, Vec<D>>,
    whole_before: Epoch,
}

impl<D> Tray<D> {
    fn take(&mut self, epoch: Epoch) -> Vec<D> {
        self.by_epoch.remove(&epoch).unwrap_or_default()
    }
}

/// Brings `stream` to worker 0's tray.
fn gather<D: ExchangeData>(stream: Stream<'_, D>) -> Rc<RefCell<Tray<D>>> {
    let tray = Rc::new(RefCell::new(Tray { by_epoch: BTreeMap::new(), whole_before: 0 }));
    let shared = Rc::clone(&tray);
    stream.sink(Exchange::new(|_: &D| 0), "Gather", move |(input, frontier)| {
        let mut tray = shared.borrow_mut();
        input.for_each(|stamp, records| {
            if let Some(&epoch) = stamp.least() {
                tray.by_epoch.entry(epoch).or_default().append(records);
            }
        });
        tray.whole_before = frontier.frontier().first().copied().unwrap_or(Epoch::MAX);
    });
    tray
}
