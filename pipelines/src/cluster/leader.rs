//! Process 0's end of the links.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::net::Shutdown;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use crossbeam_channel::{Receiver, Sender};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;
use streamlsh_connectors::handoff::feed::ReaderEvent;
use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::record::head::BodySlot;
use streamlsh_connectors::sink::SinkPosition;
use streamlsh_connectors::sink::division::TopicShare;
use streamlsh_connectors::source::Source;
use streamlsh_core::message::checkpoint::StateEntry;

use super::link::Link;
use super::messages::{Errand, FollowerMessage, LeaderMessage, SourceStart};
use crate::state::{NewParts, StateEntries, merge_entries};
use crate::sync::lock;
use crate::{Endpoint, Error, Report};

type ErrandOutcome = Result<ByteBuf, String>;

/// The link to one follower, and the errands that it has not reported on.
pub(super) struct Peer {
    pub(super) link: Arc<Link>,
    errands_sent: AtomicU64,
    /// `None` once the link has broken.
    awaited: Mutex<Option<HashMap<u64, Sender<ErrandOutcome>>>>,
}

/// An errand that will report a `T`.
struct PendingErrand<T> {
    link: Arc<Link>,
    outcome: Receiver<ErrandOutcome>,
    reports: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> PendingErrand<T> {
    fn wait(self) -> Result<T, Error> {
        let bytes =
            self.outcome.recv().unwrap_or_else(|_| Err(self.link.describe_loss())).map_err(Error::Failed)?;
        bincode::deserialize(&bytes).map_err(|error| Error::Failed(error.to_string()))
    }
}

impl Peer {
    fn ask<T>(&self, errand: Errand) -> PendingErrand<T> {
        let (number, (report, outcome)) =
            (self.errands_sent.fetch_add(1, Relaxed), crossbeam_channel::bounded(1));
        lock(&self.awaited).as_mut().map(|awaited| awaited.insert(number, report));
        self.send(&LeaderMessage::<()>::Ask(number, errand));
        PendingErrand { link: Arc::clone(&self.link), outcome, reports: PhantomData }
    }

    /// A broken link is ignored, since the thread that reads the link reports the break.
    fn send(&self, message: &LeaderMessage<impl Serialize>) {
        let _ = self.link.send(message);
    }

    /// Reads the link until it breaks. That goes on after `events` has closed, so that the follower never
    /// blocks on sending.
    fn read_link(&self, events: &Sender<ReaderEvent>) {
        let cause = loop {
            match self.link.receive() {
                Ok(FollowerMessage::Event(event)) => _ = events.send(event),
                Ok(FollowerMessage::Done(number, outcome)) => {
                    let report = lock(&self.awaited).as_mut().and_then(|awaited| awaited.remove(&number));
                    report.map(|report| report.send(outcome));
                }
                Err(cause) => break cause,
            }
        };
        *lock(&self.awaited) = None;
        let _ = events.send(ReaderEvent::Failed(cause));
    }

    /// The entries of the follower's snapshots. Each page is asked for while the one before it is in use.
    fn fetch_snapshots(self: &Arc<Self>) -> StateEntries {
        let peer = Arc::clone(self);
        let mut next = Some(peer.ask::<Vec<StateEntry>>(Errand::NextPage));
        let next_page = move || {
            let page = next.take()?.wait();
            next = page.as_ref().is_ok_and(|page| !page.is_empty()).then(|| peer.ask(Errand::NextPage));
            Some(page)
        };
        Box::new(itertools::Itertools::flatten_ok(std::iter::from_fn(next_page)))
    }
}

/// The leader's links to processes 1 and up, in order. The default has none, for a single process.
#[derive(Clone, Default)]
pub(crate) struct Followers {
    pub(super) peers: Vec<Arc<Peer>>,
    /// Brings their events. `None` if there are no followers.
    events: Option<(Sender<ReaderEvent>, Receiver<ReaderEvent>)>,
    /// How many of them, from the first, write a share of the sink.
    writers: Arc<AtomicUsize>,
}

impl Followers {
    /// Starts a thread to read each of the `links`.
    pub(super) fn new(links: Vec<Arc<Link>>) -> Self {
        let events = crossbeam_channel::unbounded();
        let start = |link| {
            let peer = Arc::new(Peer {
                link,
                errands_sent: AtomicU64::new(0),
                awaited: Some(HashMap::new()).into(),
            });
            let (reading, events) = (Arc::clone(&peer), events.0.clone());
            std::thread::spawn(move || reading.read_link(&events));
            peer
        };
        Self { peers: links.into_iter().map(start).collect(), events: Some(events), writers: Arc::default() }
    }

    /// The channel for the events of this process's readers, which also brings those of the followers'. Credits
    /// bound the records in it, and the servers' pools the calls.
    pub(crate) fn event_channel(&self) -> (Sender<ReaderEvent>, Receiver<ReaderEvent>) {
        self.events.clone().unwrap_or_else(crossbeam_channel::unbounded)
    }

    /// Tells the followers to read their shares of `sources`.
    pub(crate) fn read(&self, sources: &[Source]) {
        let start = |source: &Source| SourceStart {
            number: source.number,
            is_first: source.is_first,
            resume_points: source.resume_points.clone(),
            needs: source.needs,
        };
        let message = LeaderMessage::<()>::Read(
            sources.iter().filter(|source| source.endpoint.is_topic()).map(start).collect(),
        );
        self.peers.iter().for_each(|peer| peer.send(&message));
    }

    /// Returns a credit for each of these `partitions` to the reader of a `source` on that `process`.
    pub(crate) fn grant(&self, process: usize, source: usize, partitions: Vec<u32>) {
        self.peers[process - 1].send(&LeaderMessage::<()>::Grant(source, partitions));
    }

    /// Takes a body out of the store of that `process`.
    pub(crate) fn fetch_body(&self, process: usize, slot: BodySlot) -> Result<Option<Entry>, Error> {
        self.peers[process - 1].ask(Errand::FetchBody(slot)).wait()
    }

    /// Tells the followers to start their workers with this `spec`.
    pub(crate) fn start(&self, spec: &impl Serialize) {
        self.peers.iter().for_each(|peer| peer.send(&LeaderMessage::Start(spec)));
    }

    /// Has the followers, whose workers have been started, open these `shares` of the `topic` of answers.
    pub(crate) fn share_sink(&self, topic: &Endpoint, shares: Vec<TopicShare>) -> Result<(), Error> {
        self.writers.store(shares.len(), Relaxed);
        let open = |(peer, share): (&Arc<Peer>, _)| peer.ask(Errand::OpenSink(topic.to_string(), share));
        let opening: Vec<_> = self.peers.iter().zip(shares).map(open).collect();
        opening.into_iter().try_for_each(PendingErrand::wait)
    }

    /// Gives an `errand` to each follower that writes a share of the sink, and returns what they report.
    fn ask_writers<T: DeserializeOwned>(&self, errand: fn() -> Errand) -> Result<Vec<T>, Error> {
        let pending: Vec<_> =
            self.peers[..self.writers.load(Relaxed)].iter().map(|peer| peer.ask(errand())).collect();
        pending.into_iter().map(PendingErrand::wait).collect()
    }

    /// Their positions in the sink at the save whose batch has just had its results.
    pub(crate) fn sink_positions(&self) -> Result<Vec<SinkPosition>, Error> {
        let positions = self.ask_writers(|| Errand::SinkPosition)?.into_iter().collect::<Option<_>>();
        positions.ok_or_else(|| Error::Failed("a process has no position in the sink".into()))
    }

    /// Waits until all their output has arrived, and returns their count of differing answers.
    pub(crate) fn finish_sink(&self) -> Result<u64, Error> {
        Ok(self.ask_writers::<u64>(|| Errand::FinishSink)?.into_iter().sum())
    }

    /// The entries of each follower's snapshots.
    pub(crate) fn fetch_snapshots(&self) -> Vec<StateEntries> {
        self.peers.iter().map(Peer::fetch_snapshots).collect()
    }

    /// Has each follower that shares the state folder write one of the `parts`. Returns the entries of all the
    /// others, merged with this process's `own`. Those end once the parts are durable.
    pub(crate) fn gather_checkpoint(
        &self,
        parts: &mut NewParts<'_>,
        own: impl FnOnce() -> Vec<StateEntries>,
    ) -> Result<StateEntries, Error> {
        let mut begun = Vec::new();
        for (process, peer) in (1..).zip(&self.peers) {
            let name = parts.create(process)?;
            begun.push((peer, peer.ask(Errand::BeginPart(name.clone())), name));
        }
        let (mut sequences, mut endings) = (own(), Vec::new());
        for (peer, has_begun, name) in begun {
            if has_begun.wait()? {
                endings.push(peer.ask::<()>(Errand::EndPart));
            } else {
                parts.discard(&name);
                sequences.push(peer.fetch_snapshots());
            }
        }
        let failures = endings.into_iter().filter_map(|ending| ending.wait().err().map(Err));
        Ok(Box::new(merge_entries(sequences).chain(failures)))
    }

    /// Tells the followers how the run ended, so that all processes return the same report or fail together.
    pub(super) fn finish(&self, outcome: Result<&Report, &Error>) {
        for peer in &self.peers {
            let outcome = outcome.map(|report| report.clone().into()).map_err(Error::to_string);
            peer.send(&LeaderMessage::<()>::Finish(outcome));
            peer.link.shutdown(Shutdown::Write);
        }
    }

    /// Breaks the links, which has the followers join again.
    pub(super) fn disconnect(&self) {
        self.peers.iter().for_each(|peer| peer.link.shutdown(Shutdown::Both));
    }
}
