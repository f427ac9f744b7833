//! Decides when a checkpoint is due, and writes it on a thread of its own.

use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError, select_biased};
use streamlsh_core::message::checkpoint::StateEntry;

use super::StateEntries;
use super::folder::Folder;
use super::header::CheckpointHeader;
use super::log::{self, WriteLog};
use super::offsets::{self, Committers};
use super::resume::{check_settings, open_log, read_header};
use crate::job::memory;
use crate::sync::lock;
use crate::{Control, Endpoint, Error, Job};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);

/// Unless `--checkpoint-every` is given, the interval is at least this many times what the last checkpoint
/// took.
const INTERVAL_FACTOR: u32 = 10;

/// How often to check whether the previous checkpoint is done, while the next one is overdue.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// After a crash, a run reads back what a topic sink has received since the checkpoint, and needs this much
/// memory for each record. That limits the number of records between checkpoints.
const RECEIPT_BYTES: u64 = 128;

/// Where checkpoints go: the state folder, and the consumer groups whose offsets follow it.
struct CheckpointStore {
    folder: Folder,
    committers: Committers,
    /// The number of frames of the write log that the newest checkpoint covers.
    logged: u64,
}

impl CheckpointStore {
    /// Writes a checkpoint, commits its offsets and trims the write log. The `sinks` are synced first, so
    /// that a checkpoint never covers output that may still be lost.
    fn store(
        &mut self,
        header: &CheckpointHeader,
        sinks: &[File],
        state_entries: impl Iterator<Item = Result<StateEntry, Error>>,
    ) -> Result<(), Error> {
        sinks
            .iter()
            .try_for_each(File::sync_data)
            .map_err(|error| Error::Failed(format!("cannot sync the output: {error}")))?;
        self.folder.write(header, state_entries)?;
        self.committers.commit(header);
        // The log is trimmed only up to the previous checkpoint, which is the fallback if this one is
        // damaged.
        log::trim(&self.folder.path, std::mem::replace(&mut self.logged, header.logged));
        Ok(())
    }
}

/// A checkpoint that has been begun. It travels with its batch to the writer, which completes the header and
/// seals it.
pub(crate) struct PendingCheckpoint {
    pub(crate) header: CheckpointHeader,
    /// Fetches the entries. The checkpoint thread calls it, once the workers have taken their snapshots.
    fetch: Box<dyn FnOnce() -> StateEntries + Send>,
    /// Disconnects once every frame that this checkpoint covers is durable. Writing the checkpoint sooner
    /// could leave a gap in the write log.
    logged: Receiver<()>,
    store: Arc<Mutex<CheckpointStore>>,
    control: Control,
    /// Tells the coordinator how long the checkpoint took, or why it failed.
    outcome: Sender<Result<Duration, Error>>,
}

impl PendingCheckpoint {
    /// Starts a thread that writes the checkpoint. All output before the checkpoint must have been written to
    /// `sinks`, and none after it.
    pub(crate) fn seal(self, sinks: Vec<File>) {
        let Self { header, fetch, logged, store, control, outcome } = self;
        std::thread::spawn(move || {
            let started = Instant::now();
            let meter = control.cpu_times().meter("checkpoints");
            let _ = logged.recv();
            let stored = lock(&store).store(&header, &sinks, fetch());
            // The lock on the folder must be free by the time that the run returns.
            drop((store, meter));
            match stored {
                Ok(()) => control.show(|status| {
                    status.checkpoints += 1;
                    status.checkpointed = Some(started);
                }),
                Err(_) => control.stop(),
            }
            let _ = outcome.send(stored.map(|()| started.elapsed()));
        });
    }
}

/// Opens a run's state folder, and schedules its checkpoints, one at a time. In a run without a state, none
/// is ever due.
pub(crate) struct CheckpointCoordinator {
    /// The header of the checkpoint that the run resumes, or an empty one, with its sources in the job's
    /// order.
    pub(crate) past: CheckpointHeader,
    /// `None` if the run keeps no state.
    store: Option<Arc<Mutex<CheckpointStore>>>,
    pub(crate) log: WriteLog,
    control: Control,
    /// The value of `--checkpoint-every`.
    interval: Option<Duration>,
    /// When the next checkpoint is due.
    due: Instant,
    /// A checkpoint is due early once more records than this have been taken since the last.
    max_unsaved: u64,
    /// Gets the outcome of the checkpoint that is being written, if there is one.
    under_way: Option<Receiver<Result<Duration, Error>>>,
    /// The number of checkpoints that this run has written.
    pub(crate) written: u64,
}

impl CheckpointCoordinator {
    /// Locks the job's state folder, if it has one, and checks that the state was made with the settings of
    /// `fresh`, which is the header that a new state would have.
    pub(crate) fn open(job: &Job, fresh: CheckpointHeader, control: &Control) -> Result<Self, Error> {
        let interval = job.checkpoint_every.map(Duration::from);
        let mut past = fresh;
        let mut store = None;
        let mut log = WriteLog::default();
        if let Some(path) = &job.state {
            let folder = Folder::open(path)?;
            if let Some(saved) = read_header(&folder, job)? {
                check_settings(&saved, &past.settings, path)?;
                tracing::info!("resuming from {}, after {} items", path.display(), saved.items);
                past = saved.with_settings(past.settings);
            } else if job.inputs().any(Endpoint::is_topic) {
                past.group = Some(offsets::new_group(path));
            }
            log = open_log(path, past.logged, job)?;
            if folder.checksum()?.is_none() && log.is_of_first_release()? {
                past.default_to_first_analysis();
            }
            if job.is_served() {
                log.start(control);
            }
            let committers = Committers::start(job, &past);
            store = Some(Arc::new(Mutex::new(CheckpointStore { folder, committers, logged: past.logged })));
        }
        let due = Instant::now() + interval.unwrap_or(DEFAULT_INTERVAL);
        let has_receipts = job.output.iter().chain(&job.rejects).any(Endpoint::is_topic);
        let max_unsaved =
            if has_receipts { memory::buffer_bytes(job) as u64 / RECEIPT_BYTES } else { u64::MAX };
        Ok(Self {
            past,
            store,
            log,
            control: control.clone(),
            interval,
            due,
            max_unsaved,
            under_way: None,
            written: 0,
        })
    }

    /// Whether the run keeps a state.
    pub(crate) fn is_saving(&self) -> bool {
        self.store.is_some()
    }

    /// The number of frames of the write log that have taken effect.
    pub(crate) fn logged(&self) -> u64 {
        self.log.applied
    }

    /// Reads the entries of the checkpoint that the run resumes. There are none in a new state.
    pub(crate) fn state_entries(&self) -> Result<StateEntries, Error> {
        if let Some(store) = &self.store
            && let Some((_, entries)) = lock(store).folder.read()?
        {
            return Ok(entries);
        }
        Ok(Box::new(std::iter::empty()))
    }

    /// Writes the entries of the resumed checkpoint again under a new `header`, and waits for that. It must
    /// be called before any record is taken.
    pub(crate) fn save_again(&mut self, header: &CheckpointHeader, sinks: &[File]) -> Result<(), Error> {
        let Some(store) = &self.store else { return Ok(()) };
        let state_entries = self.state_entries()?;
        lock(store).store(header, sinks, state_entries)
    }

    /// When to call [`Self::is_due`] again. `None` if the run keeps no state.
    pub(crate) fn alarm(&self) -> Option<Instant> {
        self.is_saving().then(|| self.due.max(Instant::now() + POLL_INTERVAL))
    }

    /// Whether it is time for a checkpoint, given the number of `unsaved` records. It never is while one is
    /// under way. Fails if the last checkpoint has failed.
    pub(crate) fn is_due(&mut self, unsaved: u64) -> Result<bool, Error> {
        match self.under_way.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => return Ok(false),
            Some(outcome) => self.finish_checkpoint(outcome.ok())?,
            None => {}
        }
        Ok(self.is_saving() && (unsaved > self.max_unsaved || Instant::now() >= self.due))
    }

    /// Waits for the checkpoint under way, if any. It stops waiting if `writer` disconnects, which means that
    /// the writer has ended.
    pub(crate) fn settle(&mut self, writer: &Receiver<()>) -> Result<(), Error> {
        let Some(under_way) = &self.under_way else { return Ok(()) };
        let outcome = select_biased! {
            recv(under_way) -> outcome => outcome.ok(),
            recv(writer) -> _ => None,
        };
        self.finish_checkpoint(outcome)
    }

    /// Records the `outcome` of the checkpoint under way. There is no outcome if the writer has failed, and
    /// the writer reports that itself.
    fn finish_checkpoint(&mut self, outcome: Option<Result<Duration, Error>>) -> Result<(), Error> {
        self.under_way = None;
        if let Some(took) = outcome.transpose()? {
            tracing::debug!("wrote a checkpoint in {took:.1?}");
            self.written += 1;
            if self.interval.is_none() {
                self.due += (took * INTERVAL_FACTOR).saturating_sub(DEFAULT_INTERVAL);
            }
        }
        Ok(())
    }

    /// Begins a checkpoint. The previous one must be done. `None` if the run keeps no state.
    pub(crate) fn begin(
        &mut self,
        header: CheckpointHeader,
        fetch: impl FnOnce() -> StateEntries + Send + 'static,
    ) -> Option<PendingCheckpoint> {
        let store = self.store.clone()?;
        let (outcome, under_way) = crossbeam_channel::bounded(1);
        self.under_way = Some(under_way);
        self.due = Instant::now() + self.interval.unwrap_or(DEFAULT_INTERVAL);
        let (is_logging, logged) = crossbeam_channel::bounded(0);
        self.log.when_durable(move || drop(is_logging));
        Some(PendingCheckpoint {
            header,
            fetch: Box::new(fetch),
            logged,
            store,
            control: self.control.clone(),
            outcome,
        })
    }
}
