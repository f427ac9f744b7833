//! The channel by which a server's requests reach its job.

use std::fmt;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::handoff::call::{Call, Reply};
use streamlsh_connectors::handoff::feed::ReaderEvent;

use super::Job;

/// Carries one process's calls to its job, and their replies back.
#[derive(Clone)]
pub struct RequestChannel {
    calls: (Sender<ReaderEvent>, Receiver<ReaderEvent>),
    deliver: Arc<dyn Fn(u64, Reply) + Send + Sync>,
    /// Whether calls may bring interests, for which the job must keep a catalogue.
    pub(crate) takes_interests: bool,
}

impl RequestChannel {
    /// `deliver` is called with each reply and the number of its caller. It must not block.
    pub fn new(takes_interests: bool, deliver: impl Fn(u64, Reply) + Send + Sync + 'static) -> Self {
        Self { calls: crossbeam_channel::unbounded(), deliver: Arc::new(deliver), takes_interests }
    }

    /// Queues a call for the job, and never blocks. The server must limit the number of unanswered calls.
    pub fn submit(&self, call: Call) {
        let _ = self.calls.0.send(ReaderEvent::Call(call));
    }

    pub(crate) fn deliver(&self, number: u64, reply: Reply) {
        (self.deliver)(number, reply);
    }
}

impl fmt::Debug for RequestChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RequestChannel")
    }
}

impl Job {
    /// Whether a server runs this job, and may send it calls.
    pub(crate) fn is_served(&self) -> bool {
        self.request_channel.is_some()
    }

    /// The calls that this process's server places. The channel never disconnects, and stays empty if there
    /// is no server.
    pub(crate) fn calls(&self) -> Receiver<ReaderEvent> {
        self.request_channel.as_ref().map_or_else(crossbeam_channel::never, |channel| channel.calls.1.clone())
    }
}
