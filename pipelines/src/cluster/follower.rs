//! A process other than 0: it lends its workers, and reads its share of the Kafka partitions.

use std::collections::HashMap;
use std::net::{Shutdown, TcpStream};

use crossbeam_channel::{Receiver, select};
use serde::de::DeserializeOwned;
use streamlsh_connectors::feed::{Event, Tap};

use super::{Order, wire};
use crate::engine::Engine;
use crate::intake::event_channel;
use crate::threads::Mesh;
use crate::{Control, Error, Job, Report};

pub(super) struct Follower {
    pub(super) link: TcpStream,
    pub(super) mesh: Mesh,
}

impl Follower {
    /// Follows the leader's orders until it says how the run ended.
    pub(super) fn serve<Blueprint: DeserializeOwned, B: Send + 'static>(
        self,
        job: &Job,
        control: &Control,
        start: impl Fn(Blueprint, Mesh) -> Result<Engine<B>, Error>,
    ) -> Result<Report, Error> {
        let Self { link, mesh } = self;
        let (sender, events) = event_channel();
        let mut taps = HashMap::new();
        for source in job.sources().iter().filter(|source| job.process < source.readers(job.hosts.len())) {
            match source.start(&job.read, job.share(), sender.clone(), control.bytes()) {
                Ok((tap, _)) => _ = taps.insert(source.number, tap),
                Err(error) => _ = sender.send(Event::Failed(format!("process {}: {error}", job.process))),
            }
        }
        let (running, done) = crossbeam_channel::bounded(0);
        std::thread::scope(|scope| {
            scope.spawn(|| relay(&events, &done, &link, control));
            let outcome = obey(job, &link, mesh, &taps, start);
            let _ = link.shutdown(Shutdown::Both);
            drop(running);
            outcome
        })
    }
}

fn relay(events: &Receiver<Event>, done: &Receiver<()>, link: &TcpStream, control: &Control) {
    loop {
        let event = select! {
            recv(events) -> event => event.ok(),
            recv(control.bell()) -> _ => Some(Event::Interrupted),
            recv(done) -> _ => None,
        };
        if event.is_none_or(|event| wire::send(link, &event).is_err()) {
            return;
        }
    }
}

fn obey<Blueprint: DeserializeOwned, B: Send + 'static>(
    job: &Job,
    link: &TcpStream,
    mesh: Mesh,
    taps: &HashMap<usize, Tap>,
    start: impl Fn(Blueprint, Mesh) -> Result<Engine<B>, Error>,
) -> Result<Report, Error> {
    let (mut mesh, mut engine) = (Some(mesh), None);
    let verdict = loop {
        match wire::receive(link, u64::MAX) {
            Ok(Order::Grant(lane)) => {
                taps.get(&lane.source).into_iter().for_each(|tap| tap.grant(lane.partition))
            }
            Ok(Order::Start(blueprint)) => engine = Some(start(blueprint, mesh.take().unwrap_or_default())?),
            Ok(Order::Finish(verdict)) => {
                break verdict.map_err(|cause| format!("process 0 failed: {cause}"));
            }
            Err(_) => break Err(format!("lost the connection to process 0 ({})", job.hosts[0])),
        }
    };
    let finished = engine.map(Engine::finish).transpose();
    let report = verdict.map_err(Error::Failed)?;
    finished.map(|_| *report)
}
