//! Process 0's end of the links.

use std::net::Shutdown;
use std::sync::Arc;

use crossbeam_channel::Sender;
use serde::Serialize;
use streamlsh_connectors::feed::{ReaderEvent, SplitId};
use streamlsh_connectors::source::Source;

use super::LeaderMessage;
use super::link::Link;
use crate::{Error, Report};

/// Processes 1 and up, in order.
///
/// Sending ignores a broken link, since the thread that reads it reports the break.
#[derive(Default)]
pub(crate) struct Followers(pub(super) Vec<Arc<Link>>);

impl Followers {
    /// Has them read their shares of `sources`, and passes on what their readers report as if those
    /// were this process's own.
    pub(crate) fn read(&self, sources: &[Source], events: &Sender<ReaderEvent>) {
        let starts =
            || sources.iter().map(|source| (source.is_first, source.resume_points.clone())).collect();
        for link in &self.0 {
            let _ = link.send(&LeaderMessage::<()>::Read(starts()));
            let (link, events) = (Arc::clone(link), events.clone());
            std::thread::spawn(move || {
                // It reads on when nobody listens, so that the follower never blocks on the link.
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

    pub(crate) fn grant(&self, process: usize, split: SplitId) {
        let _ = self.0[process - 1].send(&LeaderMessage::<()>::Grant(split));
    }

    pub(crate) fn start(&self, spec: &impl Serialize) {
        for link in &self.0 {
            let _ = link.send(&LeaderMessage::Start(spec));
        }
    }

    /// Tells them how the run ended, so that all processes exit alike.
    pub(super) fn finish(&self, outcome: Result<&Report, &Error>) {
        for link in &self.0 {
            let _ = link.send(&LeaderMessage::<()>::Finish(
                outcome.map(|report| report.clone().into()).map_err(Error::to_string),
            ));
            link.shutdown(Shutdown::Write);
        }
    }
}
