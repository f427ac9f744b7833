//! The writer's side of search. It puts the answers that the workers have formatted in stream order with its
//! own: those of callers, of standing queries, and of queries with `like` or a deadline. While it waits for a
//! batch, it answers the queries whose deadlines have come.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::iter::Peekable;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use std::vec;

use crossbeam_channel::{Receiver, Sender, select_biased};
use streamlsh_connectors::Error;
use streamlsh_connectors::handoff::call::{Caller, Reply};
use streamlsh_connectors::handoff::feed::SplitId;
use streamlsh_connectors::output::json;
use streamlsh_connectors::output::record::{LiveItem, RejectedRecord};
use streamlsh_connectors::sink::division::{TopicDivision, TopicShare};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::{Match, RankedList, Removal, RemovalCause};
use streamlsh_core::item::Item;
use streamlsh_core::message::batch::{LogicalTime, StandingId};
use streamlsh_core::message::parcel::ParcelLabel;
use streamlsh_core::quoted;
use streamlsh_core::record::Id;
use streamlsh_core::shard::Revision;

use super::answers::{AnswerTally, WorkerAnswers, answer_size};
use super::audit::RecallEstimate;
use super::dataflow::BatchResults;
use super::destinations::{AnswerKind, Destinations};
use super::groups::{self, GroupWriter};
use super::revisions::{RevisionWriter, Subscription};
use crate::Control;
use crate::deadlines::{DeadlineEvent, Deadlines, EarlyAnswer, StreamPosition, Ticket, TicketNumber};
use crate::dispatch::BatchWriter;
use crate::dispatch::batch::{ListsByQuery, PendingOutput};
use crate::output::formatted::OrderedRecords;
use crate::output::{FLUSH_INTERVAL, Output};
use crate::state::{CheckpointHeader, SplitProgress, WatermarkedOffset};

/// What the writer is to do for one record.
pub(super) enum OutputKind {
    /// Write a query's answer. If the query is a standing one, write its later revisions too.
    Answer { query: Id, time: Time, subscription: Option<Subscription> },
    /// Write the answer to a query that is `like` the item of the oldest unused `Lookup`, or if that found none,
    /// this `cause`.
    AnswerLike { query: Id, time: Time, cause: String },
    /// Write the header of the table whose records are passed on next, or note that they have none.
    Heading(Option<Arc<str>>),
    /// Divide the sink among the processes if it can be, and send their shares to the dispatcher.
    Divide(Sender<Option<(TopicDivision, Vec<TopicShare>)>>),
    /// Tell the dispatcher, which is waiting, that the shards have come this far.
    Mark(Sender<()>),
    /// Note whether the item that was looked up is there.
    Lookup,
    /// Send that item back to the dispatcher, which keeps it for a standing query.
    Fetch(Sender<Option<Item>>),
    /// Describe that item to a caller.
    Describe,
    /// Send an item's matches back to the dispatcher, which is waiting to know whether to index it.
    DuplicateCheck(Sender<Vec<Match>>),
    /// From here on, write the revisions of a standing query whose first answer was written earlier.
    ResumeStanding(Subscription, Id),
    /// Write no more revisions of this standing query.
    RemoveStanding(StandingId),
    /// Write why a query has no answer.
    Error { query: Id, cause: String },
    /// Write a refused record. If it is a query with this id, an error also takes the place of its answer.
    Refusal(Box<RejectedRecord>, Option<Id>),
    /// Tell a caller that there is no more to say.
    Done,
}

impl OutputKind {
    /// Whether the record asks the shards for a list.
    pub(super) fn needs_list(&self) -> bool {
        matches!(
            self,
            Self::Answer { .. }
                | Self::AnswerLike { .. }
                | Self::Lookup
                | Self::Fetch(_)
                | Self::Describe
                | Self::DuplicateCheck(_)
        )
    }
}

/// Who is waiting for a record's output. The default is the job's own sink.
#[derive(Clone, Copy, Default)]
pub(super) struct Recipient {
    /// Set if the query has a deadline, and so may have been answered early.
    pub(super) ticket: Option<TicketNumber>,
    pub(super) caller: Option<Caller>,
}

/// What the dispatcher tells the writer of one batch.
pub(super) struct BatchOutputs {
    pub(super) pending: Vec<PendingOutput<(OutputKind, Recipient)>>,
    /// The parcel that has the records of `pending`.
    pub(super) label: ParcelLabel,
    /// The answers that the dispatcher has made itself, because there were no workers yet.
    pub(super) answers: Option<WorkerAnswers>,
    /// The tickets of replayed queries. Their deadlines start once the batches before this one are written.
    pub(super) tickets: Vec<Ticket>,
    /// How far the stream has come at the end of the batch.
    pub(super) position: StreamPosition,
    /// If the batch's answers may be large, the dispatcher can wait for this to be dropped.
    pub(super) _until_written: Option<Sender<()>>,
}

/// The counts of the report that only the writer knows.
#[derive(Clone, Copy, Default)]
pub(super) struct WriterCounts {
    pub(super) revisions: u64,
    pub(super) duplicates: u64,
    pub(super) partial: u64,
    pub(super) replaced: u64,
    pub(super) in_floods: u64,
    pub(super) cut_short: u64,
    /// The deletes that found a live item.
    pub(super) deleted: u64,
}

/// What the shards have for one record.
#[derive(Default)]
struct RecordResults {
    /// The matches under each plan. Only the first is there if the batch was not submitted.
    by_plan: Vec<Vec<Match>>,
    /// The item that a lookup found.
    item: Option<Item>,
    /// What the list of the first plan says of itself.
    is_too_large: bool,
    is_in_flood: bool,
    is_cut_short: bool,
}

/// The output of one batch that comes ready from the workers, in order.
struct MadeByWorkers {
    records: OrderedRecords,
    revisions: Peekable<vec::IntoIter<Revision>>,
}

pub(super) struct SearchWriter<F> {
    destinations: Destinations,
    control: Control,
    /// For each lookup whose query is still to be answered, whether it found the item.
    lookups: VecDeque<bool>,
    /// Sees every query's matches under each plan. Only the matches of the first plan are written.
    observe: F,
    standing: RevisionWriter,
    groups: GroupWriter,
    deadline_events: Receiver<DeadlineEvent>,
    deadlines: Deadlines,
    /// For each replayed query with a deadline, the matches of its early answer, if it has had one. `observe`
    /// sees those, since they are what was written.
    early_matches: HashMap<TicketNumber, Vec<Match>>,
    /// The offsets of the live queries that were answered early. A resumed run must not answer them again.
    answered_early: BTreeMap<SplitId, SplitProgress>,
    pub(super) estimate: RecallEstimate,
    /// The size of the largest answer so far, from which the dispatcher judges later ones.
    pub(super) largest_written: Arc<AtomicUsize>,
    pub(super) counts: WriterCounts,
}

impl<F: FnMut(Time, &[Vec<Match>]) + Send> BatchWriter for SearchWriter<F> {
    type Outputs = BatchOutputs;
    type Results = BatchResults;

    fn output(&mut self) -> &mut Output {
        &mut self.destinations.output
    }

    /// While it waits, this writer also answers the queries whose deadlines have come.
    fn receive<T>(&mut self, channel: &Receiver<T>) -> Result<Option<T>, Error> {
        loop {
            self.write_early_answers()?;
            self.destinations.output.flush()?;
            self.publish();
            let alarm = self.deadlines.next_alarm().map_or(FLUSH_INTERVAL, |alarm| alarm - Instant::now());
            let replies = self.deadlines.replies();
            let message = select_biased! {
                recv(channel) -> message => Some(message.ok()),
                recv(replies) -> reply => {
                    match reply {
                        Ok(reply) => self.deadlines.take_reply(reply, Instant::now()),
                        Err(_) => self.deadlines.drop_client(),
                    }
                    None
                }
                recv(self.deadline_events) -> event => {
                    match event {
                        Ok(event) => self.deadlines.take_event(event),
                        Err(_) => self.deadline_events = crossbeam_channel::never(),
                    }
                    None
                }
                default(alarm.min(FLUSH_INTERVAL)) => None,
            };
            // A query's ticket is sent before its batch, and must be known by the time that the batch is
            // written.
            for event in self.deadline_events.try_iter().take(self.deadline_events.len()) {
                self.deadlines.take_event(event);
            }
            if let Some(message) = message {
                return Ok(message);
            }
        }
    }

    fn begin_batch(&mut self, outputs: &mut BatchOutputs) {
        let now = Instant::now();
        self.deadlines.await_batch(now);
        for ticket in outputs.tickets.drain(..) {
            self.early_matches.insert(ticket.number, Vec::new());
            self.deadlines.admit(ticket, now);
        }
    }

    fn write_batch(&mut self, outputs: BatchOutputs, results: BatchResults) -> Result<(), Error> {
        self.deadlines.finish_batch(outputs.position);
        let (mut lists, mut records) = (Vec::new(), Vec::new());
        self.groups.write(&results.ended_groups, &mut self.destinations.output, &self.control)?;
        for mut answers in results.answers.into_iter().chain(outputs.answers) {
            answers.records.show(&self.control);
            self.take_tally(answers.tally);
            lists.extend(answers.lists);
            records.push(answers.records);
        }
        let mut lists: Vec<_> =
            [lists].into_iter().chain(results.other_plans).map(ListsByQuery::new).collect();
        let mut made = MadeByWorkers {
            records: OrderedRecords::new(records),
            revisions: results.revisions.into_iter().peekable(),
        };
        let mut found = RecordResults::default();
        for PendingOutput { kind: (kind, recipient), logical_time, query } in outputs.pending {
            // The shards also report a standing query's first list, and its retraction at the end. Neither is
            // a revision, so the query is in `standing` only strictly between those two logical times.
            if let OutputKind::RemoveStanding(_) = kind {
                self.write_made(&mut made, |at| at < logical_time)?;
            } else {
                self.write_made(&mut made, |at| at <= logical_time)?;
            }
            if let Some(position) = query {
                found.take_from(&mut lists, outputs.label.query_number(position));
            }
            self.write_output(kind, recipient, &mut found)?;
        }
        if let Some(list) = lists[0].take(RankedList::OF_BATCH) {
            self.count_removals(list.removals);
        }
        self.write_made(&mut made, |_| true)
    }

    fn complete_header(&mut self, header: &mut CheckpointHeader) {
        for (split, answered) in &mut self.answered_early {
            header.sources[split.source].splits.entry(split.partition).or_default().merge_from(answered);
        }
    }

    fn close(&mut self, outcome: Result<(), Error>) -> Result<(), Error> {
        let outcome = outcome.and_then(|()| self.write_early_answers());
        let outcome = outcome.and_then(|()| groups::write_live(&mut self.destinations.output, &self.control));
        // The merger could be waiting for room in this channel, and would then wait for ever.
        self.deadline_events = crossbeam_channel::never();
        outcome
    }
}

impl RecordResults {
    /// Replaces these results with those of `query`, from the lists of each plan.
    fn take_from(&mut self, lists_by_plan: &mut [ListsByQuery], query: u32) {
        self.by_plan.clear();
        (self.item, self.is_too_large, self.is_in_flood, self.is_cut_short) = (None, false, false, false);
        for lists in lists_by_plan {
            let Some(list) = lists.take(query) else {
                self.by_plan.push(Vec::new());
                continue;
            };
            if self.by_plan.is_empty() {
                (self.is_too_large, self.is_in_flood) = (list.is_too_large, list.is_in_flood);
                self.is_cut_short = list.is_cut_short;
            }
            self.by_plan.push(list.matches);
            self.item = self.item.take().or(list.item);
        }
    }

    /// The matches of the first plan, which are the ones that are written.
    fn matches(&self) -> &[Match] {
        self.by_plan.first().map_or(&[], Vec::as_slice)
    }
}

impl<F: FnMut(Time, &[Vec<Match>])> SearchWriter<F> {
    pub(super) fn new(
        destinations: Destinations,
        deadline_events: Receiver<DeadlineEvent>,
        estimate: RecallEstimate,
        control: &Control,
        observe: F,
    ) -> Self {
        Self {
            destinations,
            control: control.clone(),
            lookups: VecDeque::new(),
            observe,
            standing: RevisionWriter::default(),
            groups: GroupWriter::default(),
            deadline_events,
            estimate,
            largest_written: Arc::default(),
            deadlines: Deadlines::default(),
            early_matches: HashMap::new(),
            answered_early: BTreeMap::new(),
            counts: WriterCounts::default(),
        }
    }

    pub(super) fn differing_answers(&self) -> u64 {
        self.destinations.output.differing_answers()
    }

    pub(super) fn too_large_answers(&self) -> u64 {
        self.destinations.too_large
    }

    /// Shows the counts so far to a server's monitor, if there is one.
    fn publish(&self) {
        self.control.show(|status| {
            WriterCounts {
                revisions: status.revisions,
                duplicates: status.duplicates,
                partial: status.partial,
                replaced: status.replaced,
                ..
            } = self.counts;
            status.differing_answers = self.differing_answers();
            let (recall, _) = self.estimate.result();
            (status.estimated_recall, status.recall_interval) =
                recall.map(|recall| (recall.mean, recall.interval())).unzip();
        });
    }

    /// Writes the answers that deadlines have closed before their batches were done.
    fn write_early_answers(&mut self) -> Result<(), Error> {
        for EarlyAnswer { ticket, origin, caller, query, time, outcome } in
            self.deadlines.advance(Instant::now())
        {
            if let Some((split, position)) = origin {
                self.answered_early
                    .entry(split)
                    .or_default()
                    .add(position - 1, WatermarkedOffset::at(position));
            }
            match outcome {
                Ok((matches, shortfall)) => {
                    self.counts.partial += u64::from(shortfall.is_some());
                    let kind = shortfall.map_or(AnswerKind::Whole, AnswerKind::Partial);
                    self.destinations.answer((&query, caller), time, &matches, kind)?;
                    if let Some(written) = self.early_matches.get_mut(&ticket) {
                        *written = matches;
                    }
                }
                Err(cause) => self.destinations.fail((&query, caller), cause)?,
            }
        }
        Ok(())
    }

    /// Does what is due for one record. `found` holds the record's results, if it is of a kind that has any.
    fn write_output(
        &mut self,
        kind: OutputKind,
        recipient: Recipient,
        found: &mut RecordResults,
    ) -> Result<(), Error> {
        let Recipient { ticket, caller } = recipient;
        let was_answered_early = ticket.is_some_and(|ticket| !self.deadlines.claim(ticket));
        let kind = match kind {
            OutputKind::AnswerLike { query, time, cause } => match self.lookups.pop_front() {
                Some(true) => OutputKind::Answer { query, time, subscription: None },
                _ => OutputKind::Error { query, cause },
            },
            kind => kind,
        };
        if matches!(kind, OutputKind::Answer { .. }) && !was_answered_early {
            self.largest_written.fetch_max(answer_size(found.matches(), found.is_too_large), Relaxed);
            self.count_cut_short(found.is_cut_short.into());
            self.estimate.count_matched(u64::from(!found.matches().is_empty()));
        }
        let early_matches = ticket.and_then(|ticket| self.early_matches.remove(&ticket));
        match kind {
            OutputKind::Answer { time, .. } if was_answered_early => {
                if let (Some(own), Some(written)) = (found.by_plan.first_mut(), early_matches) {
                    *own = written;
                }
                (self.observe)(time, &found.by_plan);
            }
            OutputKind::Answer { query, .. } if found.is_too_large => {
                self.destinations.refuse_too_large((&query, caller))?
            }
            OutputKind::Answer { query, time, subscription } => {
                (self.observe)(time, &found.by_plan);
                let kind = if subscription.is_some() { AnswerKind::Standing } else { AnswerKind::Whole };
                self.destinations.answer((&query, caller), time, found.matches(), kind)?;
                if let Some(subscription) = subscription {
                    self.standing.add(subscription, query, caller, &self.destinations);
                }
            }
            OutputKind::AnswerLike { .. } => unreachable!("it has become an answer or an error"),
            OutputKind::Heading(heading) => self.destinations.output.write_header(heading)?,
            OutputKind::Divide(reply) => _ = reply.send(self.destinations.output.divide()?),
            OutputKind::Mark(reply) => _ = reply.send(()),
            OutputKind::Lookup => self.lookups.push_back(found.item.is_some()),
            OutputKind::Fetch(reply) => _ = reply.send(found.item.take()),
            OutputKind::DuplicateCheck(reply) => {
                self.counts.duplicates += u64::from(!found.matches().is_empty());
                self.counts.in_floods += u64::from(found.is_in_flood);
                let _ = reply.send(found.matches().to_vec());
            }
            OutputKind::Describe => {
                let described =
                    found.item.take().map(|item| json::to_string(&LiveItem::new(&item)).into_bytes());
                if let Some(caller) = caller {
                    self.destinations.replies.send(caller, described.map_or(Reply::Done, Reply::Answer));
                }
            }
            OutputKind::ResumeStanding(subscription, query) => {
                self.standing.add(subscription, query, caller, &self.destinations)
            }
            OutputKind::RemoveStanding(standing_id) => self.standing.remove(standing_id),
            OutputKind::Error { .. } if was_answered_early => {}
            OutputKind::Error { query, cause } => self.destinations.fail((&query, caller), cause)?,
            OutputKind::Refusal(refusal, _) if was_answered_early => {
                self.destinations.output.refuse(*refusal, None)?
            }
            OutputKind::Refusal(refusal, query) => {
                if let Some(caller) = caller {
                    self.destinations.replies.send(caller, Reply::Refused(refusal.reason.clone()));
                }
                self.destinations.output.refuse(*refusal, query.as_deref())?;
            }
            OutputKind::Done => {
                if let Some(caller) = caller {
                    self.destinations.replies.send(caller, Reply::Done);
                }
            }
        }
        Ok(())
    }

    /// Counts the answers that `distinct` may have left incomplete, and warns of the first.
    fn count_cut_short(&mut self, answers: u64) {
        if answers > 0 && self.counts.cut_short == 0 {
            tracing::warn!(
                "an answer may lack some matches, since `distinct` left out more than its shards had allowed for. Such answers are counted"
            );
        }
        self.counts.cut_short += answers;
    }

    /// Counts the answers that a worker has made.
    fn take_tally(&mut self, tally: AnswerTally) {
        self.counts.duplicates += tally.duplicates;
        self.counts.in_floods += tally.in_floods;
        self.count_cut_short(tally.cut_short);
        self.largest_written.fetch_max(tally.largest_bytes, Relaxed);
        tally.too_large.iter().for_each(|query| self.destinations.count_too_large(query));
        self.estimate.count_matched(tally.matched);
        tally.audits.into_iter().for_each(|audit| self.estimate.add(audit));
    }

    /// Writes the next records and revisions that the workers have `made`, as long as their logical time
    /// `is_due`. A revision comes before the record at its own time.
    fn write_made(
        &mut self,
        made: &mut MadeByWorkers,
        is_due: impl Fn(LogicalTime) -> bool,
    ) -> Result<(), Error> {
        while let Some(next) = made.records.peek().map(LogicalTime).filter(|&next| is_due(next)) {
            self.write_revisions(&mut made.revisions, |at| at <= next)?;
            self.destinations.output.write_next(&mut made.records)?;
        }
        self.write_revisions(&mut made.revisions, is_due)
    }

    /// Writes the next new answers of standing queries, as long as their logical time `is_due`.
    fn write_revisions(
        &mut self,
        revisions: &mut Peekable<vec::IntoIter<Revision>>,
        is_due: impl Fn(LogicalTime) -> bool,
    ) -> Result<(), Error> {
        while let Some(revision) = revisions.next_if(|next| is_due(next.logical_time)) {
            self.counts.revisions += u64::from(self.standing.write(revision, &mut self.destinations)?);
        }
        Ok(())
    }

    /// Counts the live items that a batch has removed by id, and warns of the first that was replaced.
    fn count_removals(&mut self, removals: Vec<Removal>) {
        for Removal { id, cause, .. } in removals {
            match cause {
                RemovalCause::Deleted => self.counts.deleted += 1,
                RemovalCause::Replaced => self.counts.replaced += 1,
            }
            if cause == RemovalCause::Replaced && self.counts.replaced == 1 {
                tracing::warn!(
                    "the id {} repeats, so its item has replaced the earlier one; if ids are not unique, give --id-field none, or another field. Replaced items are counted",
                    quoted(&scope::joined(&id))
                );
            }
        }
    }
}
