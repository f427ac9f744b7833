//! A process other than 0: it lends its workers, reads its share of the Kafka partitions, and passes on calls.

use std::collections::HashMap;
use std::net::Shutdown;

use crossbeam_channel::{Receiver, Sender, select};
use serde::de::DeserializeOwned;
use streamlsh_connectors::feed::{Event, Tap};
use streamlsh_connectors::source::Source;

use super::link::Link;
use super::{Order, Start};
use crate::intake::merger::event_channel;
use crate::job::memory;
use crate::runtime::engine::Engine;
use crate::runtime::workers::Mesh;
use crate::{Control, Error, Job, Report};

pub(super) struct Follower<'a> {
    pub(super) job: &'a Job,
    pub(super) control: &'a Control,
    pub(super) link: &'a Link,
}

impl Follower<'_> {
    /// Follows the leader's orders until it says how the run ended.
    pub(super) fn serve<Blueprint: DeserializeOwned, B: Send + 'static>(
        &self,
        mesh: Mesh,
        start: impl Fn(Blueprint, Mesh) -> Result<Engine<B>, Error>,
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

    fn relay(&self, events: &Receiver<Event>, done: &Receiver<()>) {
        let calls = self.job.calls();
        loop {
            let event = select! {
                recv(calls) -> call => call.ok(),
                recv(events) -> event => event.ok(),
                recv(self.control.bell()) -> _ => Some(Event::Interrupted),
                recv(done) -> _ => None,
            };
            if event.is_none_or(|event| self.link.send(&event).is_err()) {
                return;
            }
        }
    }

    fn obey<Blueprint: DeserializeOwned, B: Send + 'static>(
        &self,
        mesh: Mesh,
        events: &Sender<Event>,
        start: impl Fn(Blueprint, Mesh) -> Result<Engine<B>, Error>,
    ) -> Result<Report, Error> {
        let (mut mesh, mut engine, mut taps) = (Some(mesh), None, HashMap::new());
        let verdict = loop {
            match self.link.receive() {
                Ok(Order::Read(starts)) => taps = self.read(starts, events),
                Ok(Order::Grant(lane)) => {
                    taps.get(&lane.source).into_iter().for_each(|tap| tap.grant(lane.partition))
                }
                Ok(Order::Start(blueprint)) => {
                    engine = Some(start(blueprint, mesh.take().unwrap_or_default())?)
                }
                Ok(Order::Reply(number, reply)) => {
                    if let Some(switchboard) = &self.job.switchboard {
                        switchboard.deliver(number, reply);
                    }
                }
                Ok(Order::Finish(verdict)) => {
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
    fn read(&self, starts: Vec<Start>, events: &Sender<Event>) -> HashMap<usize, Tap> {
        let (job, mut taps) = (self.job, HashMap::new());
        let sources = job.sources().into_iter().zip(starts).map(|(source, (is_first, reprises))| Source {
            is_first,
            reprises,
            ..source
        });
        for source in sources.filter(|source| job.process < source.readers(job.hosts.len())) {
            let extra = self.control.extra_memory();
            let started = source.start(&job.read, job.share(), events.clone(), self.control.bytes(), extra);
            match started
                .map_err(Error::from)
                .and_then(|started| memory::check(job, extra.bytes() as u64).map(|()| started))
            {
                Ok(started) => _ = taps.insert(source.number, started.tap),
                Err(error) => _ = events.send(Event::Failed(format!("process {}: {error}", job.process))),
            }
        }
        taps
    }
}
