//! The part of a process other than 0: it runs workers, reads its share of the Kafka partitions, forwards its
//! server's calls, and runs the leader's errands.

use std::collections::HashMap;
use std::net::Shutdown;
use std::sync::Arc;
use std::thread::Scope;

use crossbeam_channel::{Receiver, Sender, select};
use serde::de::DeserializeOwned;
use streamlsh_connectors::handoff::feed::{ReaderEvent, ReaderHandle};
use streamlsh_connectors::source::Source;

use super::AttemptEnd;
use super::errands::ErrandRunner;
use super::link::Link;
use super::messages::{FollowerMessage, LeaderMessage, SourceStart};
use crate::job::memory;
use crate::runtime::engine::Engine;
use crate::runtime::network::Mesh;
use crate::{Control, Error, Job};

/// A follower's job, and its link to the leader.
pub(super) struct Follower<'a> {
    pub(super) job: &'a Job,
    pub(super) control: &'a Control,
    pub(super) link: &'a Arc<Link>,
    /// Whether this process has outlasted the loss of another.
    pub(super) has_rejoined: bool,
}

impl Follower<'_> {
    /// Acts on the leader's messages until the leader says how the run ended, or is lost.
    pub(super) fn serve<Spec: DeserializeOwned, B: Send + 'static>(
        &self,
        mesh: Mesh,
        start: impl Fn(Spec, Mesh) -> Result<Engine<B>, Error>,
    ) -> AttemptEnd {
        let (sender, events) = crossbeam_channel::unbounded();
        let (running, done) = crossbeam_channel::bounded(0);
        std::thread::scope(|scope| {
            scope.spawn(|| self.forward_events(&events, &done));
            let end = self.handle_messages(scope, mesh, &sender, start);
            self.link.shutdown(Shutdown::Both);
            drop(running);
            end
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
                recv(self.control.stop_signal()) -> _ => match self.control.is_stopping() {
                    true => Some(ReaderEvent::Interrupted),
                    // The signal was for an earlier attempt.
                    false => continue,
                },
                recv(done) -> _ => None,
            };
            if event.is_none_or(|event| self.link.send(&FollowerMessage::Event(event)).is_err()) {
                return;
            }
        }
    }

    /// The loop over the leader's messages. It then waits for this process's workers to end.
    fn handle_messages<'scope, Spec: DeserializeOwned, B: Send + 'static>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        mesh: Mesh,
        events: &Sender<ReaderEvent>,
        start: impl Fn(Spec, Mesh) -> Result<Engine<B>, Error>,
    ) -> AttemptEnd {
        let &Self { job, control, link, has_rejoined } = self;
        let mut has_begun = false;
        let (mut mesh, mut engine, mut reader_handles) = (Some(mesh), None, HashMap::new());
        let (errands, waiting_errands) = crossbeam_channel::unbounded();
        let end = loop {
            match link.receive() {
                Ok(LeaderMessage::Read(starts)) => {
                    (reader_handles, has_begun) = (self.start_readers(starts, events), true)
                }
                Ok(LeaderMessage::Grant(source, partitions)) => {
                    if let Some(reader) = reader_handles.get(&source) {
                        reader.grant(partitions);
                    }
                }
                Ok(LeaderMessage::Start(spec)) => match start(spec, mesh.take().unwrap_or_default()) {
                    Ok(started) => {
                        let (snapshots, sink_share) = (started.snapshots.clone(), started.sink_share.clone());
                        let (runner, waiting) = (
                            ErrandRunner { job, control, link, snapshots, sink_share },
                            waiting_errands.clone(),
                        );
                        scope.spawn(move || runner.run(waiting));
                        engine = Some(started);
                    }
                    Err(error) => break AttemptEnd::Finished(Err(error)),
                },
                Ok(LeaderMessage::Reply(number, reply)) => {
                    if let Some(request_channel) = &job.request_channel {
                        request_channel.deliver(number, reply);
                    }
                }
                Ok(LeaderMessage::Ask(number, errand)) => _ = errands.send((number, errand)),
                // Process 0 was started again with a mistake, and may yet be started without it.
                Ok(LeaderMessage::Finish(Err(cause))) if has_rejoined && !has_begun => {
                    break AttemptEnd::LostProcess(Error::Failed(format!("process 0 failed: {cause}")));
                }
                Ok(LeaderMessage::Finish(outcome)) => {
                    let failed = |cause| Error::Failed(format!("process 0 failed: {cause}"));
                    break AttemptEnd::Finished(outcome.map(|report| *report).map_err(failed));
                }
                Err(cause) => break AttemptEnd::LostProcess(Error::Failed(cause)),
            }
        };
        // A worker may be waiting for a broker.
        control.stop();
        match (end, engine.map(Engine::finish).transpose()) {
            (AttemptEnd::Finished(Ok(_)), Err(error)) => AttemptEnd::Finished(Err(error)),
            (_, Err(error)) if control.has_panicked() => AttemptEnd::Finished(Err(error)),
            (end, _) => end,
        }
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
        // Process 0 numbers the sources, since only it knows how many files a folder has.
        let topics = job.sources().into_iter().filter(|source| source.endpoint.is_topic());
        let sources =
            topics.zip(starts).map(|(source, SourceStart { number, is_first, resume_points, needs })| {
                Source { number, is_first, resume_points, needs, ..source }
            });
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
