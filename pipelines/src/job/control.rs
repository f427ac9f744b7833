//! A handle on a running job, for other threads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::handoff::bodies::BodyStore;
use streamlsh_connectors::handoff::cpu_time::CpuTimes;
use streamlsh_connectors::memory::extra_memory::ExtraMemory;
use streamlsh_connectors::sink::Stopping;
use streamlsh_connectors::source::ByteCount;

use super::groups::SharedGrouper;
use super::monitor::{JobStatus, Monitor};
use crate::{Error, Report};

/// A handle by which another thread can stop a job or watch its progress.
///
/// Clones act on the same job. Each job needs a new one, from [`Control::default`]: a job fails with
/// [`Error::Usage`] if its control has been used before.
#[derive(Debug, Clone)]
pub struct Control(Arc<ControlState>);

/// What the clones of a [`Control`] share.
#[derive(Debug)]
struct ControlState {
    /// Whether a job has been started with this control.
    is_claimed: AtomicBool,
    stopping: AtomicBool,
    /// Whether the job was stopped because its memory is full.
    is_out_of_memory: AtomicBool,
    /// Whether a worker has panicked, for another reason than the loss of a process.
    has_panicked: AtomicBool,
    /// If this controls one pass over a job's sources or one attempt at it, the control of the whole job.
    parent: Option<Control>,
    /// Gets a message on a stop. A child shares its parent's channel.
    stop_signal: (Sender<()>, Receiver<()>),
    bytes: Arc<ByteCount>,
    extra_memory: ExtraMemory,
    bodies: BodyStore,
    /// A child shares its parent's.
    cpu_times: CpuTimes,
    /// The items and the queries so far.
    counts: Arc<[AtomicU64; 2]>,
    monitor: OnceLock<Arc<Monitor>>,
    grouper: OnceLock<SharedGrouper>,
}

/// How far a running job has come, from [`Control::progress`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Progress {
    /// The number of items accepted so far, or of objects for [`follow`](crate::follow()).
    pub items: u64,
    /// The number of queries accepted so far, or of events' tokens for [`follow`](crate::follow()).
    pub queries: u64,
    /// The number of bytes read so far from files and pipes.
    pub bytes_read: u64,
    /// The total size in bytes of the sources that are regular files. Pipes and topics add nothing to it.
    pub bytes_total: u64,
}

impl Default for Control {
    fn default() -> Self {
        Self(ControlState::new(None).into())
    }
}

impl ControlState {
    fn new(parent: Option<Control>) -> Self {
        let stop_signal = match &parent {
            Some(parent) => parent.0.stop_signal.clone(),
            None => crossbeam_channel::bounded(1),
        };
        Self {
            is_claimed: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            is_out_of_memory: AtomicBool::new(false),
            stop_signal,
            cpu_times: parent.as_ref().map(|parent| parent.cpu_times().clone()).unwrap_or_default(),
            parent,
            bytes: Arc::default(),
            extra_memory: ExtraMemory::default(),
            bodies: BodyStore::default(),
            counts: Arc::default(),
            has_panicked: AtomicBool::new(false),
            monitor: OnceLock::new(),
            grouper: OnceLock::new(),
        }
    }
}

impl Control {
    /// Makes a control for one pass over the sources. Stopping the job stops the pass, but the pass can end
    /// without stopping the job.
    pub(crate) fn child(&self) -> Self {
        Self(ControlState::new(Some(self.clone())).into())
    }

    /// Makes a child for one attempt of a cluster, which shows its progress and status as the job's.
    pub(crate) fn for_attempt(&self) -> Self {
        let ControlState { bytes, counts, monitor, .. } = &*self.0;
        [&bytes.read, &bytes.total].into_iter().for_each(|count| count.store(0, Relaxed));
        let (bytes, counts, monitor) = (Arc::clone(bytes), Arc::clone(counts), monitor.clone());
        Self(ControlState { bytes, counts, monitor, ..ControlState::new(Some(self.clone())) }.into())
    }

    /// Makes the job stop reading, write the answers that are under way, and return its report. This call
    /// does not wait for that.
    pub fn stop(&self) {
        self.0.stopping.store(true, Relaxed);
        let _ = self.0.stop_signal.0.try_send(());
    }

    /// Returns the job's progress so far.
    pub fn progress(&self) -> Progress {
        let (bytes, [items, queries]) = (&self.0.bytes, &*self.0.counts);
        Progress {
            items: items.load(Relaxed),
            queries: queries.load(Relaxed),
            bytes_read: bytes.read.load(Relaxed),
            bytes_total: bytes.total.load(Relaxed),
        }
    }

    /// Marks this control as used, and fails if it already was. A job that ends stops its control, so a
    /// second job with it would end at once and report success.
    pub(crate) fn claim(&self) -> Result<(), Error> {
        if self.0.is_claimed.swap(true, Relaxed) {
            return Err(Error::Usage("this Control has had a job; make a new one for each".into()));
        }
        Ok(())
    }

    /// Stops a job that is over its memory budget and may not evict.
    pub(crate) fn stop_for_lack_of_memory(&self) {
        self.0.is_out_of_memory.store(true, Relaxed);
        self.stop();
    }

    pub(crate) fn is_out_of_memory(&self) -> bool {
        self.0.is_out_of_memory.load(Relaxed)
    }

    pub(crate) fn note_panic(&self) {
        self.0.has_panicked.store(true, Relaxed);
    }

    pub(crate) fn has_panicked(&self) -> bool {
        self.0.has_panicked.load(Relaxed)
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.0.stopping.load(Relaxed) || self.0.parent.as_ref().is_some_and(Self::is_stopping)
    }

    /// [`Self::is_stopping`] as a callback, for sinks.
    pub(crate) fn stopping(&self) -> Stopping {
        let control = self.clone();
        Arc::new(move || control.is_stopping())
    }

    /// A channel that gets a message when the job is stopped. Only one thread may wait on it.
    pub(crate) fn stop_signal(&self) -> &Receiver<()> {
        &self.0.stop_signal.1
    }

    pub(crate) fn bytes(&self) -> &Arc<ByteCount> {
        &self.0.bytes
    }

    pub(crate) fn extra_memory(&self) -> &ExtraMemory {
        &self.0.extra_memory
    }

    /// Where this process's readers leave bodies for its workers.
    pub(crate) fn bodies(&self) -> &BodyStore {
        &self.0.bodies
    }

    pub(crate) fn cpu_times(&self) -> &CpuTimes {
        &self.0.cpu_times
    }

    /// The job's groups, on process 0, once its workers have started.
    pub(crate) fn grouper(&self) -> Option<&SharedGrouper> {
        self.0.grouper.get()
    }

    pub(crate) fn set_grouper(&self, grouper: &SharedGrouper) {
        self.0.grouper.get_or_init(|| grouper.clone());
        self.show(|status| status.groups = grouper.live_groups());
    }

    pub(crate) fn attach(&self, monitor: Arc<Monitor>) {
        self.0.monitor.get_or_init(|| monitor);
    }

    pub(crate) fn monitor(&self) -> Option<&Monitor> {
        self.0.monitor.get().map(Arc::as_ref)
    }

    /// Applies `change` to the status that the monitor shows. Does nothing if no monitor is attached.
    pub(crate) fn show(&self, change: impl FnOnce(&mut JobStatus)) {
        if let Some(monitor) = self.monitor() {
            monitor.update(change);
        }
    }

    /// Tells the monitor, if there is one, that the batch that was `dispatched` at this time has been
    /// written.
    pub(crate) fn time_batch(&self, dispatched: Instant) {
        if let Some(monitor) = self.monitor() {
            (monitor.on_batch)(dispatched.elapsed());
        }
    }

    /// Updates the counts that [`Self::progress`] returns.
    pub(crate) fn publish(&self, report: &Report) {
        self.0.counts[0].store(report.items, Relaxed);
        self.0.counts[1].store(report.queries + report.events, Relaxed);
    }
}
