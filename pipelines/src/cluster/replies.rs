//! The way back to a caller, on whichever process it is.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::call::{Caller, Reply};

use super::link::Link;
use super::{Followers, Order};
use crate::Job;
use crate::hosting::Switchboard;

/// How long the end of a run waits for the last replies to be sent.
const PATIENCE: Duration = Duration::from_secs(1);

/// Sending never waits, so a process that is paused holds up no reply to another.
#[derive(Clone)]
pub(crate) struct Replies {
    own: Option<Switchboard>,
    others: Arc<Forwarders>,
}

/// A thread for each follower.
struct Forwarders {
    queues: Vec<Sender<(u64, Reply)>>,
    /// Disconnects when all have ended.
    done: Receiver<()>,
}

impl Replies {
    pub(crate) fn new(job: &Job, followers: &Followers) -> Self {
        let (running, done) = crossbeam_channel::bounded(0);
        let forward = |link: &Arc<Link>| {
            let (link, running, (queue, replies)) =
                (Arc::clone(link), running.clone(), crossbeam_channel::unbounded());
            std::thread::spawn(move || {
                let _until_it_ends = running;
                replies.iter().try_for_each(|(number, reply)| link.send(&Order::<()>::Reply(number, reply)))
            });
            queue
        };
        let queues = followers.0.iter().filter(|_| job.is_served()).map(forward).collect();
        Self { own: job.switchboard.clone(), others: Forwarders { queues, done }.into() }
    }

    pub(crate) fn send(&self, Caller { process, number }: Caller, reply: Reply) {
        match (process.checked_sub(1), &self.own) {
            // The thread that reads a broken link reports it.
            (Some(follower), _) => _ = self.others.queues[follower].send((number, reply)),
            (None, Some(own)) => own.deliver(number, reply),
            (None, None) => {}
        }
    }
}

impl Drop for Forwarders {
    fn drop(&mut self) {
        self.queues.clear();
        let _ = self.done.recv_timeout(PATIENCE);
    }
}
