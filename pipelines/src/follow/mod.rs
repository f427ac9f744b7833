//! The `follow` pipeline: objects are read once and shared, and keys are dealt among the workers.
//!
//! ```text
//! objects --> every process
//! events ---> intake --> dealer --shares--> track --answers--> writer
//!                           \------------manifests-------------^
//! ```

mod dataflow;
mod dealer;
mod eval;
mod writer;

use std::sync::Arc;
use std::time::Instant;

use streamlsh_connectors::entry::Role;
use streamlsh_core::census::Census;
use streamlsh_core::follow::{Found, Objects, ObjectsBuilder};
use streamlsh_core::record::Action;

use self::dataflow::Blueprint;
use self::dealer::Dealer;
pub use self::eval::{FollowEvaluation, evaluate_follow};
use self::writer::Writer;
use crate::cluster::{self, Followers};
use crate::intake::{Gate, Intake, Record, Stall, Verdict};
use crate::output::{Output, beside_writer};
use crate::threads::Mesh;
use crate::{Control, Error, FollowOptions, Job, Report};

/// Keeps the best of the job's objects for each key of its events, until they end or `control` stops it.
///
/// In a cluster every process calls this with the same job, and gets the same report.
pub fn follow(job: &Job, control: &Control) -> Result<Report, Error> {
    Ok(follow_each(job, vec![job.follow.clone()], control, |_| {})?.0)
}

/// `observe` sees each event's matches under each of `plans`. Those of the first are written, and
/// process 0 gets its census.
fn follow_each(
    job: &Job,
    plans: Vec<FollowOptions>,
    control: &Control,
    observe: impl FnMut(&[Vec<Found>]) + Send,
) -> Result<(Report, Option<Census>), Error> {
    job.check_following()?;
    let start =
        |blueprint, mesh| dataflow::start(job, blueprint, mesh, crossbeam_channel::unbounded().0, control);
    let mut census = None;
    let report = cluster::run(job, control, start, |followers, mesh| {
        let report;
        (report, census) = lead(job, plans, control, followers, mesh, observe)?;
        Ok(report)
    })?;
    Ok((report, census))
}

fn lead(
    job: &Job,
    plans: Vec<FollowOptions>,
    control: &Control,
    followers: &Followers,
    mesh: Mesh,
    observe: impl FnMut(&[Vec<Found>]) + Send,
) -> Result<(Report, Option<Census>), Error> {
    let started = Instant::now();
    let mut intake = Intake::open(job, followers, control, None)?;
    let (mut output, mut gate) = (Output::open(job, control)?, Gate::new(job));
    let objects = Arc::new(read_objects(&mut intake, &mut gate, &mut output)?);
    gate.report.index = job.follow.to_string();
    tracing::info!("following {} objects with {}", objects.count(), gate.report.index);

    let blueprint = Blueprint { plans, objects: Arc::clone(&objects) };
    followers.start(&blueprint);
    let (manifests, owed) = crossbeam_channel::bounded(2 * job.layout().workers());
    let (answers, answered) = crossbeam_channel::unbounded();
    let dealer = Dealer::new(
        job,
        objects.count(),
        dataflow::start(job, blueprint, mesh, answers, control)?,
        manifests,
    );
    let mut writer = Writer { output, objects: &objects, emit: job.follow.emit, observe };
    let censuses = beside_writer(
        control,
        || writer.write_all(owed, answered),
        |_| dealer.run(&mut intake, &mut gate, control),
    )?;
    intake.close()?;
    let report = gate.close()?.completed(job, started, censuses.first());
    Ok((Report { live_items: objects.count() as u64, ..report }, censuses.first().copied()))
}

/// Events wait, unread, until this is done.
fn read_objects(intake: &mut Intake<'_>, gate: &mut Gate, output: &mut Output) -> Result<Objects, Error> {
    let mut objects = ObjectsBuilder::default();
    while !gate.is_shut() {
        match intake.next(Some(Role::Objects))?.map(|queued| gate.judge(queued)) {
            Ok(Verdict::Accepted(Record { id, action: Action::Tokens(tokens), .. })) => {
                objects.insert(id, tokens)
            }
            Ok(Verdict::Accepted(delete)) => objects.delete(&delete.id),
            Ok(Verdict::Refused(refusal, _)) => output.refuse(refusal, None)?,
            Err(Stall::Ended) => break,
            Err(stall) => intake.wait(stall),
        }
    }
    output.flush()?;
    // Or a live stream would get empty answers for ever.
    gate.check_sources()?;
    Ok(objects.finish())
}
