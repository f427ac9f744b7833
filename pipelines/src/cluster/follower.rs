//! The part of a process other than 0: it runs workers, reads its share of the Kafka partitions, and forwards
//! its server's calls.

use std::collections::HashMap;
use std::net::Shutdown;

use crossbeam_channel::{Receiver, Sender, select};
use serde::de::DeserializeOwned;
use streamlsh_connectors::handoff::feed::{ReaderEvent, ReaderHandle};
use streamlsh_connectors::source::Source;

use super::link::{Link, event_channel};
use super::{LeaderMessage, SourceStart};
use crate::job::memory;
use crate::runtime::engine::Engine;
use crate::runtime::network::Mesh;
use crate::{Control, Error, Job, Report};

/// A follower's job, and its link to the leader.
pub(super) struct Follower<'a> {
    pub(super) job: &'a Job,
    pub(super) control: &'a Control,
    pub(super) link: &'a Link,
}

impl Follower<'_> {
    /// Acts on the leader's messages until the leader says how the run ended, or is lost.
    pub(super) fn serve<Spec: DeserializeOwned, B: Send + 'static>(
        &self,
        mesh: Mesh,
        start: impl Fn(Spec, Mesh) -> Result<Engine<B>, Error>,
    ) -> Result<Report, Error> {
        let (sender, events) = event_channel();
        let (running, done) = crossbeam_channel::bounded(0);
        std::thread::scope(|scope| {
            scope.spawn(|| self.forward_events(&events, &done));
            let outcome = self.handle_messages(mesh, &sender, start);
            self.link.shutdown(Shutdown::Both);
            drop(running);
            outcome
        })
    }

    /// Sends the leader this process's calls, its readers' `events`, and any request to stop. It ends when
    /// `done` disconnects or the link breaks.
    fn forward_events(&self, events: &Receiver<ReaderEvent>, done: &Receiver<()>) {
        let calls = self.job.calls();
        loop {
            let event = select! {
                recv(calls) -> call => call.ok(),
                recv(events) -> event => event.ok(),
                recv(self.control.stop_signal()) -> _ => Some(ReaderEvent::Interrupted),
                recv(done) -> _ => None,
            };
            if event.is_none_or(|event| self.link.send(&event).is_err()) {
                return;
            }
        }
    }

    /// The loop over the leader's messages. It then waits for this process's workers to end.
    fn handle_messages<Spec: DeserializeOwned, B: Send + 'static>(
        &self,
        mesh: Mesh,
        events: &Sender<ReaderEvent>,
        start: impl Fn(Spec, Mesh) -> Result<Engine<B>, Error>,
    ) -> Result<Report, Error> {
        let mut mesh = Some(mesh);
        let mut engine = None;
        let mut reader_handles = HashMap::new();
        let outcome = loop {
            match self.link.receive() {
                Ok(LeaderMessage::Read(starts)) => reader_handles = self.start_readers(starts, events),
                Ok(LeaderMessage::Grant(split)) => {
                    if let Some(reader_handle) = reader_handles.get(&split.source) {
                        reader_handle.grant(split.partition);
                    }
                }
                Ok(LeaderMessage::Start(spec)) => {
                    engine = Some(start(spec, mesh.take().unwrap_or_default())?)
                }
                Ok(LeaderMessage::Reply(number, reply)) => {
                    if let Some(request_channel) = &self.job.request_channel {
                        request_channel.deliver(number, reply);
                    }
                }
                Ok(LeaderMessage::Finish(outcome)) => {
                    break outcome.map_err(|cause| format!("process 0 failed: {cause}"));
                }
                Err(cause) => break Err(cause),
            }
        };
        let finished = engine.map(Engine::finish).transpose();
        let report = outcome.map_err(Error::Failed)?;
        finished.map(|_| *report)
    }

    /// Starts a reader for each source of which this process has a share, and returns their handles by source
    /// number. A reader that cannot start is reported on `events`.
    fn start_readers(
        &self,
        starts: Vec<SourceStart>,
        events: &Sender<ReaderEvent>,
    ) -> HashMap<usize, ReaderHandle> {
        let job = self.job;
        let mut reader_handles = HashMap::new();
        let sources = job
            .sources()
            .into_iter()
            .zip(starts)
            .map(|(source, (is_first, resume_points))| Source { is_first, resume_points, ..source });
        // Only process 0 reads files, so none is left waiting here.
        let (mut starter, extra) =
            (job.reader_starter(events.clone(), self.control), self.control.extra_memory());
        for source in sources.filter(|source| job.process < source.readers(job.hosts.len())) {
            match starter
                .start(&source)
                .map_err(Error::from)
                .and_then(|started| memory::check(job, extra.bytes() as u64).map(|()| started))
            {
                Ok(started) => _ = reader_handles.insert(source.number, started.reader_handle),
                Err(error) => {
                    _ = events.send(ReaderEvent::Failed(format!("process {}: {error}", job.process)))
                }
            }
        }
        reader_handles
    }
}
