//! Several processes as one run.
//!
//! Each pair of processes has a connection for timely. Each *follower* also has a link to process
//! 0, the *leader*: its Kafka readers' events go up it, and credits and orders come down.

mod follower;
mod handshake;
mod leader;
mod wire;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use streamlsh_connectors::feed::LaneId;

use self::follower::Follower;
pub(crate) use self::leader::Followers;
use crate::engine::Engine;
use crate::threads::Mesh;
use crate::{Control, Error, Job, Report};

/// What the leader tells a follower.
#[derive(Serialize, Deserialize)]
enum Order<Blueprint> {
    Grant(LaneId),
    Start(Blueprint),
    Finish(Result<Box<Report>, String>),
}

/// Connects this process to the others of its job, and plays its part: `lead` on process 0, and on
/// any other, the engine that `start` makes of the leader's blueprint.
pub(crate) fn run<Blueprint: DeserializeOwned, B: Send + 'static>(
    job: &Job,
    control: &Control,
    start: impl Fn(Blueprint, Mesh) -> Result<Engine<B>, Error>,
    lead: impl FnOnce(&Followers, Mesh) -> Result<Report, Error>,
) -> Result<Report, Error> {
    let (mesh, mut links) =
        if job.hosts.len() > 1 { handshake::connect(job, control)? } else { Default::default() };
    if let Some(link) = links.first_mut().and_then(Option::take) {
        return Follower { link, mesh }.serve(job, control, start);
    }
    let followers = Followers::new(job, links);
    let outcome = lead(&followers, mesh);
    followers.dismiss(outcome.as_ref());
    outcome
}
