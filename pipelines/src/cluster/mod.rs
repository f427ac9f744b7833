//! Runs one job on several processes.
//!
//! Each pair of processes has a connection for timely. Process 0 is the *leader*, and every other process, a
//! *follower*, also has a *link* to it. Over its link, a follower sends the events of its Kafka readers and
//! the calls of its server. The leader sends back credits, replies, and the orders to start and to finish.

mod follower;
mod greeting;
mod handshake;
mod leader;
mod link;
mod replies;
mod wire;

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::call::Reply;
use streamlsh_connectors::handoff::feed::SplitId;
use streamlsh_connectors::record::offset::ResumePoint;

use self::follower::Follower;
pub(crate) use self::leader::Followers;
pub(crate) use self::link::event_channel;
use self::link::{Link, Watchdog};
pub(crate) use self::replies::Replies;
use crate::job::secret;
use crate::runtime::engine::Engine;
use crate::runtime::network::Mesh;
use crate::{Control, Error, Job, Report};

/// How to start reading a source: whether it is the first of its role, and the resume point of each
/// partition.
type SourceStart = (bool, BTreeMap<u32, ResumePoint>);

/// What the leader tells a follower.
#[derive(Serialize, Deserialize)]
enum LeaderMessage<Spec> {
    /// Start reading your share of the sources. There is an entry for each source of the job.
    Read(Vec<SourceStart>),
    /// Give this split's reader one more credit.
    Grant(SplitId),
    /// Start your workers, with this spec of the dataflow.
    Start(Spec),
    /// Deliver this reply to your server's caller with this number.
    Reply(u64, Reply),
    /// The run has ended, with this report or this error.
    Finish(Result<Box<Report>, String>),
}

/// Connects this process to the others of its job, and runs its part.
///
/// Process 0 runs `lead`. Any other process calls `start_follower` when the leader sends the dataflow's spec,
/// and waits for the leader's report.
pub(crate) fn run<Spec: DeserializeOwned, B: Send + 'static>(
    job: &Job,
    control: &Control,
    start_follower: impl Fn(Spec, Mesh) -> Result<Engine<B>, Error>,
    lead: impl FnOnce(&Followers, Mesh) -> Result<Report, Error>,
) -> Result<Report, Error> {
    if job.hosts.len() < 2 {
        return lead(&Followers::default(), Mesh::default());
    }
    secret::check(job)?;
    let (sockets, links) = handshake::connect(job, control)?;
    let mesh = Mesh { sockets, lost_peer: Default::default() };
    let failed = |error| Error::Failed(format!("cannot watch the other processes: {error}"));
    let watchdog = Watchdog::new(job, &mesh).map_err(failed)?;
    let link = |(process, socket): (usize, Option<_>)| {
        Some(Link::new(socket?, handshake::name(job, process), &watchdog))
    };
    let links =
        links.into_iter().enumerate().filter_map(link).collect::<Result<Vec<_>, _>>().map_err(failed)?;
    if job.process > 0 {
        return Follower { job, control, link: &links[0] }.serve(mesh, start_follower);
    }
    let followers = Followers(links);
    let outcome = lead(&followers, mesh);
    followers.finish(outcome.as_ref());
    outcome
}
