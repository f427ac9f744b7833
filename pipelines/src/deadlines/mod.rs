//! Answers on time, whatever holds the stream up.
//!
//! A query with a deadline takes its turn like any other, and so is answered exactly if that is soon
//! enough. A *ticket* for it also comes here. If half its time passes with no answer, the shards are
//! asked directly for what they hold. Whichever answer is ready first is written, and the other dropped.

mod client;

use std::collections::{BTreeSet, HashMap};
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use streamlsh_connectors::call::Caller;
use streamlsh_connectors::feed::SplitId;
use streamlsh_connectors::output::record::Shortfall;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::item::Subject;
use streamlsh_core::message::shard_batch::ShardReply;
use streamlsh_core::record::{Action, Content, Id, Question};
use streamlsh_core::route::gather::GatherState;
use streamlsh_operators::WorkerMessage;

pub(crate) use self::client::DeadlineClient;

/// An answer is closed this long before it is due, or a tenth of its time if that is less.
const TIME_TO_WRITE: Duration = Duration::from_millis(20);

pub(crate) type TicketNumber = NonZeroU64;

/// A query with a deadline.
pub(crate) struct Ticket {
    pub(crate) number: TicketNumber,
    id: Id,
    time: Time,
    content: Option<Content>,
    question: Arc<Question>,
    time_limit: Duration,
    /// The [`StreamPosition::changes`] that its answer must reflect, or `None` if more are still to be read.
    pub(crate) changes: Option<u64>,
    /// Its lane and the position after it, if a checkpoint must know that it was answered before its turn.
    pub(crate) origin: Option<(SplitId, u64)>,
    pub(crate) caller: Option<Caller>,
}

impl Ticket {
    /// The time that `action` allows, if it is a query with a deadline.
    pub(crate) fn time_limit_of(action: &Action) -> Option<Duration> {
        let Action::Query { question, .. } = action else { return None };
        question.limits.deadline.map(Duration::from)
    }

    /// `None` unless `action` is such a query. `tickets` counts those issued.
    pub(crate) fn issue(tickets: &mut u64, id: &Id, time: Time, action: &Action) -> Option<Self> {
        let (Action::Query { content, question, .. }, time_limit) = (action, Self::time_limit_of(action)?)
        else {
            return None;
        };
        *tickets += 1;
        let (number, question) = (TicketNumber::new(*tickets)?, Question::clone(question).into());
        Some(Self {
            number,
            id: id.clone(),
            time,
            content: content.clone(),
            question,
            time_limit,
            changes: None,
            origin: None,
            caller: None,
        })
    }
}

/// What the intake and the dispatcher tell the writer, ahead of the manifests.
pub(crate) enum DeadlineEvent {
    /// A live query arrived at that moment.
    Arrived(Ticket, Instant),
    Started(Box<DeadlineClient>),
}

/// How far the stream had come at the end of a batch.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct StreamPosition {
    pub(crate) clock: Clock,
    /// The records so far that are not queries.
    pub(crate) changes: u64,
}

/// An answer that did not wait for its turn.
pub(crate) struct EarlyAnswer {
    pub(crate) ticket: TicketNumber,
    pub(crate) origin: Option<(SplitId, u64)>,
    pub(crate) caller: Option<Caller>,
    pub(crate) query: Id,
    pub(crate) time: Time,
    /// The matches and what they may lack, or why there can be none.
    pub(crate) outcome: Result<(Vec<Match>, Option<Shortfall>), String>,
}

struct PendingQuery {
    ticket: Ticket,
    /// When to ask the shards, and then when to close the answer.
    alarm: Instant,
    due: Instant,
    round: Option<RequestRound>,
}

/// A round of requests.
struct RequestRound {
    number: u64,
    gather: GatherState,
    is_lookup: bool,
}

#[derive(Default)]
pub(crate) struct Deadlines {
    pending: HashMap<TicketNumber, PendingQuery>,
    alarms: BTreeSet<(Instant, TicketNumber)>,
    /// Whose each errand under way is.
    rounds: HashMap<u64, TicketNumber>,
    client: Option<DeadlineClient>,
    /// That of the last batch that all shards have finished.
    finished: StreamPosition,
    /// Since when the writer has waited for the next, and whether a query has overtaken it.
    awaited: Option<(Instant, bool)>,
    ready: Vec<EarlyAnswer>,
}

impl Deadlines {
    pub(crate) fn take_event(&mut self, event: DeadlineEvent) {
        match event {
            DeadlineEvent::Arrived(ticket, at) => self.admit(ticket, at),
            DeadlineEvent::Started(client) => {
                self.client = Some(*client);
                let waiting = self.pending.iter().filter(|(_, pending)| pending.alarm == pending.due);
                waiting
                    .map(|(&ticket, _)| ticket)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|ticket| self.start_direct_query(ticket, Instant::now()));
            }
        }
    }

    /// Starts the clock of `ticket` from `start`.
    pub(crate) fn admit(&mut self, ticket: Ticket, start: Instant) {
        // A stream that has been stuck for a while will hardly be in time for this query either.
        let stuck_since = self.awaited.map_or(start, |(since, _)| since.min(start));
        let alarm = stuck_since + ticket.time_limit / 2;
        let due = start + (ticket.time_limit - TIME_TO_WRITE.min(ticket.time_limit / 10));
        self.alarms.insert((alarm, ticket.number));
        self.pending.insert(ticket.number, PendingQuery { ticket, alarm, due, round: None });
    }

    /// Whether the query is still unanswered. If so, that is now up to the caller.
    pub(crate) fn claim(&mut self, ticket: TicketNumber) -> bool {
        self.remove(ticket).is_some()
    }

    pub(crate) fn await_batch(&mut self, now: Instant) {
        self.awaited = Some((now, false));
    }

    pub(crate) fn finish_batch(&mut self, position: StreamPosition) {
        self.finished = position;
        if let (Some((_, false)), Some(client)) = (self.awaited.take(), &self.client) {
            client.note_all_on_time();
        }
    }

    pub(crate) fn replies(&self) -> Receiver<WorkerMessage<ShardReply>> {
        self.client.as_ref().map_or_else(crossbeam_channel::never, DeadlineClient::replies)
    }

    /// The workers have ended, and no more replies will come.
    pub(crate) fn drop_client(&mut self) {
        self.client = None;
    }

    /// A reply that comes after its answer has been written only makes room for another request.
    pub(crate) fn take_reply(
        &mut self,
        WorkerMessage { number, worker, body }: WorkerMessage<ShardReply>,
        now: Instant,
    ) {
        let Some(client) = &mut self.client else { return };
        client.note_reply(worker, now);
        let Some(&ticket) = self.rounds.get(&number) else { return };
        client.note_replies([worker], false);
        if let Some(round) = self.pending.get_mut(&ticket).and_then(|pending| pending.round.as_mut()) {
            round.gather.add(worker, body);
        }
        self.close_if_complete(ticket, now);
    }

    pub(crate) fn next_alarm(&self) -> Option<Instant> {
        self.alarms.first().map(|&(alarm, _)| alarm)
    }

    /// Acts on the alarms up to `now`, and returns the answers that are ready.
    pub(crate) fn advance(&mut self, now: Instant) -> Vec<EarlyAnswer> {
        while let Some(&(alarm, ticket)) = self.alarms.first().filter(|&&(alarm, _)| alarm <= now) {
            self.alarms.remove(&(alarm, ticket));
            match self.pending.get_mut(&ticket).filter(|pending| now < pending.due) {
                Some(pending) => {
                    pending.alarm = pending.due;
                    self.alarms.insert((pending.due, ticket));
                    self.start_direct_query(ticket, now);
                }
                None => self.close(ticket, now),
            }
        }
        std::mem::take(&mut self.ready)
    }

    fn start_direct_query(&mut self, number: TicketNumber, now: Instant) {
        if let Some(pending) = self.pending.get_mut(&number).filter(|_| self.client.is_some()) {
            let sought = pending.ticket.content.take().map(Subject::Content);
            self.start_round(number, sought, now);
        }
    }

    /// Searches for `sought`, or without it looks up the item that the query is like.
    fn start_round(&mut self, number: TicketNumber, sought: Option<Subject>, now: Instant) {
        let (Some(client), Some(pending)) = (&mut self.client, self.pending.get_mut(&number)) else {
            return;
        };
        let Ticket { id, time, question, .. } = &pending.ticket;
        let round = match &sought {
            Some(sought) => {
                client.router().route_direct(id, *time, sought, Arc::clone(question), self.finished.clock)
            }
            None => Ok(client.router().route_direct_lookup(question.like.clone().unwrap_or_default())),
        };
        match round {
            Ok((gather, shard_batches)) => {
                let round = RequestRound {
                    number: client.send_round(shard_batches, now),
                    gather,
                    is_lookup: sought.is_none(),
                };
                self.rounds.insert(round.number, number);
                if let Some(earlier) = pending.round.replace(round) {
                    self.withdraw(&earlier);
                }
                self.close_if_complete(number, now);
            }
            Err(cause) => self.refuse(number, |_| cause.into_message()),
        }
    }

    /// Closes the answer early, if waiting can bring no better one.
    fn close_if_complete(&mut self, number: TicketNumber, now: Instant) {
        let (Some(client), Some(PendingQuery { ticket, round: Some(round), .. })) =
            (&self.client, self.pending.get(&number))
        else {
            return;
        };
        let (gather, stalled) = (&round.gather, client.stalled(now, ticket.time_limit));
        let is_exact = gather.is_covered() && self.is_fresh(ticket, gather, now);
        let only_stalled_remain =
            gather.is_covered() || gather.awaited().iter().all(|worker| stalled.contains(worker));
        if let Some(item) = gather.item() {
            self.start_round(number, Some(Subject::Item(item.clone())), now);
        } else if is_exact && round.is_lookup {
            self.refuse(number, Question::unknown_like);
        } else if is_exact || (only_stalled_remain && !stalled.is_empty()) {
            self.close(number, now);
        }
    }

    fn is_fresh(&self, ticket: &Ticket, gather: &GatherState, now: Instant) -> bool {
        // A process that does not reply may also be sitting on records from its Kafka partitions.
        let may_hide_records = self.client.as_ref().is_some_and(|client| {
            client.peers_read
                && !(gather.awaited().is_empty() && client.stalled(now, ticket.time_limit).is_empty())
        });
        let has_changes = ticket.changes.is_some_and(|changes| changes <= self.finished.changes);
        has_changes && !gather.is_stale() && !may_hide_records
    }

    fn close(&mut self, number: TicketNumber, now: Instant) {
        let Some(PendingQuery { ticket, round, due, .. }) = self.remove(number) else { return };
        if let (Some(client), Some(RequestRound { gather, .. })) = (&self.client, &round) {
            let stalled = client.stalled(now, ticket.time_limit);
            let missed = gather.awaited().iter().filter(|worker| now >= due || stalled.contains(worker));
            client.note_replies(missed.copied(), true);
        }
        let gather = round.filter(|round| !round.is_lookup).map(|round| round.gather);
        let is_fresh = gather.as_ref().is_some_and(|gather| self.is_fresh(&ticket, gather, now));
        let shortfall = Shortfall {
            coverage: gather.as_ref().map_or(0.0, GatherState::coverage),
            as_of: self.finished.clock.now().real().filter(|_| !is_fresh),
        };
        let shortfall = (!is_fresh || shortfall.coverage < 1.0).then_some(shortfall);
        self.finish(ticket, Ok((gather.map(GatherState::into_matches).unwrap_or_default(), shortfall)));
    }

    fn refuse(&mut self, number: TicketNumber, cause: impl FnOnce(&Question) -> String) {
        if let Some(PendingQuery { ticket, .. }) = self.remove(number) {
            let cause = cause(&ticket.question);
            self.finish(ticket, Err(cause));
        }
    }

    fn finish(&mut self, ticket: Ticket, outcome: Result<(Vec<Match>, Option<Shortfall>), String>) {
        self.awaited.iter_mut().for_each(|(_, is_overtaken)| *is_overtaken = true);
        let Ticket { number, origin, caller, id, time, .. } = ticket;
        self.ready.push(EarlyAnswer { ticket: number, origin, caller, query: id, time, outcome });
    }

    fn remove(&mut self, number: TicketNumber) -> Option<PendingQuery> {
        let pending = self.pending.remove(&number)?;
        self.alarms.remove(&(pending.alarm, number));
        pending.round.iter().for_each(|round| self.withdraw(round));
        Some(pending)
    }

    fn withdraw(&mut self, round: &RequestRound) {
        self.rounds.remove(&round.number);
        self.client.iter_mut().for_each(|client| client.withdraw(round.number, round.gather.awaited()));
    }
}
