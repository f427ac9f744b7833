//! Fetches the workers' snapshots a page at a time, while the stream goes on, and merges them for a
//! checkpoint.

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

/// The total size of one page from each worker, unless that would make pages smaller than [`MIN_PAGE_BYTES`].
const ROUND_BYTES: usize = 1 << 20;
const MIN_PAGE_BYTES: usize = 16 << 10;

/// Asks a worker for a page. The body is true for the first page of a snapshot.
type PageRequest = WorkerMessage<bool>;
/// Some entries of a snapshot, and whether more pages may follow.
type SnapshotPage = (Vec<StateEntry>, bool);

/// The workers' end of the channels by which checkpoints fetch snapshots.
///
/// It must be dropped when the workers end, which is how a client learns that no page will come.
pub(super) struct SnapshotServer {
    requests: Receiver<PageRequest>,
    /// One channel for each worker of the cluster.
    pages: Vec<Sender<SnapshotPage>>,
    /// The other ends of those channels, for clients.
    request_sender: Sender<PageRequest>,
    page_receivers: Vec<Receiver<SnapshotPage>>,
}

impl SnapshotServer {
    pub(super) fn new(workers: usize) -> Self {
        let (request_sender, requests) = crossbeam_channel::unbounded();
        let (pages, page_receivers) = (0..workers).map(|_| crossbeam_channel::unbounded()).unzip();
        Self { requests, pages, request_sender, page_receivers }
    }

    /// Makes a client, which wakes the thread `first_worker` whenever it sends a request.
    pub(super) fn client(&self, first_worker: Thread) -> SnapshotClient {
        SnapshotClient {
            requests: self.request_sender.clone(),
            pages: self.page_receivers.clone(),
            first_worker,
        }
    }

    /// Builds a direct channel on which `worker` serves pages of what `take_snapshot` gives.
    ///
    /// Returns a function that forwards waiting requests into that channel. Worker 0 calls it whenever it
    /// wakes, and every worker must drop it for the channel's dataflow to end.
    pub(super) fn serve_on(
        &self,
        worker: &mut Worker,
        mut take_snapshot: impl FnMut() -> Snapshot + 'static,
    ) -> Box<dyn FnMut()> {
        let page_bytes = (ROUND_BYTES / worker.peers()).max(MIN_PAGE_BYTES);
        let mut snapshot = None;
        let next_page = move |is_first: bool| {
            if is_first {
                snapshot = Some(take_snapshot());
            }
            let mut bytes = 0;
            let has_room = |entry: &StateEntry| {
                bytes += entry.bytes();
                bytes < page_bytes
            };
            let entries = snapshot.iter_mut().flatten().take_while_inclusive(has_room).collect();
            if bytes < page_bytes {
                snapshot = None;
            }
            (entries, snapshot.is_some())
        };
        let (requests, pages) = (self.requests.clone(), self.pages.clone());
        let deliver = move |page: WorkerMessage<SnapshotPage>| _ = pages[page.worker].send(page.body);
        let mut direct_channel = worker.dataflow(|scope| direct_channel(scope, next_page, deliver));
        Box::new(move || requests.try_iter().for_each(|request| direct_channel.send(request)))
    }
}

/// The checkpoint thread's end of the channels by which it fetches snapshots.
#[derive(Clone)]
pub(crate) struct SnapshotClient {
    requests: Sender<PageRequest>,
    /// The pages that have come from each worker of the cluster.
    pages: Vec<Receiver<SnapshotPage>>,
    /// The thread of worker 0, which forwards the requests and must be woken to do so.
    first_worker: Thread,
}

impl SnapshotClient {
    fn request_page(&self, worker: usize, is_first: bool) {
        // If the workers have ended, `fetch` finds that out when it waits for the page.
        let _ = self.requests.send(WorkerMessage { number: 0, worker, body: is_first });
        self.first_worker.unpark();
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
    // A snapshot that was cut short must fail the checkpoint, so an error follows the last entry.
    let failure = move || has_failed.get().then(|| Err(Error::Failed("the workers have failed".into())));
    Box::new(merged.map(Ok).chain(std::iter::once_with(failure).flatten()))
}

/// The entries of one worker's snapshot. The next page is requested while the current one is being written.
/// Sets `has_failed` if the workers end before the last page.
fn fetch(
    client: Rc<SnapshotClient>,
    worker: usize,
    has_failed: Rc<Cell<bool>>,
) -> impl Iterator<Item = StateEntry> {
    client.request_page(worker, true);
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
            client.request_page(worker, false);
        }
        Some(entries)
    };
    std::iter::from_fn(next_page).flatten()
}
