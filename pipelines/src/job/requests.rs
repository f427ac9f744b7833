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
    on_suspension: Arc<dyn Fn(bool) + Send + Sync>,
    /// Whether calls may bring interests, for which the job must keep a catalogue.
    pub(crate) takes_interests: bool,
}

impl RequestChannel {
    /// `deliver` is called with each reply and the number of its caller. It must not block.
    pub fn new(takes_interests: bool, deliver: impl Fn(u64, Reply) + Send + Sync + 'static) -> Self {
        Self {
            calls: crossbeam_channel::unbounded(),
            deliver: Arc::new(deliver),
            on_suspension: Arc::new(|_| ()),
            takes_interests,
        }
    }

    /// Has `notify` called with true when the cluster has lost a process, and with false once that has rejoined.
    /// No call from before will get a reply, and none may be submitted meanwhile.
    pub fn on_suspension(self, notify: impl Fn(bool) + Send + Sync + 'static) -> Self {
        Self { on_suspension: Arc::new(notify), ..self }
    }

    pub(crate) fn set_suspended(&self, is_suspended: bool) {
        (self.on_suspension)(is_suspended);
        if is_suspended {
            // Their callers have been told to send them again.
            self.calls.1.try_iter().for_each(drop);
        }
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
