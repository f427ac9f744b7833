//! Fetches the workers' snapshots a page at a time, while the stream goes on, and makes one of them.

use std::cell::Cell;
use std::rc::Rc;
use std::thread::Thread;

use crossbeam_channel::{Receiver, Sender};
use itertools::Itertools;
use streamlsh_core::message::checkpoint::{Snapshot, StateEntry};
use streamlsh_operators::{WorkerMessage, direct_channel};
use timely::worker::Worker;

use crate::Error;

/// The pages of all workers add up to this, unless they are very many.
const ROUND_BYTES: usize = 1 << 20;
const LEAST_PAGE_BYTES: usize = 16 << 10;

/// A request says whether it is for the first page, and a page whether more may follow.
type PageRequest = WorkerMessage<bool>;
type SnapshotPage = (Vec<StateEntry>, bool);

/// The workers' end.
pub(crate) struct SnapshotServer {
    requests: Receiver<PageRequest>,
    /// By worker.
    pages: Vec<Sender<SnapshotPage>>,
}

/// Process 0's end, which still has to learn whom to wake.
pub(crate) struct SnapshotChannel(Sender<PageRequest>, Vec<Receiver<SnapshotPage>>);

pub(crate) fn connect(workers: usize) -> (SnapshotServer, SnapshotChannel) {
    let (requests, requested) = crossbeam_channel::unbounded();
    let (senders, pages) = (0..workers).map(|_| crossbeam_channel::unbounded()).unzip();
    (SnapshotServer { requests: requested, pages: senders }, SnapshotChannel(requests, pages))
}

impl SnapshotServer {
    /// Has `worker` serve pages of what `take` gives. Worker 0 calls the result whenever it wakes, and all drop it to end.
    pub(crate) fn open(
        &self,
        worker: &mut Worker,
        mut take: impl FnMut() -> Snapshot + 'static,
    ) -> Box<dyn FnMut()> {
        let (mut snapshot, limit) = (None, (ROUND_BYTES / worker.peers()).max(LEAST_PAGE_BYTES));
        let serve = move |is_first: bool| {
            if is_first {
                snapshot = Some(take());
            }
            let mut bytes = 0;
            let has_room = |state_entry: &StateEntry| {
                bytes += state_entry.bytes();
                bytes < limit
            };
            let state_entries = snapshot.iter_mut().flatten().take_while_inclusive(has_room).collect();
            snapshot.take_if(|_| bytes < limit);
            (state_entries, snapshot.is_some())
        };
        let (requests, pages) = (self.requests.clone(), self.pages.clone());
        let deliver = move |page: WorkerMessage<SnapshotPage>| _ = pages[page.worker].send(page.body);
        let mut direct_channel = worker.dataflow(|scope| direct_channel(scope, serve, deliver));
        Box::new(move || requests.try_iter().for_each(|request| direct_channel.send(request)))
    }
}

impl SnapshotChannel {
    /// `relay` is worker 0.
    pub(crate) fn through(self, relay: Thread) -> SnapshotClient {
        SnapshotClient { requests: self.0, pages: self.1, relay }
    }
}

#[derive(Clone)]
pub(crate) struct SnapshotClient {
    requests: Sender<PageRequest>,
    pages: Vec<Receiver<SnapshotPage>>,
    relay: Thread,
}

impl SnapshotClient {
    fn ask(&self, worker: usize, is_first: bool) {
        // If the workers have ended, no page comes.
        let _ = self.requests.send(WorkerMessage { number: 0, worker, body: is_first });
        self.relay.unpark();
    }

    /// The workers' snapshots and process 0's `own`, in order, with the parts of each item joined.
    pub(crate) fn merge<'a>(
        snapshot_client: Option<&'a Self>,
        own: Snapshot,
    ) -> impl Iterator<Item = Result<StateEntry, Error>> + 'a {
        let is_cut_short = Rc::new(Cell::new(false));
        let mut snapshots: Vec<Box<dyn Iterator<Item = StateEntry>>> = vec![own];
        for (snapshot_client, worker) in snapshot_client.iter().flat_map(|&snapshot_client| {
            (0..snapshot_client.pages.len()).map(move |worker| (snapshot_client, worker))
        }) {
            let is_cut_short = Rc::clone(&is_cut_short);
            snapshot_client.ask(worker, true);
            let mut has_more = true;
            let next_page = move || {
                let state_entries;
                (state_entries, has_more) = has_more
                    .then(|| snapshot_client.pages[worker].recv())?
                    .inspect_err(|_| is_cut_short.set(true))
                    .ok()?;
                if has_more {
                    snapshot_client.ask(worker, false);
                }
                Some(state_entries)
            };
            snapshots.push(Box::new(std::iter::from_fn(next_page).flatten()));
        }
        #[expect(clippy::result_large_err, reason = "it is how `coalesce` is told to keep both")]
        let join =
            |mut first: StateEntry, next| if first.absorb(&next) { Ok(first) } else { Err((first, next)) };
        let failure =
            move || is_cut_short.get().then(|| Err(Error::Failed("the workers have failed".into())));
        let merged = snapshots.into_iter().kmerge_by(|a, b| a.order() < b.order()).coalesce(join);
        merged.map(Ok).chain(std::iter::once_with(failure).flatten())
    }
}
