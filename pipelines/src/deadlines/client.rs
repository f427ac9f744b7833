//! Sends direct queries to the workers, a few at a time, so that requests do not pile up for a stalled
//! worker.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::thread::Thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use streamlsh_core::message::shard_batch::{ShardBatch, ShardReply};
use streamlsh_core::route::Router;
use streamlsh_core::route::probe::SelectionStats;
use streamlsh_core::sketch::model::Model;
use streamlsh_operators::WorkerMessage;

/// The most requests that one worker may have been sent and not yet replied to.
const MAX_IN_FLIGHT: usize = 16;

/// The requests for one worker.
#[derive(Default)]
struct Outbox {
    /// The requests that wait for room, by round. A request is removed if its answer is closed first.
    unsent: BTreeMap<u64, ShardBatch>,
    /// When each unanswered request was sent, oldest first. A worker replies in order.
    sent: VecDeque<Instant>,
}

/// The writer's end of the direct channel to the workers.
pub(crate) struct DeadlineClient {
    model: Arc<Model>,
    selection: SelectionStats,
    router: Router,
    requests: Sender<WorkerMessage<ShardBatch>>,
    replies: Receiver<WorkerMessage<ShardReply>>,
    /// Worker 0, which forwards the requests and the replies. It must be woken for each request.
    relay: Thread,
    /// By worker.
    outboxes: Vec<Outbox>,
    /// The number of the latest round.
    rounds: u64,
    /// Whether other processes read items or interests.
    pub(super) peers_read: bool,
}

impl DeadlineClient {
    pub(crate) fn new(
        model: Arc<Model>,
        selection: SelectionStats,
        requests: Sender<WorkerMessage<ShardBatch>>,
        replies: Receiver<WorkerMessage<ShardReply>>,
        relay: Thread,
        peers_read: bool,
    ) -> Self {
        let outboxes = (0..model.shards()).map(|_| Outbox::default()).collect();
        Self {
            router: Router::new(Arc::clone(&model), selection.clone()),
            selection,
            model,
            requests,
            replies,
            relay,
            outboxes,
            rounds: 0,
            peers_read,
        }
    }

    /// Tells shard selection that each of these workers has replied in time or, with `are_missed`, has not.
    pub(super) fn note_replies(&self, workers: impl IntoIterator<Item = usize>, are_missed: bool) {
        self.selection.note_replies(workers, are_missed);
    }

    /// Tells shard selection that every worker has kept up with the stream.
    pub(super) fn note_all_on_time(&self) {
        self.selection.note_all_on_time(&self.model);
    }

    pub(super) fn router(&mut self) -> &mut Router {
        &mut self.router
    }

    pub(super) fn replies(&self) -> Receiver<WorkerMessage<ShardReply>> {
        self.replies.clone()
    }

    /// Sends each request to its worker as soon as there is room. Returns the round's number, which the
    /// replies will carry.
    pub(super) fn send_round(&mut self, shard_batches: Vec<(usize, ShardBatch)>, now: Instant) -> u64 {
        self.rounds += 1;
        for (worker, shard_batch) in shard_batches {
            self.outboxes[worker].unsent.insert(self.rounds, shard_batch);
            self.fill_window(worker, now);
        }
        self.rounds
    }

    /// Cancels the requests of `round` to these `workers`, unless they have been sent.
    pub(super) fn withdraw(&mut self, round: u64, workers: &[usize]) {
        for &worker in workers {
            self.outboxes[worker].unsent.remove(&round);
        }
    }

    /// Notes that `worker` has replied to its oldest request, which makes room for another.
    pub(super) fn note_reply(&mut self, worker: usize, now: Instant) {
        self.outboxes[worker].sent.pop_front();
        self.fill_window(worker, now);
    }

    /// The workers that have left a request unanswered for longer than `timeout`.
    pub(super) fn stalled(&self, now: Instant, timeout: Duration) -> Vec<usize> {
        let is_stalled =
            |&worker: &usize| self.outboxes[worker].sent.front().is_some_and(|&sent| now - sent > timeout);
        (0..self.outboxes.len()).filter(is_stalled).collect()
    }

    /// Sends `worker` as many of its waiting requests as there is room for.
    fn fill_window(&mut self, worker: usize, now: Instant) {
        let Outbox { unsent, sent } = &mut self.outboxes[worker];
        // The newest request goes first, because under overload the oldest would be late anyway.
        while sent.len() < MAX_IN_FLIGHT
            && let Some((number, body)) = unsent.pop_last()
        {
            sent.push_back(now);
            // If the workers have failed, the engine reports why.
            let _ = self.requests.send(WorkerMessage { number, worker, body });
            self.relay.unpark();
        }
    }
}
