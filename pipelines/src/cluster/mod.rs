//! Several processes as one run.
//!
//! Each pair of processes has a connection for timely. Each *follower* also has a link to process
//! 0, the *leader*: its Kafka readers' events go up it, and credits and orders come down.

mod follower;
mod handshake;
mod leader;
mod wire;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::feed::LaneId;

use self::follower::Follower;
pub(crate) use self::leader::Followers;
use crate::engine::Blueprint;
use crate::threads::Mesh;
use crate::{Control, Error, Job, Report};

pub(crate) enum Membership {
    /// A process on its own is a leader with no followers.
    Leader(Followers, Mesh),
    Follower(Follower),
}

/// What the leader tells a follower.
#[derive(Serialize, Deserialize)]
enum Order {
    Grant(LaneId),
    Start(Blueprint),
    Finish(Result<Report, String>),
}

/// Connects this process to the others of its job.
pub(crate) fn join(job: &Job, control: &Control) -> Result<Membership, Error> {
    if job.hosts.len() <= 1 {
        return Ok(Membership::Leader(Followers::default(), Mesh::new()));
    }
    let (mesh, mut links) = handshake::connect(job, control)?;
    Ok(match links[0].take() {
        Some(link) => Membership::Follower(Follower { link, mesh }),
        None => Membership::Leader(Followers::new(job, links), mesh),
    })
}
