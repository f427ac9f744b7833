//! What a server needs to stand in front of a job. This is internal to streamlsh, and may change in any release.

use std::fmt;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::call::{Call, Reply};
use streamlsh_connectors::feed::ReaderEvent;

pub use crate::job::memory::{body_bytes, resident_bytes};
pub use crate::job::monitor::{Lag, Monitor, Status, WorkerStatus};
pub use crate::search::dedup::DUPLICATE_SCORE;
use crate::{Control, Error, Job, Report};

/// Carries one process's calls to its job, and their replies back.
#[derive(Clone)]
pub struct RequestChannel {
    calls: (Sender<ReaderEvent>, Receiver<ReaderEvent>),
    deliver: Arc<dyn Fn(u64, Reply) + Send + Sync>,
    /// Whether calls may bring interests, for which the job must keep a catalogue.
    pub(crate) takes_interests: bool,
}

impl RequestChannel {
    /// `deliver` gets each reply with its caller's number, and must not wait.
    pub fn new(takes_interests: bool, deliver: impl Fn(u64, Reply) + Send + Sync + 'static) -> Self {
        Self { calls: crossbeam_channel::unbounded(), deliver: Arc::new(deliver), takes_interests }
    }

    /// Never waits. It is for the server to limit the calls that are unanswered.
    pub fn place(&self, call: Call) {
        let _ = self.calls.0.send(ReaderEvent::Call(call));
    }

    pub(crate) fn deliver(&self, number: u64, reply: Reply) {
        (self.deliver)(number, reply);
    }
}

impl fmt::Debug for RequestChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Switchboard")
    }
}

impl Job {
    pub(crate) fn is_served(&self) -> bool {
        self.request_channel.is_some()
    }

    /// Those that this process's server places. It never disconnects.
    pub(crate) fn calls(&self) -> Receiver<ReaderEvent> {
        self.request_channel.as_ref().map_or_else(crossbeam_channel::never, |board| board.calls.1.clone())
    }
}

/// [`crate::run`], with the calls of `request_channel` as one more source. It ends only when `control` stops it.
pub fn serve(job: &Job, request_channel: RequestChannel, control: &Control) -> Result<Report, Error> {
    if !request_channel.takes_interests && !job.interests.is_empty() {
        return Err(Error::Usage("--no-interests contradicts --interests".into()));
    }
    crate::run(&Job { request_channel: Some(request_channel), ..job.clone() }, control)
}

/// Has the job of `control`, which has not started yet, keep `monitor` up to date.
pub fn attach(monitor: &Arc<Monitor>, control: &Control) {
    control.attach(Arc::clone(monitor));
}

/// Whether the job of `control` has been told to stop.
pub fn is_stopping(control: &Control) -> bool {
    control.is_stopping()
}
