//! A follower's side of the errands that may take long. They have a thread of their own, so that credits and
//! replies go on flowing.

use std::sync::Arc;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use serde::Serialize;
use streamlsh_connectors::handoff::feed::ReaderEvent;
use streamlsh_core::message::checkpoint::StateEntry;

use super::link::Link;
use super::messages::{Errand, FollowerMessage};
use crate::output::{FLUSH_INTERVAL, Output};
use crate::runtime::sink_share::SinkShare;
use crate::runtime::snapshots::Snapshots;
use crate::state::{PartWriter, StateEntries};
use crate::{Control, Error, Job};

/// The size of the entries that go to the leader at a time.
const PAGE_BYTES: usize = 1 << 18;

/// What the errands act on.
pub(super) struct ErrandRunner<'a> {
    pub(super) job: &'a Job,
    pub(super) control: &'a Control,
    pub(super) link: &'a Arc<Link>,
    pub(super) snapshots: Snapshots,
    pub(super) sink_share: SinkShare,
}

impl ErrandRunner<'_> {
    /// Runs the `errands` in turn, until there are no more.
    pub(super) fn run(self, errands: Receiver<(u64, Errand)>) {
        let _meter = self.control.cpu_times().meter("checkpoints");
        let (mut part_outcome, mut unsent, mut has_failed) = (Ok(()), None, false);
        loop {
            let (number, errand) = match errands.recv_timeout(FLUSH_INTERVAL) {
                Ok(errand) => errand,
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    if !has_failed && let Err(error) = self.sink_share.poll() {
                        has_failed = true;
                        let _ = self
                            .link
                            .send(&FollowerMessage::Event(ReaderEvent::Failed(self.describe(error))));
                    }
                    continue;
                }
            };
            match errand {
                Errand::FetchBody(slot) => self.report(number, Ok(self.control.bodies().take_one(slot))),
                Errand::OpenSink(topic, share) => {
                    let (control, link) = (self.control.clone(), Arc::clone(self.link));
                    let stopping = Arc::new(move || control.is_stopping() || link.is_peer_stopping());
                    let open = || Ok(Output::open_share(self.job, &topic.parse()?, share, stopping)?);
                    self.report(number, open().map(|output| self.sink_share.open(output)));
                }
                Errand::SinkPosition => {
                    self.report(number, self.sink_share.take_position().map_err(Error::from))
                }
                Errand::FinishSink => self.report(number, self.sink_share.finish().map_err(Error::from)),
                Errand::BeginPart(name) => {
                    let part = self.job.state.as_ref().and_then(|folder| PartWriter::open(folder, name));
                    self.report(number, Ok(part.is_some()));
                    part_outcome = part.map_or(Ok(()), |part| part.write(self.snapshots.take()));
                }
                Errand::EndPart => self.report(number, part_outcome.clone()),
                Errand::NextPage => {
                    let page = next_page(unsent.get_or_insert_with(|| self.snapshots.take()));
                    unsent.take_if(|_| !page.as_ref().is_ok_and(|page| !page.is_empty()));
                    self.report(number, page);
                }
            }
        }
    }

    fn describe(&self, error: impl std::fmt::Display) -> String {
        format!("process {}: {error}", self.job.process)
    }

    fn report(&self, number: u64, outcome: Result<impl Serialize, Error>) {
        let encoded = outcome
            .map_err(|error| self.describe(error))
            .and_then(|value| bincode::serialize(&value).map_err(|error| self.describe(error)));
        // The thread that reads a broken link reports it.
        let _ = self.link.send(&FollowerMessage::Done(number, encoded.map(Into::into)));
    }
}

fn next_page(entries: &mut StateEntries) -> Result<Vec<StateEntry>, Error> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    while bytes < PAGE_BYTES
        && let Some(entry) = entries.next().transpose()?
    {
        bytes += entry.bytes();
        page.push(entry);
    }
    Ok(page)
}
