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
use crate::job::{Settings, memory};
use crate::sync::lock;
use crate::{Control, Endpoint, Error, Job};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);

/// Unless the interval is given, checkpoints take at most one part in this many of the time.
const INTERVAL_FACTOR: u32 = 10;

/// How often an overdue checkpoint looks whether the one before it is done.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A resumed run needs this much for each record that a topic has had since the checkpoint.
const RECEIPT_BYTES: u64 = 128;

struct CheckpointStore {
    folder: Folder,
    committers: Committers,
    /// The frames of the write log that the newest checkpoint covers.
    logged: u64,
}

impl CheckpointStore {
    /// The sinks come first, so that a checkpoint never covers output that may still be lost.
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
        // The one before stands in if this is damaged, and needs its frames.
        log::trim(&self.folder.path, std::mem::replace(&mut self.logged, header.logged));
        Ok(())
    }
}

/// A checkpoint on its way to the writer.
pub(crate) struct PendingCheckpoint {
    pub(crate) header: CheckpointHeader,
    /// Fetches the entries. The checkpoint thread calls it, once the workers have taken their snapshots.
    fetch: Box<dyn FnOnce() -> StateEntries + Send>,
    /// Disconnects once the write log has all that this covers, so that it has no gap.
    logged: Receiver<()>,
    store: Arc<Mutex<CheckpointStore>>,
    control: Control,
    outcome: Sender<Result<Duration, Error>>,
}

impl PendingCheckpoint {
    /// Starts writing it. All output before it has been written to `sinks`, and none after.
    pub(crate) fn seal(self, sinks: Vec<File>) {
        let Self { header, fetch, logged, store, control, outcome } = self;
        std::thread::spawn(move || {
            let started = Instant::now();
            let _ = logged.recv();
            let stored = lock(&store).store(&header, &sinks, fetch());
            // The lock on the folder must be free by the time that the run returns.
            drop(store);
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

/// Keeps a run's state, if it has one.
pub(crate) struct CheckpointCoordinator {
    /// As the run found it, fitted to its job.
    pub(crate) past: CheckpointHeader,
    store: Option<Arc<Mutex<CheckpointStore>>>,
    pub(crate) log: WriteLog,
    control: Control,
    interval: Option<Duration>,
    due: Instant,
    max_unsaved: u64,
    under_way: Option<Receiver<Result<Duration, Error>>>,
    pub(crate) written: u64,
}

impl CheckpointCoordinator {
    /// Takes the job's state folder, and checks that it was made with these `settings`.
    pub(crate) fn open(job: &Job, settings: Settings, control: &Control) -> Result<Self, Error> {
        let interval = job.checkpoint_every.map(Duration::from);
        let mut past = CheckpointHeader::new(job, settings);
        let mut store = None;
        let mut log = WriteLog::default();
        if let Some(path) = &job.state {
            let folder = Folder::open(path)?;
            if let Some(saved) = read_header(&folder, job)? {
                check_settings(&saved.settings, &past.settings, path)?;
                tracing::info!("resuming from {}, after {} items", path.display(), saved.items);
                past = CheckpointHeader { settings: past.settings, ..saved };
            } else if job.inputs().any(Endpoint::is_topic) {
                past.group = Some(offsets::new_group(path));
            }
            log = open_log(path, past.logged, job)?;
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

    pub(crate) fn is_saving(&self) -> bool {
        self.store.is_some()
    }

    /// The frames of the write log that have taken effect.
    pub(crate) fn logged(&self) -> u64 {
        self.log.applied
    }

    /// Those that go with [`CheckpointCoordinator::past`].
    pub(crate) fn state_entries(&self) -> Result<StateEntries, Error> {
        if let Some(store) = &self.store
            && let Some((_, entries)) = lock(store).folder.read()?
        {
            return Ok(entries);
        }
        Ok(Box::new(std::iter::empty()))
    }

    /// Saves the past again under `header`, before anything has happened.
    pub(crate) fn save_again(&mut self, header: &CheckpointHeader, sinks: &[File]) -> Result<(), Error> {
        let Some(store) = &self.store else { return Ok(()) };
        let state_entries = self.state_entries()?;
        lock(store).store(header, sinks, state_entries)
    }

    /// When to ask [`CheckpointCoordinator::is_due`] again, if ever.
    pub(crate) fn alarm(&self) -> Option<Instant> {
        self.is_saving().then(|| self.due.max(Instant::now() + POLL_INTERVAL))
    }

    /// Whether it is time for a checkpoint, with that many records `unsaved`. Fails if the last one did.
    pub(crate) fn is_due(&mut self, unsaved: u64) -> Result<bool, Error> {
        match self.under_way.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => return Ok(false),
            Some(outcome) => self.finish_checkpoint(outcome.ok())?,
            None => {}
        }
        Ok(self.is_saving() && (unsaved > self.max_unsaved || Instant::now() >= self.due))
    }

    /// Waits for the checkpoint under way, unless the `writer` ends first.
    pub(crate) fn settle(&mut self, writer: &Receiver<()>) -> Result<(), Error> {
        let Some(under_way) = &self.under_way else { return Ok(()) };
        let outcome = select_biased! {
            recv(under_way) -> outcome => outcome.ok(),
            recv(writer) -> _ => None,
        };
        self.finish_checkpoint(outcome)
    }

    /// There is no `outcome` if the writer has failed, which it reports itself.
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

    /// Begins a checkpoint. The last one must be done. `None` if the run keeps no state.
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
