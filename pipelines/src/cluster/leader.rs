//! Process 0's end of the links.

use std::net::Shutdown;
use std::sync::Arc;

use crossbeam_channel::Sender;
use serde::Serialize;
use streamlsh_connectors::handoff::feed::{ReaderEvent, SplitId};
use streamlsh_connectors::source::Source;

use super::LeaderMessage;
use super::link::Link;
use crate::{Error, Report};

/// The leader's links to processes 1 and up, in order. The default has none, for a single process.
///
/// Sending ignores a broken link, since the thread that reads the link reports the break.
#[derive(Default)]
pub(crate) struct Followers(pub(super) Vec<Arc<Link>>);

impl Followers {
    /// Tells the followers to read their shares of `sources`. Their readers' events are forwarded to
    /// `events`, as if the readers were this process's own.
    pub(crate) fn read(&self, sources: &[Source], events: &Sender<ReaderEvent>) {
        let starts =
            || sources.iter().map(|source| (source.is_first, source.resume_points.clone())).collect();
        for link in &self.0 {
            let _ = link.send(&LeaderMessage::<()>::Read(starts()));
            let (link, events) = (Arc::clone(link), events.clone());
            std::thread::spawn(move || {
                // The link is read even after `events` has closed, so that the follower never blocks on
                // sending.
                let cause = loop {
                    match link.receive() {
                        Ok(event) => _ = events.send(event),
                        Err(cause) => break cause,
                    }
                };
                let _ = events.send(ReaderEvent::Failed(cause));
            });
        }
    }

    /// Returns a credit to the reader of `split` on that `process`.
    pub(crate) fn grant(&self, process: usize, split: SplitId) {
        let _ = self.0[process - 1].send(&LeaderMessage::<()>::Grant(split));
    }

    /// Tells the followers to start their workers with this `spec`.
    pub(crate) fn start(&self, spec: &impl Serialize) {
        for link in &self.0 {
            let _ = link.send(&LeaderMessage::Start(spec));
        }
    }

    /// Tells the followers how the run ended, so that all processes return the same report or fail together.
    pub(super) fn finish(&self, outcome: Result<&Report, &Error>) {
        for link in &self.0 {
            let _ = link.send(&LeaderMessage::<()>::Finish(
                outcome.map(|report| report.clone().into()).map_err(Error::to_string),
            ));
            link.shutdown(Shutdown::Write);
        }
    }
}
