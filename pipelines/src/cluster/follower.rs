//! A process other than 0: it lends its workers, reads its share of the Kafka partitions, and passes on calls.

use std::collections::HashMap;
use std::net::Shutdown;

use crossbeam_channel::{Receiver, Sender, select};
use serde::de::DeserializeOwned;
use streamlsh_connectors::feed::{ReaderEvent, ReaderHandle};
use streamlsh_connectors::source::Source;

use super::link::{Link, event_channel};
use super::{LeaderMessage, SourceStart};
use crate::job::memory;
use crate::runtime::engine::Engine;
use crate::runtime::network::Mesh;
use crate::{Control, Error, Job, Report};

pub(super) struct Follower<'a> {
    pub(super) job: &'a Job,
    pub(super) control: &'a Control,
    pub(super) link: &'a Link,
}

impl Follower<'_> {
    /// Follows the leader's orders until it says how the run ended.
    pub(super) fn serve<Spec: DeserializeOwned, B: Send + 'static>(
        &self,
        mesh: Mesh,
        start: impl Fn(Spec, Mesh) -> Result<Engine<B>, Error>,
    ) -> Result<Report, Error> {
        let ((sender, events), (running, done)) = (event_channel(), crossbeam_channel::bounded(0));
        std::thread::scope(|scope| {
            scope.spawn(|| self.relay(&events, &done));
            let outcome = self.obey(mesh, &sender, start);
            self.link.shut(Shutdown::Both);
            drop(running);
            outcome
        })
    }

    fn relay(&self, events: &Receiver<ReaderEvent>, done: &Receiver<()>) {
        let calls = self.job.calls();
        loop {
            let event = select! {
                recv(calls) -> call => call.ok(),
                recv(events) -> event => event.ok(),
                recv(self.control.bell()) -> _ => Some(ReaderEvent::Interrupted),
                recv(done) -> _ => None,
            };
            if event.is_none_or(|event| self.link.send(&event).is_err()) {
                return;
            }
        }
    }

    fn obey<Spec: DeserializeOwned, B: Send + 'static>(
        &self,
        mesh: Mesh,
        events: &Sender<ReaderEvent>,
        start: impl Fn(Spec, Mesh) -> Result<Engine<B>, Error>,
    ) -> Result<Report, Error> {
        let (mut mesh, mut engine, mut reader_handles) = (Some(mesh), None, HashMap::new());
        let verdict = loop {
            match self.link.receive() {
                Ok(LeaderMessage::Read(starts)) => reader_handles = self.read(starts, events),
                Ok(LeaderMessage::Grant(split)) => reader_handles
                    .get(&split.source)
                    .into_iter()
                    .for_each(|reader_handle| reader_handle.grant(split.partition)),
                Ok(LeaderMessage::Start(spec)) => {
                    engine = Some(start(spec, mesh.take().unwrap_or_default())?)
                }
                Ok(LeaderMessage::Reply(number, reply)) => {
                    if let Some(request_channel) = &self.job.request_channel {
                        request_channel.deliver(number, reply);
                    }
                }
                Ok(LeaderMessage::Finish(verdict)) => {
                    break verdict.map_err(|cause| format!("process 0 failed: {cause}"));
                }
                Err(cause) => break Err(cause),
            }
        };
        let finished = engine.map(Engine::finish).transpose();
        let report = verdict.map_err(Error::Failed)?;
        finished.map(|_| *report)
    }

    /// Returns a tap for each source of which it has a share, by number.
    fn read(&self, starts: Vec<SourceStart>, events: &Sender<ReaderEvent>) -> HashMap<usize, ReaderHandle> {
        let (job, mut reader_handles) = (self.job, HashMap::new());
        let sources = job
            .sources()
            .into_iter()
            .zip(starts)
            .map(|(source, (is_first, resume_points))| Source { is_first, resume_points, ..source });
        for source in sources.filter(|source| job.process < source.readers(job.hosts.len())) {
            let extra = self.control.extra_memory();
            let started = source.start(&job.read, job.share(), events.clone(), self.control.bytes(), extra);
            match started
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
