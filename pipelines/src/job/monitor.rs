//! What a job shows of itself while it runs.
//!
//! Counters are pushed, once a batch. Workers are asked, so that they pay only when someone looks.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use streamlsh_connectors::feed::Obstacle;
use streamlsh_core::InvalidKind;
use streamlsh_core::base::stats::{AgeSample, Stats};
use streamlsh_core::base::time::Time;
use streamlsh_core::record::Kind;

use crate::Report;
use crate::sync::lock;

/// A worker that is busy for longer than this is shown as it last was.
const TIMEOUT: Duration = Duration::from_millis(200);

/// One process's view. All but `workers` is known only on process 0.
#[derive(Debug, Clone, Default)]
pub struct JobStatus {
    /// The counts of records taken in.
    pub taken: Report,
    /// Those refused, by the number of their cause.
    pub refusals: [u64; InvalidKind::ALL.len()],
    /// The time of the latest record.
    pub clock: Option<Time>,
    /// That of the run's content.
    pub kind: Option<Kind>,
    /// Further answers to standing queries.
    pub revisions: u64,
    /// Items that had a match when they came.
    pub duplicates: u64,
    /// Answers that a deadline cut short.
    pub partial: u64,
    /// From the latest audits.
    pub estimated_recall: Option<f64>,
    /// Checkpoints written.
    pub checkpoints: u64,
    /// When the last was begun.
    pub checkpointed: Option<Instant>,
    /// By topic and partition.
    pub lags: BTreeMap<String, BTreeMap<u32, Lag>>,
    /// Answers that were delivered before a crash, and then found to be otherwise.
    pub differing_answers: u64,
    /// Those of this process, by their numbers in the cluster.
    pub workers: BTreeMap<usize, WorkerStatus>,
}

/// How far a partition's reader is behind its broker.
#[derive(Debug, Clone, Copy, Default)]
pub struct Lag {
    /// The offsets not yet taken, as far as is known.
    pub offsets: u64,
    /// What keeps the reader from them.
    pub obstacle: Option<Obstacle>,
}

/// What one worker holds.
#[derive(Debug, Clone, Default)]
pub struct WorkerStatus {
    /// An item that several workers hold is counted by each.
    pub stats: Stats,
    /// Its copies by age, from a sample.
    pub age_samples: Vec<AgeSample>,
}

#[derive(Default)]
struct MonitorState {
    status: JobStatus,
    /// Each worker's thread, and the last round that it has answered.
    reporters: BTreeMap<usize, (Thread, u64)>,
}

/// Shared by a job and whoever watches it.
pub struct Monitor {
    state: Mutex<MonitorState>,
    round: AtomicU64,
    answered: Condvar,
    pub(crate) on_batch: Box<dyn Fn(Duration) + Send + Sync>,
}

impl Monitor {
    /// `on_batch` hears how long each batch took, from its dispatch until its answers were written.
    pub fn new(on_batch: impl Fn(Duration) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            round: AtomicU64::new(0),
            answered: Condvar::new(),
            on_batch: Box::new(on_batch),
        })
    }

    /// Asks the workers, and waits a moment for them.
    pub fn status(&self) -> JobStatus {
        let round = self.round.fetch_add(1, Relaxed) + 1;
        let state = self.state();
        state.reporters.values().for_each(|(thread, _)| thread.unpark());
        let is_awaited =
            |state: &mut MonitorState| state.reporters.values().any(|&(_, answered)| answered < round);
        let waited = self.answered.wait_timeout_while(state, TIMEOUT, is_awaited);
        waited.unwrap_or_else(PoisonError::into_inner).0.status.clone()
    }

    /// A topic and partition whose newest records cannot be read, if there is one. It asks no worker.
    pub fn obstructed_partition(&self) -> Option<(String, u32, Obstacle)> {
        let state = self.state();
        for (topic, lags) in &state.status.lags {
            for (&partition, lag) in lags {
                if let Some(obstacle) = lag.obstacle {
                    return Some((topic.clone(), partition, obstacle));
                }
            }
        }
        None
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut JobStatus)) {
        change(&mut self.state().status);
    }

    fn state(&self) -> MutexGuard<'_, MonitorState> {
        lock(&self.state)
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Monitor")
    }
}

/// What the `worker` on this thread calls whenever it wakes. It does nothing unless someone has asked.
pub(crate) fn status_reporter(
    monitor: Option<&Monitor>,
    worker: usize,
    read_status: impl Fn() -> WorkerStatus,
) -> impl FnMut() {
    let mut answered = None;
    move || {
        let Some(monitor) = monitor else { return };
        let mut round = monitor.round.load(Relaxed);
        // Looking again covers a round that began before this thread was known.
        while answered.replace(round) != Some(round) {
            let status = read_status();
            let mut state = monitor.state();
            state.status.workers.insert(worker, status);
            state.reporters.insert(worker, (thread::current(), round));
            monitor.answered.notify_all();
            round = monitor.round.load(Relaxed);
        }
    }
}
