//! The start of every pipeline. It opens the state, sources and sinks where the last run left them, merges
//! the sources into one stream, and validates that stream's records.

mod advice;
pub(crate) mod calls;
pub(crate) mod merger;
mod pace;
mod refusals;
mod tombstones;
pub(crate) mod validator;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::output::Columns;
use streamlsh_core::base::clock::Clock;

use self::merger::{SourceMerger, Stall};
use self::validator::Validator;
use crate::cluster::Followers;
use crate::deadlines::DeadlineEvent;
use crate::output::Output;
use crate::state::{CheckpointCoordinator, CheckpointHeader};
use crate::{Control, Error, Job, Report};

/// While records flow, whether a checkpoint is due is checked once in this many. Reading the time for every
/// record would slow a replay by some percent.
const RECORDS_PER_CHECK: u64 = 16;

/// Gives a pipeline its records, and tells it when to take a checkpoint.
pub(crate) struct Intake<'a> {
    pub(crate) merger: SourceMerger<'a>,
    pub(crate) validator: Validator,
    pub(crate) checkpoints: CheckpointCoordinator,
    control: &'a Control,
    /// [`SourceMerger::taken`] and the stream's clock, as of the last checkpoint.
    saved: (u64, Clock),
    /// [`SourceMerger::taken`] as of the last call of [`Intake::is_checkpoint_due`].
    checked: u64,
}

impl<'a> Intake<'a> {
    /// Opens the job's state, sources and sinks. The sinks are opened last, so that a run that cannot start
    /// leaves them untouched. `fresh` is the header of a new state. `columns` gives the columns of a table
    /// as output, which may depend on the state. `deadline_events` is told of each live query with a deadline
    /// as it arrives.
    pub(crate) fn open(
        job: &Job,
        fresh: CheckpointHeader,
        columns: impl FnOnce(&CheckpointHeader) -> Option<Columns>,
        followers: &'a Followers,
        control: &'a Control,
        deadline_events: Option<Sender<DeadlineEvent>>,
    ) -> Result<(Self, Output), Error> {
        job.warn_of_unused_settings();
        let mut checkpoints = CheckpointCoordinator::open(job, fresh, control)?;
        let merger = SourceMerger::open(job, &checkpoints.past, followers, control, deadline_events)?;
        let columns = columns(&checkpoints.past);
        let mut output = Output::open(job, columns, &checkpoints.past, &merger.topics(), control)?;
        let mut intake = Self {
            merger,
            validator: Validator::new(job, &mut checkpoints.past, control),
            saved: (0, checkpoints.past.clock),
            checked: 0,
            checkpoints,
            control,
        };
        // Save where new topics and restarted sinks begin, so that a run that crashes before its first
        // checkpoint resumes from the same place.
        if intake.checkpoints.is_saving() && intake.merger.await_splits() {
            let mut header = intake.checkpoint_header(intake.checkpoints.past.clock);
            let sinks = output.note_positions(&mut header, Vec::new())?;
            if intake.checkpoints.past.is_outdated_by(&header, job) {
                intake.checkpoints.save_again(&mut header, &sinks)?;
            }
        }
        Ok((intake, output))
    }

    /// Whether it is time for a checkpoint, and there is anything new to put in it.
    pub(crate) fn is_checkpoint_due(&mut self) -> Result<bool, Error> {
        let taken = self.merger.taken();
        let before = std::mem::replace(&mut self.checked, taken);
        if taken > before && taken / RECORDS_PER_CHECK == before / RECORDS_PER_CHECK {
            return Ok(false);
        }
        let unsaved = taken - self.saved.0;
        Ok(self.checkpoints.is_due(unsaved)? && unsaved > 0 && self.validator.may_be_saved())
    }

    /// Waits for any checkpoint under way, and returns whether a run that ends at `clock` needs a last one. A
    /// run that fails gets none, and so leaves its state as it was.
    pub(crate) fn is_checkpoint_due_at_end(
        &mut self,
        clock: Clock,
        writer: &Receiver<()>,
    ) -> Result<bool, Error> {
        self.checkpoints.settle(writer)?;
        let is_succeeding = !self.merger.has_failed() && self.validator.may_be_saved();
        Ok(self.checkpoints.is_saving() && is_succeeding && (self.merger.taken(), clock) != self.saved)
    }

    /// Builds the header for a checkpoint of every record taken so far, and marks those records as saved.
    pub(crate) fn checkpoint_header(&mut self, clock: Clock) -> CheckpointHeader {
        self.saved = (self.merger.taken(), clock);
        let mut header = self.checkpoints.past.clone();
        header.clock = clock;
        header.logged = self.checkpoints.logged();
        self.merger.note_progress(&mut header);
        self.validator.save_to(&mut header);
        header
    }

    /// Publishes the counts so far, for the progress display and for monitoring.
    pub(crate) fn publish(&self) {
        self.control.publish(&self.validator.report);
        self.control.show(|status| {
            self.validator.show(status);
            status.taken.queries += self.merger.shed_queries();
        });
    }

    /// Stops the job if a source has had almost nothing but refusals, and has no more records for now.
    ///
    /// Such a source fails a run at exit. A job with a live topic or a server never exits, so it must fail
    /// now.
    pub(crate) fn stop_if_misread(&self) {
        let must_fail_now = |source| {
            (self.merger.is_served() || self.validator.is_endless(source)) && self.merger.is_drained(source)
        };
        if self.validator.misread_sources().any(must_fail_now) {
            self.control.stop();
        }
    }

    /// Sleeps until something happens that may end `stall`, or a checkpoint may be due.
    pub(crate) fn wait(&mut self, stall: Stall) {
        self.stop_if_misread();
        let has_unsaved = self.merger.taken() > self.saved.0;
        let alarm = if has_unsaved { self.checkpoints.alarm() } else { None };
        self.merger.wait(match (stall, alarm) {
            (Stall::Until(deadline), Some(alarm)) => Stall::Until(deadline.min(alarm)),
            (_, Some(alarm)) => Stall::Until(alarm),
            (_, None) => stall,
        });
    }

    /// Stops the readers. Returns the counts, or an error if a reader failed or the refusals fail the run.
    pub(crate) fn close(mut self) -> Result<Report, Error> {
        self.checkpoints.log.close()?;
        let shed_queries = self.merger.shed_queries();
        self.validator
            .warn_of_answered_files(&self.checkpoints.past, |source| self.merger.is_drained(source));
        self.merger.close()?;
        let report = self.validator.close()?;
        Ok(Report {
            queries: report.queries + shed_queries,
            resumed_items: self.checkpoints.past.items,
            checkpoints: self.checkpoints.written,
            ..report
        })
    }
}
