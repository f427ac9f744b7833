//! The `follow` dataflow, as each worker builds it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::Sender;
use serde::{Deserialize, Serialize};
use streamlsh_core::census::Census;
use streamlsh_core::follow::{Answer, Library, Objects, Tracker};
use streamlsh_operators::{Share, Timed, track};
use timely::dataflow::InputHandleVec;
use timely::dataflow::operators::core::ToStream;
use timely::worker::Worker;

use crate::engine::{Door, Engine, Tray};
use crate::threads::{Crew, Mesh};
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
) -> Result<Engine<Share>, Error> {
    let library = |options| Arc::new(Library::new(options, Arc::clone(&objects), job.kernels));
    let libraries: Vec<_> = plans.into_iter().map(library).collect();
    Engine::start(job, mesh, answers, control, move |worker, crew, door| work(&libraries, worker, crew, door))
}

fn work(
    libraries: &[Arc<Library>],
    worker: &mut Worker,
    crew: &Crew,
    door: Option<Door<Share, Answers>>,
) -> Vec<Census> {
    let tracker = |library| Rc::new(RefCell::new(Timed::new(Tracker::new(Arc::clone(library)))));
    let (trackers, mut input) = (libraries.iter().map(tracker).collect::<Vec<_>>(), InputHandleVec::new());
    let trays: Vec<_> = worker.dataflow(|scope| {
        trackers
            .iter()
            .map(|tracker| Tray::gather(track(input.to_stream(scope), Rc::clone(tracker))))
            .collect()
    });
    let take = |epoch| {
        trays
            .iter()
            .all(|tray| tray.is_whole(epoch))
            .then(|| trays.iter().map(|tray| tray.take(epoch)).collect())
    };
    match door {
        Some(door) => door.serve((worker, crew), input, take, || {}),
        None => drop(input),
    }
    crew.complete(worker);

    let totals: Vec<_> = worker.dataflow(|scope| {
        trackers.iter().map(|tracker| Tray::gather([tracker.borrow().census()].to_stream(scope))).collect()
    });
    crew.complete(worker);
    totals.iter().filter(|_| worker.index() == 0).map(|tray| tray.take(0).into_iter().sum()).collect()
}
