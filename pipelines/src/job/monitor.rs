//! The status of a running job, for a server's status page and metrics.
//!
//! The dispatcher and the writer update their counters once a batch. Workers report only when they are asked,
//! so that they pay nothing while nobody looks.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use streamlsh_connectors::handoff::feed::Obstacle;
use streamlsh_core::InvalidKind;
use streamlsh_core::base::stats::{AgeSample, Stats};
use streamlsh_core::base::time::Time;
use streamlsh_core::record::Kind;

use super::groups::LiveGroups;
use crate::Report;
use crate::sync::lock;

/// How long [`Monitor::status`] waits for the workers. One that is busy for longer is shown as it last
/// reported.
const TIMEOUT: Duration = Duration::from_millis(200);

/// The most records that a status has.
pub(crate) const RECENT_RECORDS: usize = 20;

/// What one process knows of its job. Only process 0 fills in the fields before `is_rejoining`.
#[derive(Debug, Clone, Default)]
pub struct JobStatus {
    /// The groups or clusters.
    pub groups: LiveGroups,
    /// Their number, if the job keeps any.
    pub live_groups: Option<u64>,
    /// Some of the latest duplicates of `dedup`, or answers of `follow`, each as JSON, the newest last.
    pub recent: Vec<String>,
    /// The counts of the records read so far.
    pub taken: Report,
    /// The number of refused records of each [`InvalidKind`], indexed by its discriminant.
    pub refusals: [u64; InvalidKind::ALL.len()],
    /// The time of the latest record.
    pub clock: Option<Time>,
    /// The kind of the run's content, once that is known.
    pub kind: Option<Kind>,
    /// The answers to standing queries, after each one's first.
    pub revisions: u64,
    /// The items that had a match when they arrived.
    pub duplicates: u64,
    /// Answers that a deadline cut short.
    pub partial: u64,
    /// The number of items that replaced a live one.
    pub replaced: u64,
    /// The recall of the latest audited queries.
    pub estimated_recall: Option<f64>,
    /// Its 95% confidence interval.
    pub recall_interval: Option<[f64; 2]>,
    /// Checkpoints written.
    pub checkpoints: u64,
    /// When the writing of the last completed checkpoint began.
    pub checkpointed: Option<Instant>,
    /// The lag of each partition, by topic and partition number.
    pub lags: BTreeMap<String, BTreeMap<u32, Lag>>,
    /// The answers that were delivered before a crash, and that came out differently when made again.
    pub differing_answers: u64,
    /// Whether the cluster is waiting for a lost process.
    pub is_rejoining: bool,
    /// How often it has had to.
    pub rejoins: u64,
    /// What the job runs as, once it has begun.
    pub job_kind: Option<JobKind>,
    /// The status of this process's workers, by their numbers in the cluster.
    pub workers: BTreeMap<usize, WorkerStatus>,
}

impl JobStatus {
    /// Adds to the `recent` records, and drops the oldest.
    pub(crate) fn add_recent(&mut self, records: impl IntoIterator<Item = String>) {
        self.recent.extend(records);
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_RECORDS));
    }
}

streamlsh_core::named_enum! {
    /// The commands that can have a monitor.
    JobKind {
        /// Answers the queries of sources.
        Run = "run",
        /// Also takes calls.
        Serve = "serve",
        /// Judges each item.
        Dedup = "dedup",
        /// Puts each item in a group.
        Group = "group",
        /// Answers events.
        Follow = "follow",
    }
}

/// How far a partition's reader is behind its broker.
#[derive(Debug, Clone, Copy, Default)]
pub struct Lag {
    /// The number of offsets not yet taken, as far as is known.
    pub offsets: u64,
    /// What keeps the reader from fetching those offsets, if anything does.
    pub obstacle: Option<Obstacle>,
}

/// What one worker holds.
#[derive(Debug, Clone, Default)]
pub struct WorkerStatus {
    /// The worker's own counts. An item that several workers hold is counted by each.
    pub stats: Stats,
    /// A sample of the ages of the worker's copies.
    pub age_samples: Vec<AgeSample>,
}

/// The part of a [`Monitor`] that is behind its lock.
#[derive(Default)]
struct MonitorState {
    status: JobStatus,
    /// For each worker, its thread and the last round in which it has reported.
    reporters: BTreeMap<usize, (Thread, u64)>,
}

/// Holds the status of a job. The job updates it, and a server reads it.
pub struct Monitor {
    state: Mutex<MonitorState>,
    /// The number of times that the status has been asked for. Workers report once in each such round.
    round: AtomicU64,
    /// Notified whenever a worker has reported.
    answered: Condvar,
    pub(crate) on_batch: Box<dyn Fn(Duration) + Send + Sync>,
}

impl Monitor {
    /// `on_batch` is called with the time that each batch took, from its dispatch until its answers were
    /// written.
    pub fn new(on_batch: impl Fn(Duration) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            round: AtomicU64::new(0),
            answered: Condvar::new(),
            on_batch: Box::new(on_batch),
        })
    }

    /// Asks the workers to report, waits a moment for them, and returns the status.
    pub fn status(&self) -> JobStatus {
        let round = self.round.fetch_add(1, Relaxed) + 1;
        let state = self.state();
        state.reporters.values().for_each(|(thread, _)| thread.unpark());
        let is_awaited =
            |state: &mut MonitorState| state.reporters.values().any(|&(_, answered)| answered < round);
        let waited = self.answered.wait_timeout_while(state, TIMEOUT, is_awaited);
        let status = waited.unwrap_or_else(PoisonError::into_inner).0.status.clone();
        JobStatus { live_groups: status.groups.count(), ..status }
    }

    /// A topic and partition whose newest records cannot be read, if there is one. This does not wait for the
    /// workers.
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

    /// What the job runs as, and its groups. This does not wait for the workers.
    pub fn groups(&self) -> (Option<JobKind>, LiveGroups) {
        let status = &self.state().status;
        (status.job_kind, status.groups.clone())
    }

    /// Whether the cluster is waiting for a lost process. This does not wait for the workers.
    pub fn is_rejoining(&self) -> bool {
        self.state().status.is_rejoining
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

/// Returns the function that `worker` calls on its own thread whenever it wakes. The function reports the
/// worker's status on its first call, and afterwards only if the monitor has asked since the last report.
pub(crate) fn status_reporter(
    monitor: Option<&Monitor>,
    worker: usize,
    read_status: impl Fn() -> WorkerStatus,
) -> impl FnMut() {
    let mut answered = None;
    move || {
        let Some(monitor) = monitor else { return };
        let mut round = monitor.round.load(Relaxed);
        // The round is read again after reporting, because one that began before this thread was registered
        // did not wake it.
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
