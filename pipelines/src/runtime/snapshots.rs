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
use crate::state::StateEntries;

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
}

/// The entries of one checkpoint, in order: those that process 0 holds itself, in `own`, merged with the
/// snapshots of the workers, if any have started. The parts of an item that several shards hold are joined.
pub(crate) fn fetch_all(client: Option<SnapshotClient>, own: Snapshot) -> StateEntries {
    let has_failed = Rc::new(Cell::new(false));
    let mut snapshots: Vec<Box<dyn Iterator<Item = StateEntry>>> = vec![own];
    if let Some(client) = client.map(Rc::new) {
        for worker in 0..client.pages.len() {
            snapshots.push(Box::new(fetch(Rc::clone(&client), worker, Rc::clone(&has_failed))));
        }
    }
    #[expect(clippy::result_large_err, reason = "it is how `coalesce` is told to keep both")]
    let join = |mut first: StateEntry, next| if first.absorb(&next) { Ok(first) } else { Err((first, next)) };
    let merged = snapshots.into_iter().kmerge_by(|a, b| a.order() < b.order()).coalesce(join);
    let failure = move || has_failed.get().then(|| Err(Error::Failed("the workers have failed".into())));
    Box::new(merged.map(Ok).chain(std::iter::once_with(failure).flatten()))
}

/// The snapshot of one worker. Each page is asked for while the one before it is written.
fn fetch(
    client: Rc<SnapshotClient>,
    worker: usize,
    has_failed: Rc<Cell<bool>>,
) -> impl Iterator<Item = StateEntry> {
    client.ask(worker, true);
    let mut has_more = true;
    let next_page = move || {
        if !has_more {
            return None;
        }
        let Ok((entries, is_continued)) = client.pages[worker].recv() else {
            has_failed.set(true);
            return None;
        };
        has_more = is_continued;
        if has_more {
            client.ask(worker, false);
        }
        Some(entries)
    };
    std::iter::from_fn(next_page).flatten()
}
