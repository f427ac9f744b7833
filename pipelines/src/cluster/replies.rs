//! Routes a reply to its caller, on whichever process's server the call came in.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use streamlsh_connectors::handoff::call::{Caller, Reply};

use super::Followers;
use super::messages::LeaderMessage;
use crate::Job;
use crate::job::requests::RequestChannel;
use crate::sync::Outboxes;

/// How long the end of a run waits for the last replies to be sent.
const TIMEOUT: Duration = Duration::from_secs(1);

/// The leader's handle for replying to callers. Sending never blocks, so a follower that is paused holds up
/// no reply to another process.
#[derive(Clone)]
pub(crate) struct Replies {
    /// The channel to this process's own server.
    own: Option<RequestChannel>,
    /// A queue for each follower, of replies with their callers' numbers.
    others: Arc<Outboxes<(u64, Reply)>>,
}

impl Replies {
    pub(crate) fn new(job: &Job, followers: &Followers) -> Self {
        let peers = if job.is_served() { &followers.peers[..] } else { &[] };
        let forwarders = peers.iter().map(|peer| Arc::clone(&peer.link)).map(|link| {
            move |replies: Receiver<_>| {
                // The thread that reads a broken link reports it.
                _ = replies
                    .iter()
                    .try_for_each(|(number, reply)| link.send(&LeaderMessage::<()>::Reply(number, reply)));
            }
        });
        Self { own: job.request_channel.clone(), others: Outboxes::start(TIMEOUT, forwarders).into() }
    }

    pub(crate) fn send(&self, Caller { process, number }: Caller, reply: Reply) {
        match (process.checked_sub(1), &self.own) {
            (Some(follower), _) => self.others.send(follower, (number, reply)),
            (None, Some(own)) => own.deliver(number, reply),
            (None, None) => {}
        }
    }
}
