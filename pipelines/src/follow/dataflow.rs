//! The `follow` dataflow, as each worker builds it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::Sender;
use serde::{Deserialize, Serialize};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::stats::Census;
use streamlsh_core::follow::{Answer, Library, Objects, Tracker};
use streamlsh_operators::{Share, Timed, track};
use timely::dataflow::InputHandleVec;
use timely::dataflow::operators::core::ToStream;
use timely::worker::Worker;

use crate::job::memory::{self, Governor};
use crate::job::monitor::Reading;
use crate::runtime::engine::{Door, Engine, Tray, drive};
use crate::runtime::snapshots::{self, Desk, Pager};
use crate::runtime::workers::{Crew, Mesh};
use crate::{Control, Error, FollowOptions, Job};

/// All that workers need to know.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Blueprint {
    /// Each is run over the same events.
    pub(super) plans: Vec<FollowOptions>,
    pub(super) objects: Arc<Objects>,
}

/// One batch's, for each plan and in no order.
pub(super) type Answers = Vec<Vec<Answer>>;

pub(super) fn start(
    job: &Job,
    Blueprint { plans, objects }: Blueprint,
    mesh: Mesh,
    answers: Sender<Answers>,
    control: &Control,
) -> Result<(Engine<Share>, Pager), Error> {
    let allowance = memory::allowance(job, objects.bytes(&job.follow) as u64);
    let library =
        |options| (Library::new(options, Arc::clone(&objects), job.kernels).into(), Budget::new(allowance));
    let libraries: Vec<_> = plans.into_iter().map(library).collect();
    // A process that runs several plans holds more than a run would, so its size says nothing.
    let governor = (libraries.len() == 1).then(|| Governor::new(job, &libraries[0].1, control).into());
    let (desk, line) = snapshots::connect(job.layout().workers());
    let shared = Shared { libraries, governor, desk };
    let engine = Engine::start(job, mesh, answers, control, move |worker, crew, door| {
        work(&shared, worker, crew, door)
    })?;
    let pager = line.through(engine.doorkeeper().clone());
    Ok((engine, pager))
}

/// What the workers of a process start from.
struct Shared {
    libraries: Vec<(Arc<Library>, Arc<Budget>)>,
    governor: Option<Arc<Governor>>,
    desk: Desk,
}

fn work(
    shared: &Shared,
    worker: &mut Worker,
    crew: &Crew,
    door: Option<Door<Share, Answers>>,
) -> Vec<Census> {
    let tracker = |(library, budget): &(_, _)| {
        Rc::new(RefCell::new(Timed::new(Tracker::new(Arc::clone(library), budget))))
    };
    let (trackers, mut input) =
        (shared.libraries.iter().map(tracker).collect::<Vec<_>>(), InputHandleVec::new());
    let (first, governor) = (Rc::clone(&trackers[0]), shared.governor.clone());
    let relay =
        shared.desk.open(worker, move || Box::new(first.borrow_mut().snapshot.take().into_iter().flatten()));
    let mind_memory = move |tracker: &Tracker| {
        let Some(governor) = &governor else { return };
        if tracker.has_evicted() {
            governor.announce(|| "the keys that have been idle longest are now evicted".into());
        }
        governor.check();
    };
    let trays: Vec<_> = worker.dataflow(|scope| {
        let wire =
            |tracker| Tray::gather(track(input.to_stream(scope), Rc::clone(tracker), mind_memory.clone()));
        trackers.iter().map(wire).collect()
    });
    let take = |epoch| {
        trays
            .iter()
            .all(|tray| tray.is_whole(epoch))
            .then(|| trays.iter().map(|tray| tray.take(epoch)).collect())
    };
    let read = || Reading { census: trackers[0].borrow().census(), cohorts: Vec::new() };
    drive((worker, crew), (door, input), take, relay, read);

    let totals: Vec<_> = worker.dataflow(|scope| {
        trackers.iter().map(|tracker| Tray::gather([tracker.borrow().census()].to_stream(scope))).collect()
    });
    crew.complete(worker, || ());
    totals.iter().filter(|_| worker.index() == 0).map(|tray| tray.take(0).into_iter().sum()).collect()
}
