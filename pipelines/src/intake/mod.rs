//! How each pipeline begins: its state, sources and sinks are opened where the last run left them.

pub(crate) mod calls;
pub(crate) mod merger;
pub(crate) mod validator;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::output::csv::Columns;
use streamlsh_core::base::clock::Clock;

use self::merger::{Intake, Stall};
use self::validator::Gate;
use crate::cluster::Followers;
use crate::deadlines::Notice;
use crate::output::Output;
use crate::state::{Header, Keeper, Settings};
use crate::{Control, Error, Job, Report};

/// Reading the time for each record would slow a replay by some percent.
const RECORDS_PER_LOOK: u64 = 16;

/// Gives a pipeline its records, and tells it when to save what it has made of them.
pub(crate) struct Inlet<'a> {
    pub(crate) intake: Intake<'a>,
    pub(crate) gate: Gate,
    pub(crate) keeper: Keeper,
    control: &'a Control,
    /// The records taken, and the clock, at the last checkpoint.
    saved: (u64, Clock),
    /// The records taken when it was last asked whether one is due.
    looked: u64,
}

impl<'a> Inlet<'a> {
    /// The sinks are opened last, so that a run that cannot start leaves them alone.
    pub(crate) fn open(
        job: &Job,
        settings: Settings,
        columns: Option<Columns>,
        followers: &'a Followers,
        control: &'a Control,
        notices: Option<Sender<Notice>>,
    ) -> Result<(Self, Output), Error> {
        let mut keeper = Keeper::open(job, settings, control)?;
        let intake = Intake::open(job, &keeper.past, followers, control, notices)?;
        let mut output = Output::open(job, columns, &keeper.past, &intake.topics(), control)?;
        let mut inlet = Self {
            intake,
            gate: Gate::new(job, &mut keeper.past, control),
            saved: (0, keeper.past.clock),
            looked: 0,
            keeper,
            control,
        };
        if inlet.keeper.is_saving() && inlet.intake.await_lanes() {
            let mut header = inlet.header(inlet.keeper.past.clock);
            let sinks = output.note_positions(&mut header)?;
            if inlet.keeper.past.is_outdated_by(&header, job) {
                inlet.keeper.anchor(&header, &sinks)?;
            }
        }
        Ok((inlet, output))
    }

    /// Whether it is time for a checkpoint, and there is anything new to put in it.
    pub(crate) fn is_due(&mut self) -> Result<bool, Error> {
        let (taken, before) = (self.intake.taken(), std::mem::replace(&mut self.looked, self.intake.taken()));
        if taken > before && taken / RECORDS_PER_LOOK == before / RECORDS_PER_LOOK {
            return Ok(false);
        }
        let unsaved = taken - self.saved.0;
        Ok(self.keeper.is_due(unsaved)? && unsaved > 0 && self.gate.may_be_saved())
    }

    /// Whether a run that ends at `clock` owes a last one. A run that fails leaves its state as it was.
    pub(crate) fn is_due_at_end(&mut self, clock: Clock, writer: &Receiver<()>) -> Result<bool, Error> {
        self.keeper.settle(writer)?;
        let is_sound = !self.intake.has_failed() && self.gate.may_be_saved();
        Ok(self.keeper.is_saving() && is_sound && (self.intake.taken(), clock) != self.saved)
    }

    /// That of a checkpoint of every record taken so far.
    pub(crate) fn header(&mut self, clock: Clock) -> Header {
        self.saved = (self.intake.taken(), clock);
        let mut header = self.keeper.past.clone();
        header.clock = clock;
        header.logged = self.keeper.logged();
        self.intake.note_progress(&mut header);
        self.gate.note(&mut header);
        header
    }

    /// Shows the counts so far to whoever watches.
    pub(crate) fn publish(&self) {
        self.control.publish(&self.gate.report);
        self.control.show(|status| {
            self.gate.show(status);
            status.taken.queries += self.intake.shed_queries();
        });
    }

    /// Sleeps until something happens that may end `stall`, or a checkpoint may be due.
    pub(crate) fn wait(&mut self, stall: Stall) {
        // A run fails at its end if a source had only refusals. A live topic has no end, so it fails now.
        if self.gate.barren_topics().any(|source| self.intake.is_drained(source)) {
            self.control.stop();
        }
        let alarm = self.keeper.alarm().filter(|_| self.intake.taken() > self.saved.0);
        let deadline = if let Stall::Until(deadline) = stall { Some(deadline) } else { None };
        self.intake.wait(deadline.into_iter().chain(alarm).min().map_or(stall, Stall::Until));
    }

    /// Stops the readers. Returns the counts, unless a reader failed or the refusals amount to a failure.
    pub(crate) fn close(mut self) -> Result<Report, Error> {
        self.keeper.log.close()?;
        let shed_queries = self.intake.shed_queries();
        self.intake.close()?;
        let report = self.gate.close()?;
        let (resumed_items, checkpoints) = (self.keeper.past.items, self.keeper.written);
        Ok(Report { queries: report.queries + shed_queries, resumed_items, checkpoints, ..report })
    }
}
