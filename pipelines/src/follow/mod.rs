//! The `follow` pipeline: objects are read once and shared, and keys are dealt among the workers.
//!
//! ```text
//! objects --> every process
//! events ---> intake --> dealer --shares--> track --answers--> writer
//!                           \------------manifests-------------^
//! ```

mod dataflow;
mod dispatch;
mod writer;

use std::iter::Peekable;
use std::sync::Arc;
use std::time::Instant;

use streamlsh_connectors::entry::Role;
use streamlsh_connectors::output::csv::Columns;
use streamlsh_core::base::stats::Census;
use streamlsh_core::follow::{Found, Objects, ObjectsBuilder};
use streamlsh_core::message::checkpoint::Memento;
use streamlsh_core::record::Action;

use self::dataflow::Blueprint;
use self::dispatch::Dealer;
use self::writer::Writer;
use crate::cluster::{self, Followers};
use crate::intake::Inlet;
use crate::intake::merger::Stall;
use crate::intake::validator::{Message, Record, Verdict};
use crate::job::memory;
use crate::output::{Output, beside_writer};
use crate::runtime::workers::Mesh;
use crate::state::Mementos;
use crate::{Control, Error, FollowOptions, Job, Report};

/// Keeps the best of the job's objects for each key of its events, until they end or `control` stops it.
///
/// In a cluster every process calls this with the same job, and gets the same report.
pub fn follow(job: &Job, control: &Control) -> Result<Report, Error> {
    control.claim()?;
    Ok(follow_each(job, vec![job.follow.clone()], control, |_| {})?.0)
}

/// `observe` sees each event's matches under each of `plans`. Those of the first are written, and
/// process 0 gets its census.
pub(crate) fn follow_each(
    job: &Job,
    plans: Vec<FollowOptions>,
    control: &Control,
    observe: impl FnMut(&[Vec<Found>]) + Send,
) -> Result<(Report, Option<Census>), Error> {
    job.check_following()?;
    let start = |blueprint, mesh| {
        Ok(dataflow::start(job, blueprint, mesh, crossbeam_channel::unbounded().0, control)?.0)
    };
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
    let settings = [streamlsh_core::settings! { "the command": "follow", }, job.follow.settings()].concat();
    let (mut inlet, mut output) =
        Inlet::open(job, settings, Some(Columns::WINDOWS), followers, control, None)?;
    let mut mementos = inlet.keeper.mementos()?.peekable();
    let objects = Arc::new(read_objects(&mut mementos, &mut inlet, &mut output)?);
    memory::check(job, objects.bytes(&job.follow) as u64)?;
    inlet.gate.report.index = job.follow.to_string();
    tracing::info!("following {} objects with {}", objects.count(), inlet.gate.report.index);

    let blueprint = Blueprint { plans, objects: Arc::clone(&objects) };
    followers.start(&blueprint);
    let (manifests, owed) = crossbeam_channel::bounded(2 * job.layout().workers());
    let (answers, answered) = crossbeam_channel::unbounded();
    let started_dataflow = dataflow::start(job, blueprint, mesh, answers, control)?;
    let dealer = Dealer::new(job, &mut inlet, Arc::clone(&objects), started_dataflow, manifests);
    let mut writer = Writer { output, objects: &objects, emit: job.follow.emit, control, observe };
    let censuses =
        beside_writer(control, || writer.write_all(owed, answered), |writer| dealer.run(mementos, &writer))?;
    let report = inlet.close()?.completed(job, started, censuses.first());
    Ok((Report { live_items: objects.count() as u64, ..report }, censuses.first().copied()))
}

/// The saved objects, and then those of the sources. Events wait, unread, until this is done.
fn read_objects(
    mementos: &mut Peekable<Mementos>,
    inlet: &mut Inlet<'_>,
    output: &mut Output,
) -> Result<Objects, Error> {
    let (Inlet { intake, gate, .. }, mut objects) = (inlet, ObjectsBuilder::default());
    while let Some(Ok(Memento::Object(id, tokens))) =
        mementos.next_if(|next| matches!(next, Ok(Memento::Object(_, tokens)) if !tokens.is_empty()))
    {
        objects.insert(id, tokens);
    }
    while !gate.is_shut() {
        match intake.next(Some(Role::Objects))?.map(|queued| gate.judge(queued)) {
            Ok(Verdict::Accepted(Record { id, action: Action::Tokens(tokens), .. })) => {
                objects.insert(id, tokens)
            }
            Ok(Verdict::Accepted(mut delete)) => {
                Message::deleted_ids(&mut delete.message, &delete.id).iter().for_each(|id| objects.delete(id))
            }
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
