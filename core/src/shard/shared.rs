//! Takes a shard's threads through its rounds, without ever making one wait.
//!
//! The threads are workers that have other things to do, such as routing. So each is *woken* when there is a
//! phase for it, and the last to finish a phase starts the next.

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::round::Phase;
use super::{Review, Shard, ShardResults, ShardSample};
use crate::message::checkpoint::Snapshot;
use crate::message::shard_batch::{ShardBatch, ShardReply};

/// A call that a [`SharedShard`] needs to have made.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wakeup {
    /// The store's owner is to call [`SharedShard::advance`].
    StoreOwner,
    /// This thread is to call [`SharedShard::work`].
    Thread(usize),
}

/// What has come for a shard.
#[derive(Default)]
pub struct ShardInbox {
    /// Its next batches, in order.
    pub batches: Vec<ShardBatch>,
    /// The samples of other shards.
    pub samples: Vec<ShardSample>,
}

/// What a shard has made.
#[derive(Default)]
pub struct ShardOutbox {
    /// The results of its next batches, in order.
    pub finished: Vec<ShardResults>,
    /// A sample for every other shard.
    pub sample: Option<ShardSample>,
    /// A review to run. The store's owner must be woken when it has ended.
    pub review: Option<Review>,
}

/// How far the current round has come.
enum RoundProgress {
    NoRound,
    /// In the phase at this position of [`Phase::ALL`], with a flag for each thread that has yet to finish
    /// it.
    InPhase(usize, Vec<bool>),
    /// The store's owner has yet to end the round.
    PhasesDone,
}

/// A shard, for the threads that share it.
pub struct SharedShard {
    /// The store's owner writes it between rounds, and all threads read it during them.
    shard: RwLock<Shard>,
    progress: Mutex<RoundProgress>,
}

impl From<Shard> for SharedShard {
    fn from(shard: Shard) -> Self {
        Self { shard: shard.into(), progress: RoundProgress::NoRound.into() }
    }
}

impl SharedShard {
    /// The store owner's part. Unless a round is under way, this empties the `inbox`, and goes on until the
    /// other threads are needed or nothing more can be done.
    pub fn advance(&self, inbox: &mut ShardInbox, wake: impl Fn(Wakeup)) -> ShardOutbox {
        let has_round = match *self.progress.lock() {
            RoundProgress::InPhase(..) => return ShardOutbox::default(),
            RoundProgress::PhasesDone => true,
            RoundProgress::NoRound => false,
        };
        let mut shard = self.shard.write();
        if has_round {
            *self.progress.lock() = RoundProgress::NoRound;
            shard.timed(Shard::end_round);
        }
        shard.waiting.extend(inbox.batches.drain(..));
        if let Some(reviews) = &mut shard.reviews {
            inbox.samples.drain(..).for_each(|sample| reviews.add_sample(sample));
        }
        let needs_threads = shard.timed(Shard::run_until_shared);
        let outbox = ShardOutbox {
            finished: std::mem::take(&mut shard.finished),
            sample: shard.reviews.as_mut().and_then(|reviews| reviews.outgoing.take()),
            review: shard.take_review(),
        };
        if needs_threads {
            self.start_phase(0, &RwLockWriteGuard::downgrade(shard), &wake);
        }
        outbox
    }

    /// Does the share of the current phase that falls to `thread`, if it has not been done.
    pub fn work(&self, thread: usize, wake: impl Fn(Wakeup)) {
        let position = match &*self.progress.lock() {
            RoundProgress::InPhase(position, is_awaited) if is_awaited[thread] => *position,
            _ => return,
        };
        let shard = self.shard.read();
        let started = (shard.stopwatch)();
        shard.run_phase(Phase::ALL[position], thread);
        let mut progress = self.progress.lock();
        let RoundProgress::InPhase(_, is_awaited) = &mut *progress else { return };
        is_awaited[thread] = false;
        let is_last = !is_awaited.contains(&true);
        drop(progress);
        if is_last {
            self.start_phase(position + 1, &shard, &wake);
        }
        shard.threads[thread].lock().work.busy += (shard.stopwatch)() - started;
    }

    /// Runs the phases from this `position` on, up to the first that is worth sharing, and starts that one.
    fn start_phase(&self, position: usize, shard: &Shard, wake: &impl Fn(Wakeup)) {
        for (position, phase) in Phase::ALL.into_iter().enumerate().skip(position) {
            if shard.is_worth_sharing(phase) {
                *self.progress.lock() = RoundProgress::InPhase(position, vec![true; shard.threads.len()]);
                return (0..shard.threads.len()).map(Wakeup::Thread).for_each(wake);
            }
            shard.run_phase_alone(phase);
        }
        *self.progress.lock() = RoundProgress::PhasesDone;
        wake(Wakeup::StoreOwner);
    }

    /// Answers a direct query on the store's owner, from the index as it was when the last round ended.
    pub fn answer_direct(&self, shard_batch: ShardBatch) -> ShardReply {
        self.shard.read().answer_direct(shard_batch)
    }

    /// Takes the snapshot of the last save, on any thread. The shard goes on working between the pieces that
    /// this copies.
    pub fn take_snapshot(&self) -> Option<Snapshot> {
        while self.shard.read().local_index.store().continue_snapshot() {}
        self.shard.read().take_snapshot()
    }

    /// The shard, to read its counts.
    pub fn read(&self) -> RwLockReadGuard<'_, Shard> {
        self.shard.read()
    }

    /// The shard, once it has no batch left.
    pub fn write(&self) -> RwLockWriteGuard<'_, Shard> {
        self.shard.write()
    }
}
