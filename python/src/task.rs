//! A job on a thread of its own, which Python feeds, watches and stops.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, select};
use parking_lot::Mutex;
use pyo3::prelude::*;
use streamlsh::embedding::{JobCommand, JobOutcome};
use streamlsh_connectors::record::entry::{Entry, wall_clock};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::Action;
use streamlsh_pipelines::{Control, Endpoint, Error as Failure, Job};

use crate::content::{RowFault, missing};
use crate::errors::{Error, exception};
use crate::log;
use crate::rows::{InputRow, Rows};
use crate::verdicts::{RowVerdicts, VerdictArrays};

/// How long a call waits before it lets Python run again.
const POLL: Duration = Duration::from_millis(50);

/// The chunks that may wait for the job's reader.
const WAITING_CHUNKS: usize = 2;

/// A job that has been started.
#[pyclass(module = "streamlsh._native")]
pub(crate) struct RunningJob {
    control: Control,
    /// It is closed when the job's thread ends.
    ended: Receiver<()>,
    outcome: Arc<Mutex<Option<Result<JobOutcome, Failure>>>>,
    /// The way to the job's reader, until a column has ended.
    feed: Option<Sender<Vec<Entry>>>,
    /// The chunk that the reader has had no room for yet.
    unsent: Option<Vec<Entry>>,
    verdicts: Arc<Mutex<RowVerdicts>>,
}

#[pymethods]
impl RunningJob {
    /// Starts the job that the command would run with these `arguments`.
    #[new]
    fn new(arguments: Vec<OsString>) -> PyResult<Self> {
        let command = JobCommand::parse(arguments).map_err(exception)?;
        Self::start(command.job(), command)
    }

    /// Starts `dedup` or `group` on the rows that it will be fed.
    #[staticmethod]
    fn on_rows(arguments: Vec<OsString>) -> PyResult<Self> {
        let command = JobCommand::parse_alone(arguments).map_err(exception)?;
        let (mut job, (feed, chunks)) = (command.job(), crossbeam_channel::bounded(WAITING_CHUNKS));
        job.items.push(Endpoint::row_source(chunks));
        let verdicts = RowVerdicts::of(&mut job);
        let mut running = Self::start(job, command)?;
        (running.feed, running.verdicts) = (Some(feed), verdicts);
        Ok(running)
    }

    /// Takes `rows` as the next chunk, for `flush` to send.
    fn feed(&mut self, rows: &mut Rows) {
        let now = wall_clock();
        let entries = (rows.start as u64..).zip(rows.rows.drain(..)).map(|(at, row)| entry_of(at, row, now));
        self.unsent = Some(entries.collect());
    }

    /// Waits a moment for the reader to take that chunk. Returns whether it has, or the job has ended.
    fn flush(&mut self, py: Python<'_>) -> bool {
        let Self { feed: Some(feed), unsent: unsent @ Some(_), ended, .. } = self else { return true };
        py.detach(|| {
            select! {
                send(feed, unsent.take().unwrap_or_default()) -> _ => true,
                recv(ended) -> _ => true,
                default(POLL) => false,
            }
        })
    }

    /// Ends any column, and waits a moment for the job. Returns whether it has ended.
    fn wait(&mut self, py: Python<'_>) -> bool {
        self.feed = None;
        py.detach(|| self.ended.recv_timeout(POLL)) != Err(RecvTimeoutError::Timeout)
    }

    fn has_ended(&self) -> bool {
        self.ended.try_recv().is_err_and(|error| error.is_disconnected())
    }

    fn stop(&self) {
        self.control.stop();
    }

    /// Stops the job, and ends any column.
    fn close(&mut self) {
        self.control.stop();
        self.feed = None;
    }

    /// The number of records so far.
    fn progress(&self) -> u64 {
        let progress = self.control.progress();
        progress.items + progress.queries
    }

    /// The report of a job that has ended, as JSON, and what the command would have printed.
    fn result(&self) -> PyResult<(String, String)> {
        let outcome = self.outcome.lock().take().ok_or_else(|| Error::new_err("the job has panicked"))?;
        let JobOutcome { report, printed } = outcome.map_err(exception)?;
        Ok((serde_json::to_string(&report).map_err(|error| Error::new_err(error.to_string()))?, printed))
    }

    /// Takes the verdicts on a column of this many `rows`.
    fn verdicts<'py>(&self, py: Python<'py>, rows: usize) -> VerdictArrays<'py> {
        std::mem::take(&mut *self.verdicts.lock()).into_arrays(py, rows)
    }
}

impl RunningJob {
    fn start(job: Job, command: JobCommand) -> PyResult<Self> {
        log::start();
        let (control, outcome) = (Control::default(), Arc::<Mutex<_>>::default());
        let (until_it_ends, ended) = crossbeam_channel::bounded(0);
        let (own_control, own_outcome) = (control.clone(), Arc::clone(&outcome));
        std::thread::Builder::new().name("streamlsh".into()).stack_size(8 << 20).spawn(move || {
            let _until_it_ends = until_it_ends;
            let outcome = command.execute(job, &own_control);
            *own_outcome.lock() = Some(outcome);
        })?;
        Ok(Self { control, ended, outcome, feed: None, unsent: None, verdicts: Arc::default() })
    }
}

impl Drop for RunningJob {
    fn drop(&mut self) {
        self.control.stop();
    }
}

/// The row at this position as an item, whose id is that position.
fn entry_of(position: u64, row: Result<InputRow, RowFault>, now: Time) -> Entry {
    let item = row.map_err(|fault| fault.cause).and_then(|row| {
        let mut digits = itoa::Buffer::new();
        let id = digits.format(position);
        let id = match &row.scope {
            Some(own) => scope::qualified(scope::checked(own)?, id),
            None => id.into(),
        };
        let (content, quality) = (row.content.ok_or_else(missing)?, row.quality.unwrap_or(1.0));
        Ok((id, row.time, Action::Insert { content, quality, meta: None }))
    });
    Entry::of_row(position, item, now)
}
