//! Process 0's end of the links.

use std::net::{Shutdown, TcpStream};

use crossbeam_channel::Sender;
use serde::Serialize;
use streamlsh_connectors::feed::{Event, LaneId};

use super::{Order, wire};
use crate::threads::Mesh;
use crate::{Error, Job, Report};

/// Processes 1 and up, in order, each with its host.
///
/// Sending ignores a broken link, since the thread that reads it reports the break.
#[derive(Default)]
pub(crate) struct Followers(Vec<(String, TcpStream)>);

impl Followers {
    pub(super) fn new(job: &Job, links: Mesh) -> Self {
        Self(job.hosts.iter().zip(links).filter_map(|(host, link)| Some((host.clone(), link?))).collect())
    }

    /// Passes on what their readers report, as if those were this process's own.
    pub(crate) fn forward_events(&self, events: &Sender<Event>) -> Result<(), Error> {
        for (process, (host, link)) in (1..).zip(&self.0) {
            let lost = format!("lost the connection to process {process} ({host})");
            let (link, events) = (
                link.try_clone().map_err(|error| Error::Failed(format!("{lost}: {error}")))?,
                events.clone(),
            );
            std::thread::spawn(move || {
                // It reads on when nobody listens, so that the follower never blocks on the link.
                while let Ok(event) = wire::receive(&link, u64::MAX) {
                    let _ = events.send(event);
                }
                let _ = events.send(Event::Failed(lost));
            });
        }
        Ok(())
    }

    pub(crate) fn grant(&self, process: usize, lane: LaneId) {
        let _ = wire::send(&self.0[process - 1].1, &Order::<()>::Grant(lane));
    }

    pub(crate) fn start(&self, blueprint: &impl Serialize) {
        self.0.iter().for_each(|(_, link)| _ = wire::send(link, &Order::Start(blueprint)));
    }

    /// Tells them how the run ended, so that all processes exit alike.
    pub(super) fn dismiss(&self, outcome: Result<&Report, &Error>) {
        for (_, link) in &self.0 {
            let _ = wire::send(
                link,
                &Order::<()>::Finish(outcome.map(|report| report.clone().into()).map_err(Error::to_string)),
            );
            let _ = link.shutdown(Shutdown::Write);
        }
    }
}
