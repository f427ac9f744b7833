//! Runs one job on several processes.
//!
//! Each pair of processes has a connection for timely. Process 0 is the *leader*, and every other process, a
//! *follower*, also has a *link* to it. Over its link, a follower sends the heads of the records that it has
//! read, and the calls of its server. The leader sends back credits, replies, errands, and the orders to start
//! and to finish.
//!
//! timely cannot replace a process. So under `--rejoin` the loss of one ends an *attempt* on all the others,
//! which then connect anew and resume from the state, as a restarted process does.

mod errands;
mod follower;
mod greeting;
mod handshake;
mod leader;
mod link;
mod messages;
mod replies;
mod wire;

use std::sync::Arc;
use std::time::Instant;

use serde::de::DeserializeOwned;

use self::follower::Follower;
pub(crate) use self::leader::Followers;
use self::link::{Link, Watchdog};
pub(crate) use self::replies::Replies;
use crate::job::secret;
use crate::runtime::engine::Engine;
use crate::runtime::network::Mesh;
use crate::{Control, Error, Job, Report};

/// How one process's part in an attempt has ended.
#[expect(clippy::large_enum_variant, reason = "there is one for each attempt")]
enum AttemptEnd {
    Finished(Result<Report, Error>),
    /// Another process was lost, as this error says.
    LostProcess(Error),
}

/// Connects this process to the others of its job, and runs its part.
///
/// Process 0 runs `lead`. Any other process calls `start_follower` when the leader sends the dataflow's spec,
/// and waits for the leader's report. Both are called again for each attempt, with that attempt's control.
pub(crate) fn run<Spec: DeserializeOwned, B: Send + 'static>(
    job: &Job,
    control: &Control,
    start_follower: impl Fn(Spec, Mesh, &Control) -> Result<Engine<B>, Error>,
    mut lead: impl FnMut(&Followers, Mesh, &Control) -> Result<Report, Error>,
) -> Result<Report, Error> {
    if job.hosts.len() < 2 {
        return lead(&Followers::default(), Mesh::default(), control);
    }
    secret::check(job)?;
    let (mut rejoins, mut lost_at) = (0, None::<Instant>);
    loop {
        let attempt = &if job.rejoin.is_some() { control.for_attempt() } else { control.clone() };
        let (mesh, links) = join(job, attempt, lost_at.is_some())?;
        if let Some(lost_at) = lost_at {
            tracing::info!("all processes have rejoined, after {:.1?}", lost_at.elapsed());
            set_rejoining(job, control, false);
        }
        let end = if job.process > 0 {
            let follower =
                Follower { job, control: attempt, link: &links[0], has_rejoined: lost_at.is_some() };
            follower.serve(mesh, |spec, mesh| start_follower(spec, mesh, attempt))
        } else {
            let (followers, lost_peer) = (Followers::new(links), Arc::clone(&mesh.lost_peer));
            let may_rejoin = || job.rejoin.is_some() && !control.is_stopping() && !attempt.has_panicked();
            match lead(&followers, mesh, attempt) {
                Err(error) if lost_peer.get().is_some() && may_rejoin() => {
                    followers.disconnect();
                    AttemptEnd::LostProcess(lost_peer.get().cloned().map_or(error, Error::Failed))
                }
                outcome => {
                    let outcome = outcome.map(|report| Report { rejoins, ..report });
                    followers.finish(outcome.as_ref());
                    AttemptEnd::Finished(outcome)
                }
            }
        };
        match (end, job.rejoin) {
            (AttemptEnd::LostProcess(error), Some(patience)) if !control.is_stopping() => {
                tracing::warn!("{error}; waiting up to {patience} for all processes to rejoin");
                (rejoins, lost_at) = (rejoins + 1, Some(Instant::now()));
                set_rejoining(job, control, true);
            }
            (AttemptEnd::LostProcess(error), _) => return Err(error),
            (AttemptEnd::Finished(outcome), _) => return outcome,
        }
    }
}

/// Makes timely's connections, and this process's links.
fn join(job: &Job, control: &Control, is_rejoining: bool) -> Result<(Mesh, Vec<Arc<Link>>), Error> {
    let (sockets, links) = handshake::connect(job, control, is_rejoining)?;
    let mesh = Mesh { sockets, lost_peer: Default::default() };
    let failed = |error| Error::Failed(format!("cannot watch the other processes: {error}"));
    let watchdog = Watchdog::new(job, &mesh).map_err(failed)?;
    let link = |(process, socket): (usize, Option<_>)| {
        Some(Link::new(socket?, handshake::name(job, process), &watchdog, control))
    };
    let links = links.into_iter().enumerate().filter_map(link).collect::<Result<_, _>>().map_err(failed)?;
    Ok((mesh, links))
}

/// Tells this process's server whether the cluster is waiting for a process.
fn set_rejoining(job: &Job, control: &Control, is_rejoining: bool) {
    job.request_channel.iter().for_each(|channel| channel.set_suspended(is_rejoining));
    control.show(|status| {
        status.is_rejoining = is_rejoining;
        status.rejoins += u64::from(is_rejoining);
    });
}
