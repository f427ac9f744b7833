//! Decides when a checkpoint is due, and writes it on a thread of its own.

use std::fs::{File, ReadDir};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError, select_biased};

use super::folder::{Folder, LOCK};
use super::header::CheckpointHeader;
use super::log::{self, WriteLog};
use super::offsets::{self, Committers};
use super::resume::{
    check_migration, check_replayable, check_settings, open_log, read_header, settings_set_by,
};
use super::view::{StateView, check_has_state};
use super::{NewParts, StateEntries};
use crate::job::{Settings, memory};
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
        header: &mut CheckpointHeader,
        sinks: &[File],
        gather: impl FnOnce(&mut NewParts<'_>) -> Result<StateEntries, Error>,
    ) -> Result<(), Error> {
        sinks
            .iter()
            .try_for_each(File::sync_data)
            .map_err(|error| Error::Failed(format!("cannot sync the output: {error}")))?;
        self.folder.write(header, gather)?;
        self.committers.commit(header);
        // The log is trimmed only up to the previous checkpoint, which is the fallback if this one is
        // damaged.
        log::trim(&self.folder.path, std::mem::replace(&mut self.logged, header.logged));
        Ok(())
    }
}

/// Gathers the entries for [`Folder::write`]. The checkpoint thread calls it, once the workers have taken their
/// snapshots.
type GatherEntries = Box<dyn FnOnce(&mut NewParts<'_>) -> Result<StateEntries, Error> + Send>;

/// A checkpoint that has been begun. It travels with its batch to the writer, which completes the header and
/// seals it.
pub(crate) struct PendingCheckpoint {
    pub(crate) header: CheckpointHeader,
    gather: GatherEntries,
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
        let Self { mut header, gather, logged, store, control, outcome } = self;
        std::thread::spawn(move || {
            let started = Instant::now();
            let meter = control.cpu_times().meter("checkpoints");
            let _ = logged.recv();
            let stored = lock(&store).store(&mut header, &sinks, gather);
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
    /// The folder of a run that only reads its state.
    read_only: Option<Folder>,
    /// Set if the run must migrate the saved index. `past` has the old settings until it has.
    pub(crate) new_settings: Option<Settings>,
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
        let has_receipts = job.sinks().any(Endpoint::is_topic);
        let max_unsaved =
            if has_receipts { memory::buffer_bytes(job) as u64 / RECEIPT_BYTES } else { u64::MAX };
        let mut coordinator = Self {
            past: fresh,
            store: None,
            read_only: None,
            new_settings: None,
            log: WriteLog::default(),
            control: control.clone(),
            interval,
            due: Instant::now(),
            max_unsaved,
            under_way: None,
            written: 0,
        };
        match &job.state {
            Some(path) if job.read_only => coordinator.open_to_read(job, path)?,
            Some(path) => coordinator.open_to_write(job, path)?,
            None => {}
        }
        coordinator.due = Instant::now() + interval.unwrap_or(DEFAULT_INTERVAL);
        Ok(coordinator)
    }

    fn open_to_write(&mut self, job: &Job, path: &Path) -> Result<(), Error> {
        // A run that has crashed before its first checkpoint leaves only a lock.
        let has_other_files =
            |mut files: ReadDir| files.any(|file| file.is_ok_and(|file| file.file_name() != LOCK));
        if job.migrate && path.read_dir().is_ok_and(has_other_files) {
            check_has_state(path)?;
        }
        let folder = Folder::open(path)?;
        if let Some(saved) = read_header(&folder, job)? {
            let settings = std::mem::take(&mut self.past.settings);
            let must_migrate = match job.migrate {
                true => check_migration(&saved, &settings, path)? && saved.index.is_some(),
                false => check_settings(&saved, &settings, path).map(|()| false)?,
            };
            tracing::info!("resuming from {}, after {} items", path.display(), saved.items);
            (self.past, self.new_settings) =
                if must_migrate { (saved, Some(settings)) } else { (saved.with_settings(settings), None) };
        } else if job.inputs().any(Endpoint::is_topic) {
            self.past.group = Some(offsets::new_group(path));
        }
        self.log = open_log(path, self.past.logged, job)?;
        if folder.checksum()?.is_none() && self.log.is_of_first_release()? {
            self.past.default_to_first_analysis();
        }
        if job.is_served() {
            self.log.start(&self.control);
        }
        let (committers, logged) = (Committers::start(job, &self.past), self.past.logged);
        self.store = Some(Arc::new(Mutex::new(CheckpointStore { folder, committers, logged })));
        Ok(())
    }

    fn open_to_read(&mut self, job: &Job, path: &Path) -> Result<(), Error> {
        let StateView { folder, header, mut log } = StateView::open(path)?;
        check_replayable(&mut log, path, job)?;
        if let Some(mut saved) = header {
            check_settings(&saved, &settings_set_by(job, &self.past.settings), path)?;
            tracing::info!("reading {}, after {} items", path.display(), saved.items);
            if let Some(sink) = job.sinks().find(|sink| saved.position_of(sink).is_some()) {
                return Err(Error::Usage(format!(
                    "{sink} is written by the runs on {}, so a --read-only run must be given another",
                    path.display()
                )));
            }
            saved.forget_answers();
            self.past = saved.fitted_to(job);
        } else if log.is_of_first_release()? {
            self.past.default_to_first_analysis();
        }
        (self.read_only, self.log) = (Some(folder), log);
        Ok(())
    }

    /// Whether the run writes checkpoints.
    pub(crate) fn is_saving(&self) -> bool {
        self.store.is_some()
    }

    /// The number of frames of the write log that have taken effect.
    pub(crate) fn logged(&self) -> u64 {
        self.log.applied
    }

    /// Reads the entries of the checkpoint that the run resumes. There are none in a new state.
    pub(crate) fn state_entries(&self) -> Result<StateEntries, Error> {
        let checkpoint = match (&self.store, &self.read_only) {
            (Some(store), _) => lock(store).folder.read()?,
            (None, Some(folder)) => folder.read()?,
            (None, None) => None,
        };
        Ok(checkpoint.map_or_else(|| Box::new(std::iter::empty()) as StateEntries, |(_, entries)| entries))
    }

    /// Writes the entries of the resumed checkpoint again under a new `header`, and waits for that. It must
    /// be called before any record is taken.
    pub(crate) fn save_again(&mut self, header: &mut CheckpointHeader, sinks: &[File]) -> Result<(), Error> {
        let Some(store) = &self.store else { return Ok(()) };
        let state_entries = self.state_entries()?;
        lock(store).store(header, sinks, |_| Ok(state_entries))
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
        gather: impl FnOnce(&mut NewParts<'_>) -> Result<StateEntries, Error> + Send + 'static,
    ) -> Option<PendingCheckpoint> {
        let store = self.store.clone()?;
        let (outcome, under_way) = crossbeam_channel::bounded(1);
        self.under_way = Some(under_way);
        self.due = Instant::now() + self.interval.unwrap_or(DEFAULT_INTERVAL);
        let (is_logging, logged) = crossbeam_channel::bounded(0);
        self.log.when_durable(move || drop(is_logging));
        Some(PendingCheckpoint {
            header,
            gather: Box::new(gather),
            logged,
            store,
            control: self.control.clone(),
            outcome,
        })
    }
}

impl Drop for CheckpointCoordinator {
    /// A run that fails leaves nothing still writing to the folder, which the next attempt may open at once.
    fn drop(&mut self) {
        let _ = self.log.close();
        let _ = self.under_way.as_ref().map(Receiver::recv);
    }
}
