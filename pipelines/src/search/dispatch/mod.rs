//! The dispatcher's side of search. It cuts the stream into batches: full ones in a replay, and whatever
//! there is when the sources stall.

pub(super) mod answer_memory;
#[cfg(test)]
mod benchmark;
mod heartbeat;
mod held;
mod likes;
mod records;
mod resuming;
mod serving;
mod standing;
mod standing_queries;
mod tracking;
mod writes;

use std::sync::Arc;
use std::time::Instant;

use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::time::Time;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::message::parcel::ParcelLabel;
use streamlsh_core::migration::Migration;
use streamlsh_core::record::{Action, Content, Id, Kind, Limits};

use self::answer_memory::AnswerMemory;
use self::heartbeat::Heartbeat;
use self::likes::DeferredQuery;
use self::standing_queries::StandingQueries;
use self::writes::{RECORDS_PER_TURN, WriteInProgress};
use super::answers::{AnswerForm, AnswerMaker, DueAnswer};
use super::audit::AuditSchedule;
use super::launch::{Launch, Launched};
use super::parcel::{Parcel, ParcelBuilder};
use super::writer::{BatchOutputs, OutputKind, Recipient};
use super::{Searched, Task};
use crate::deadlines::{StreamPosition, Ticket};
use crate::dispatch::batch::{BATCH_LOAD, BatchBuilder, LONG_BATCH_LOAD};
use crate::dispatch::{Dispatcher, Pipeline, dispatch_all};
use crate::intake::merger::{OrderedEntry, Stall};
use crate::intake::validator::{HeldRecord, Sequenced, Validated};
use crate::job::memory;
use crate::output::formatted::OutputSpec;
use crate::{DedupOptions, Error, Job};

/// Turns the records of `run`, `dedup`, `serve` and `eval` into batches for the search dataflow.
pub(super) struct SearchPipeline<'a, 'run> {
    dispatcher: Dispatcher<'a, 'run, Parcel, BatchOutputs>,
    job: &'a Job,
    form: AnswerForm,
    /// Set under `dedup`, where each item gets a verdict.
    dedup: Option<DedupOptions>,
    /// The limits of those verdicts. They are final once the workers have started.
    verdict_limits: Limits,
    /// What it takes to start the workers. They start at the first item, and `launched` then takes its place.
    launch: Option<Launch<'a>>,
    launched: Option<Launched>,
    /// Set while a checkpoint with another plan is being restored.
    migration: Option<Migration>,
    /// When to audit a query. `None` if `eval` measures every answer anyway, or if the search is exact.
    audits: Option<AuditSchedule>,
    answers: AnswerMemory,
    /// Whether the log has said that a query is beyond the hash tables.
    has_warned_of_radius: bool,
    /// Under `eval` without queries, one item in this many is first asked as a query.
    stride: Option<u64>,
    /// The sum of the qualities of all items.
    total_quality: f64,
    /// The deletes of items that have been sent to the shards. The writer counts those that found one.
    item_deletes: u64,
    batch: BatchBuilder<(OutputKind, Recipient)>,
    parcels: ParcelBuilder,
    /// Whether `eval` must see every answer, so that the writer makes them all.
    is_trial: bool,
    /// Under `--emit`, the source of the last record that may be passed on, and its table's header.
    heading: Option<(usize, Option<Arc<str>>)>,
    /// The load at which a batch is full, if there is no standing query.
    batch_load: usize,
    /// The tickets of the batch's replayed queries that have deadlines.
    tickets: Vec<Ticket>,
    /// The merger's count of items, deletes and interests, as of the last record that is wholly in a batch.
    changes: u64,
    /// Queries that wait for the next batch, because this one looks up the items that they are `like`.
    deferred: Vec<DeferredQuery>,
    standing: StandingQueries,
    heartbeat: Heartbeat,
    /// The records of the sources since a server's calls last had a turn.
    records_in_turn: usize,
    write: Option<WriteInProgress>,
}

impl<'a, 'run> SearchPipeline<'a, 'run> {
    pub(super) fn new(
        dispatcher: Dispatcher<'a, 'run, Parcel, BatchOutputs>,
        launch: Launch<'a>,
        audits: AuditSchedule,
        answers: AnswerMemory,
    ) -> Self {
        let (dedup, audits, stride) = match launch.task {
            Task::Run => (None, Some(audits), None),
            Task::Dedup(dedup) => (Some(dedup), Some(audits), None),
            Task::Try(trial) => (None, None, trial.stride),
        };
        let mut batch = BatchBuilder::after(dispatcher.intake.checkpoints.past.clock);
        batch.batch_mut().may_defer_ids = !launch.is_live;
        Self {
            batch,
            parcels: ParcelBuilder::new(launch.job.layout()),
            is_trial: matches!(launch.task, Task::Try(_)),
            heading: None,
            batch_load: BATCH_LOAD,
            dispatcher,
            job: launch.job,
            form: launch.form,
            dedup,
            verdict_limits: launch.job.read.limits,
            standing: StandingQueries::new(launch.job),
            launch: Some(launch),
            launched: None,
            migration: None,
            audits,
            answers,
            has_warned_of_radius: false,
            stride,
            total_quality: 0.0,
            item_deletes: 0,
            tickets: Vec::new(),
            changes: 0,
            deferred: Vec::new(),
            heartbeat: Heartbeat::default(),
            records_in_turn: 0,
            write: None,
        }
    }

    /// Resumes any state and takes records until there are no more. The result has no report yet.
    pub(super) fn run(mut self) -> Result<Searched, Error> {
        self.resume_index()?;
        let saved = self.dispatcher.intake.checkpoints.state_entries()?;
        let plan_stats = dispatch_all(&mut self, saved)?;
        let Some(Launched { plans, index, .. }) = self.launched else {
            return Ok(Searched { item_deletes: self.item_deletes, ..Searched::default() });
        };
        Ok(Searched {
            plans,
            plan_stats,
            clock: self.batch.clock(),
            total_quality: self.total_quality,
            item_deletes: self.item_deletes,
            weight_bytes: index.weights.bytes() as u64,
            ..Searched::default()
        })
    }

    /// Chooses the plan and starts the workers, now that there is an item.
    fn start_workers(&mut self, first_item: &Content) -> Result<(), Error> {
        let Some(launch) = self.take_launch() else { return Ok(()) };
        let launched = launch.start(first_item, &mut self.dispatcher)?;
        self.set_launched(launched);
        self.resend_standing(false);
        Ok(())
    }

    /// Ends the last batch that the workers do not get, and has the sink divided if it can be.
    fn take_launch(&mut self) -> Option<Launch<'a>> {
        let launch = self.launch.take()?;
        let (reply, divided) = crossbeam_channel::bounded(1);
        self.expect(OutputKind::Divide(reply), Recipient::default());
        self.send();
        Some(Launch { divided: self.dispatcher.await_writer(&divided).flatten(), ..launch })
    }

    fn set_launched(&mut self, launched: Launched) {
        self.audits = self.audits.take().and_then(|audits| audits.for_plan(&launched.plans[0]));
        self.verdict_limits = launched.plans[0].verdict_limits().unwrap_or(self.verdict_limits);
        self.batch.set_tracked(launched.index.tracks_interests);
        let merger = &self.dispatcher.intake.merger;
        let is_replay =
            !merger.is_served() && merger.source_kinds().iter().all(|&kind| kind == SourceKind::File);
        let is_dense = matches!(launched.plans[0].kind(), Kind::Dense(_));
        // In a cluster, the workers of all processes share each batch from a topic.
        let is_shared = self.job.layout().processes > 1 && self.job.queries.is_empty() && !merger.is_served();
        let gains = is_shared || (is_replay && (is_dense || self.job.layout().processes > 1));
        if gains && memory::has_room_for_long_batches(self.job) {
            self.batch_load = LONG_BATCH_LOAD;
        }
        self.launched = Some(launched);
    }

    /// Moves the clock on with the wall clock, if the stream is live and silent. Returns when to do so again.
    fn beat(&mut self) -> Option<Instant> {
        let (time, next_beat) = self.heartbeat.beat(self.job)?;
        self.batch.push(Id::default(), time, Operation::Pass);
        Some(next_beat)
    }

    /// Notes what the writer is to do for the last record, and for whom.
    fn expect(&mut self, kind: OutputKind, recipient: Recipient) {
        if kind.needs_list() {
            self.batch.expect_list((kind, recipient));
        } else {
            self.batch.expect((kind, recipient));
        }
    }

    /// Notes what a worker is to make for the last record.
    fn expect_of_worker(&mut self, due: DueAnswer) {
        let has_list = !matches!(due, DueAnswer::PassOn(_));
        if !has_list {
            // This gives it a place of its own among the records of other parcels.
            self.batch.push_control(Operation::Pass);
        }
        self.parcels.due.push(self.batch.pending(due, has_list));
    }

    /// Sends the batch as it is, without the deferred queries. Until the workers start, its records are
    /// dropped: they are queries and deletes, which find an empty index.
    fn send(&mut self) {
        let position = StreamPosition { clock: self.batch.clock(), changes: self.changes };
        let (batch, pending) = self.batch.take();
        let (mut parcels, mut label, mut answers) = (None, ParcelLabel::default(), None);
        match (batch, &mut self.launched) {
            (Some(batch), Some(launched)) => {
                let divided = self.parcels.divide(batch, &mut launched.turns);
                (parcels, label) = (Some(divided.0), divided.1);
            }
            (Some(_), None) => {
                let output = OutputSpec::new(self.job, None, self.dispatcher.control);
                let form = self.form;
                let due = vec![self.parcels.take_due(label)];
                answers = Some(AnswerMaker::new(output, form, usize::MAX).answer(due, Vec::new()).0);
            }
            (None, _) if pending.is_empty() && !self.dispatcher.has_checkpoint() => {
                self.dispatcher.load = 0;
                return;
            }
            (None, _) => {}
        }
        let _until_written = self.answers.end_batch(|written| _ = self.dispatcher.await_writer(written));
        let tickets = std::mem::take(&mut self.tickets);
        self.dispatcher
            .send(parcels, BatchOutputs { pending, label, answers, tickets, position, _until_written });
    }
}

impl<'a, 'run> Pipeline<'a, 'run> for SearchPipeline<'a, 'run> {
    type Input = Parcel;
    type Outputs = BatchOutputs;

    fn batch_load(&self) -> usize {
        // The revisions of a batch are all held at once.
        if self.standing.is_empty() { self.batch_load } else { BATCH_LOAD }
    }

    fn is_full(&mut self) -> bool {
        self.dispatcher.load >= self.batch_load() || self.answers.is_batch_full()
    }

    fn dispatcher(&mut self) -> &mut Dispatcher<'a, 'run, Parcel, BatchOutputs> {
        &mut self.dispatcher
    }

    fn clock(&self) -> Clock {
        self.batch.clock()
    }

    fn restore(&mut self, entry: StateEntry) -> Result<(), Error> {
        self.restore_entry(entry)
    }

    fn finish_restoring(&mut self) -> Result<(), Error> {
        self.finish_resuming()
    }

    fn add(&mut self, ordered: OrderedEntry) -> Result<(), Error> {
        self.replay_write_log(ordered.sort_key.time)?;
        if ordered.was_unfinished
            && let Some(Entry { id: Some(id), action: Ok(Action::Insert { .. }), .. }) =
                ordered.record.entry()
        {
            // Otherwise `dedup` would take the whole item for a duplicate of its own start.
            self.resolve_deferred();
            self.batch.push(id.clone(), Time::START, Operation::Delete);
        }
        let ticket = ordered.record.entry().and_then(|entry| entry.ticket);
        match self.dispatcher.validate(ordered) {
            Sequenced::Held(record) => return self.add_held(record),
            Sequenced::Whole(validated) => match *validated {
                Validated::Accepted(record) => self.add_record(record)?,
                Validated::Refused(rejection) => self.add_rejection(*rejection, ticket),
            },
        }
        self.changes = self.dispatcher.intake.merger.changes();
        self.flush_if_full();
        Ok(())
    }

    #[inline(always)]
    fn add_held(&mut self, record: HeldRecord) -> Result<(), Error> {
        self.order_held(record)?;
        self.changes += 1;
        self.flush_if_full();
        Ok(())
    }

    fn after_records(&mut self, records: usize) -> Result<(), Error> {
        self.changes = self.dispatcher.intake.merger.changes();
        self.heartbeat.restart();
        self.records_in_turn += records;
        if self.records_in_turn >= RECORDS_PER_TURN {
            self.records_in_turn = 0;
            self.take_calls()?;
        }
        Ok(())
    }

    fn work_during(&mut self, stall: Stall) -> Result<bool, Error> {
        // A server's stream ends only when it is stopped. It then finishes the calls that it has, if it had
        // begun to.
        if stall == Stall::Ended && !self.dispatcher.intake.merger.calls.is_open {
            return Ok(false);
        }
        let before = self.batch.clock().now();
        let had_calls = self.take_calls()?;
        if had_calls && self.batch.clock().now() > before {
            self.heartbeat.restart();
        }
        Ok(had_calls)
    }

    fn prepare_to_wait(&mut self, mut stall: Stall) -> Stall {
        if stall == Stall::Idle {
            self.heartbeat.note_silence(self.batch.clock().now());
            if !self.standing.is_empty() {
                self.resolve_deferred();
                stall = self.beat().map_or(stall, Stall::Until);
            }
        }
        // A reader that is only a moment behind is no reason to send a small batch, unless an answer may be
        // in it.
        let has_answers = self.batch.has_outputs() || !self.parcels.due.is_empty() || self.dedup.is_some();
        if stall != Stall::Backlog || has_answers || !self.standing.is_empty() {
            self.flush();
        }
        stall
    }

    fn flush(&mut self) {
        self.dispatcher.intake.publish();
        self.resolve_deferred();
        self.send();
    }

    fn save(&mut self) {
        self.resolve_deferred();
        self.batch.push_control(Operation::Save);
        self.parcels.saves = true;
        let index = self.launched.as_ref().map(|launched| launched.index.clone());
        self.dispatcher.begin_checkpoint(self.batch.clock(), index, self.standing.snapshot());
        self.send();
    }
}
