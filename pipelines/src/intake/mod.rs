//! How each pipeline begins: its state, sources and sinks are opened where the last run left them.

pub(crate) mod calls;
pub(crate) mod merger;
pub(crate) mod validator;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::output::Columns;
use streamlsh_core::base::clock::Clock;

use self::merger::{SourceMerger, Stall};
use self::validator::Validator;
use crate::cluster::Followers;
use crate::deadlines::DeadlineEvent;
use crate::job::Settings;
use crate::output::Output;
use crate::state::{CheckpointCoordinator, CheckpointHeader};
use crate::{Control, Error, Job, Report};

/// Reading the time for each record would slow a replay by some percent.
const RECORDS_PER_CHECK: u64 = 16;

/// Gives a pipeline its records, and tells it when to save what it has made of them.
pub(crate) struct Intake<'a> {
    pub(crate) merger: SourceMerger<'a>,
    pub(crate) validator: Validator,
    pub(crate) checkpoints: CheckpointCoordinator,
    control: &'a Control,
    /// The records taken, and the clock, at the last checkpoint.
    saved: (u64, Clock),
    /// The records taken when it was last asked whether one is due.
    checked: u64,
}

impl<'a> Intake<'a> {
    /// The sinks are opened last, so that a run that cannot start leaves them alone.
    pub(crate) fn open(
        job: &Job,
        settings: Settings,
        columns: Option<Columns>,
        followers: &'a Followers,
        control: &'a Control,
        deadline_events: Option<Sender<DeadlineEvent>>,
    ) -> Result<(Self, Output), Error> {
        let mut checkpoints = CheckpointCoordinator::open(job, settings, control)?;
        let merger = SourceMerger::open(job, &checkpoints.past, followers, control, deadline_events)?;
        let mut output = Output::open(job, columns, &checkpoints.past, &merger.topics(), control)?;
        let mut intake = Self {
            merger,
            validator: Validator::new(job, &mut checkpoints.past, control),
            saved: (0, checkpoints.past.clock),
            checked: 0,
            checkpoints,
            control,
        };
        if intake.checkpoints.is_saving() && intake.merger.await_splits() {
            let mut header = intake.checkpoint_header(intake.checkpoints.past.clock);
            let sinks = output.note_positions(&mut header)?;
            if intake.checkpoints.past.is_outdated_by(&header, job) {
                intake.checkpoints.save_again(&header, &sinks)?;
            }
        }
        Ok((intake, output))
    }

    /// Whether it is time for a checkpoint, and there is anything new to put in it.
    pub(crate) fn is_checkpoint_due(&mut self) -> Result<bool, Error> {
        let (taken, before) =
            (self.merger.taken(), std::mem::replace(&mut self.checked, self.merger.taken()));
        if taken > before && taken / RECORDS_PER_CHECK == before / RECORDS_PER_CHECK {
            return Ok(false);
        }
        let unsaved = taken - self.saved.0;
        Ok(self.checkpoints.is_due(unsaved)? && unsaved > 0 && self.validator.may_be_saved())
    }

    /// Whether a run that ends at `clock` owes a last one. A run that fails leaves its state as it was.
    pub(crate) fn is_checkpoint_due_at_end(
        &mut self,
        clock: Clock,
        writer: &Receiver<()>,
    ) -> Result<bool, Error> {
        self.checkpoints.settle(writer)?;
        let is_sound = !self.merger.has_failed() && self.validator.may_be_saved();
        Ok(self.checkpoints.is_saving() && is_sound && (self.merger.taken(), clock) != self.saved)
    }

    /// That of a checkpoint of every record taken so far.
    pub(crate) fn checkpoint_header(&mut self, clock: Clock) -> CheckpointHeader {
        self.saved = (self.merger.taken(), clock);
        let mut header = self.checkpoints.past.clone();
        header.clock = clock;
        header.logged = self.checkpoints.logged();
        self.merger.note_progress(&mut header);
        self.validator.note(&mut header);
        header
    }

    /// Shows the counts so far to whoever watches.
    pub(crate) fn publish(&self) {
        self.control.publish(&self.validator.report);
        self.control.show(|status| {
            self.validator.show(status);
            status.taken.queries += self.merger.shed_queries();
        });
    }

    /// Stops the job if a source has had nothing but refusals, and all that it has so far has been taken.
    ///
    /// Such a source fails a run at its end. A job with a live topic or a server has no end, so it fails now.
    pub(crate) fn stop_if_misread(&self) {
        let is_misread = self.validator.barren_topics().any(|source| self.merger.is_drained(source))
            || (self.merger.is_served()
                && self.validator.misread_sources().any(|source| self.merger.is_exhausted(source)));
        if is_misread {
            self.control.stop();
        }
    }

    /// Sleeps until something happens that may end `stall`, or a checkpoint may be due.
    pub(crate) fn wait(&mut self, stall: Stall) {
        self.stop_if_misread();
        let alarm = self.checkpoints.alarm().filter(|_| self.merger.taken() > self.saved.0);
        let deadline = if let Stall::Until(deadline) = stall { Some(deadline) } else { None };
        self.merger.wait(deadline.into_iter().chain(alarm).min().map_or(stall, Stall::Until));
    }

    /// Stops the readers. Returns the counts, unless a reader failed or the refusals amount to a failure.
    pub(crate) fn close(mut self) -> Result<Report, Error> {
        self.checkpoints.log.close()?;
        let shed_queries = self.merger.shed_queries();
        self.merger.close()?;
        let report = self.validator.close()?;
        let (resumed_items, checkpoints) = (self.checkpoints.past.items, self.checkpoints.written);
        Ok(Report { queries: report.queries + shed_queries, resumed_items, checkpoints, ..report })
    }
}
