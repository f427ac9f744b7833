//! The `follow` pipeline. The objects are read first, and every process gets all of them. The events are then
//! [dispatched](crate::dispatch) to the workers by key, and each worker keeps the windows of its keys.

mod dataflow;
mod dispatch;
mod parcel;
mod writer;

use std::iter::Peekable;
use std::sync::Arc;
use std::time::Instant;

use streamlsh_connectors::output::Columns;
use streamlsh_connectors::record::entry::Role;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::follow::{ObjectMatch, Objects, ObjectsBuilder};
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::record::Action;

use self::dataflow::FollowSpec;
use self::dispatch::FollowPipeline;
use self::writer::FollowWriter;
use crate::cluster::{self, Followers};
use crate::dispatch::dispatch_all;
use crate::intake::Intake;
use crate::intake::merger::Stall;
use crate::intake::validator::{KafkaParts, ValidRecord, Validated};
use crate::job::memory;
use crate::job::monitor::JobKind;
use crate::output::Output;
use crate::output::formatted::OutputSpec;
use crate::runtime::network::Mesh;
use crate::state::{CheckpointHeader, StateEntries};
use crate::{Control, Error, FollowOptions, Job, Report};

/// Keeps a window of recent tokens for each key in the job's events, and writes the objects that best match
/// each window as it changes. It runs until the events end or `control` stops it.
///
/// In a cluster every process calls this with the same job, and gets the same report.
pub fn follow(job: &Job, control: &Control) -> Result<Report, Error> {
    control.claim()?;
    control.show(|status| status.job_kind = Some(JobKind::Follow));
    Ok(follow_each(job, vec![job.follow.clone()], control, |_| {})?.0)
}

/// Runs all `plans` over the same events. If there are several, it calls `observe` with each event's matches
/// under each. Only the first plan's matches are written. On process 0, also returns the first plan's stats.
pub(crate) fn follow_each(
    job: &Job,
    plans: Vec<FollowOptions>,
    control: &Control,
    mut observe: impl FnMut(&[Vec<ObjectMatch>]) + Send,
) -> Result<(Report, Option<Stats>), Error> {
    let job = &job.listed()?;
    job.check_following()?;
    let start_follower = |spec, mesh, control: &Control| {
        // Only process 0 gets results, so nothing is ever sent on this channel.
        let (results, _) = crossbeam_channel::unbounded();
        dataflow::start(job, spec, mesh, results, control)
    };
    let mut stats = None;
    let report = cluster::run(job, control, start_follower, |followers, mesh, control| {
        let report;
        (report, stats) = lead(job, plans.clone(), control, followers, mesh, &mut observe)?;
        Ok(report)
    })?;
    Ok((report, stats))
}

/// Process 0's part of `follow`: it reads the objects, starts all workers, and then dispatches the events.
fn lead(
    job: &Job,
    plans: Vec<FollowOptions>,
    control: &Control,
    followers: &Followers,
    mesh: Mesh,
    observe: impl FnMut(&[Vec<ObjectMatch>]) + Send,
) -> Result<(Report, Option<Stats>), Error> {
    let started = Instant::now();
    let settings = [streamlsh_core::settings! { "the command": "follow", }, job.follow.settings()].concat();
    let fresh = CheckpointHeader::new(job, settings, None);
    let (mut intake, mut output) =
        Intake::open(job, fresh, |_| Some(Columns::WINDOWS), followers, control, None)?;
    let mut state_entries = intake.checkpoints.state_entries()?.peekable();
    let objects = Arc::new(read_objects(&mut state_entries, &mut intake, &mut output)?);
    memory::check(job, objects.bytes(&job.follow) as u64)?;
    intake.validator.report.index = job.follow.to_string();
    tracing::info!("following {} objects with {}", objects.count(), intake.validator.report.index);

    let (division, shares) = output.divide()?.unzip();
    let spec =
        FollowSpec { plans, objects: Arc::clone(&objects), output: OutputSpec::new(job, division, control) };
    followers.start(&spec);
    let mut writer = FollowWriter { output, control: control.clone(), observe };
    let plan_stats = crate::dispatch::run(
        job,
        control,
        followers,
        &mut intake,
        &mut writer,
        |mut dispatcher, results| {
            dispatcher.attach(dataflow::start(job, spec, mesh, results, control)?);
            if let Some((topic, shares)) = job.output.as_ref().zip(shares) {
                followers.share_sink(topic, shares)?;
            }
            dispatch_all(&mut FollowPipeline::new(job, dispatcher, Arc::clone(&objects)), state_entries)
        },
    )?;
    let mut report = intake.close()?.completed(job, control.cpu_times(), started, plan_stats.first());
    memory::check_not_exceeded(job, plan_stats.first(), &format!("{} keys", report.live_keys))?;
    report.live_items = objects.count() as u64;
    if report.evicted > 0 {
        let growth = 1.0 + report.evicted as f64 / report.live_keys.max(1) as f64;
        report.memory_needed =
            Some(memory::needed(job, objects.bytes(&job.follow) as u64, growth * report.index_bytes as f64));
    }
    report.warn_of_losses();
    Ok((report, plan_stats.first().copied()))
}

/// Reads the objects of the checkpoint, and then those of the sources. No event is taken until this is done.
fn read_objects(
    state_entries: &mut Peekable<StateEntries>,
    intake: &mut Intake<'_>,
    output: &mut Output,
) -> Result<Objects, Error> {
    let Intake { merger, validator, .. } = intake;
    let mut objects = ObjectsBuilder::default();
    while let Some(Ok(StateEntry::Object(id, tokens))) =
        state_entries.next_if(|next| matches!(next, Ok(StateEntry::Object(_, tokens)) if !tokens.is_empty()))
    {
        objects.insert(id, tokens);
    }
    while !validator.has_failed_strict() {
        match merger.next(Some(Role::Objects))?.map(|queued| validator.validate_whole(queued)) {
            Ok(Validated::Accepted(ValidRecord { id, action: Action::Tokens(tokens), .. })) => {
                objects.insert(id, tokens)
            }
            Ok(Validated::Accepted(delete)) => {
                for id in KafkaParts::deleted_ids(delete.message.as_deref(), &delete.id) {
                    objects.delete(id);
                }
            }
            Ok(Validated::Refused(rejection)) => output.refuse(rejection.record, None)?,
            Err(Stall::Ended) => break,
            Err(stall) => merger.wait(stall),
        }
    }
    output.flush()?;
    // Fail now if a source of objects had only refused records. A live stream of events never ends, and would
    // get empty answers for ever.
    validator.check_sources()?;
    Ok(objects.finish())
}
