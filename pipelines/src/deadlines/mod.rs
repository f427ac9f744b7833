//! Answers queries by their deadlines, even while the stream is held up.
//!
//! A query with a deadline goes through the stream like any other, and is answered exactly if that is soon
//! enough. The writer also gets a [`Ticket`] for it. If half of the query's time passes with no answer, the
//! writer sends a *direct query*, which bypasses the stream and asks the shards for what they hold at that
//! moment. Whichever answer is ready first is written, and the other is dropped.

mod client;
mod ticket;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use streamlsh_connectors::handoff::call::Caller;
use streamlsh_connectors::handoff::feed::SplitId;
use streamlsh_connectors::output::record::Shortfall;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::item::Subject;
use streamlsh_core::message::shard_batch::ShardReply;
use streamlsh_core::record::{Id, Question};
use streamlsh_core::route::gather::GatherState;
use streamlsh_operators::WorkerMessage;

pub(crate) use self::client::DeadlineClient;
pub(crate) use self::ticket::{Ticket, TicketNumber};
use crate::job::memory::ANSWER_TOO_LARGE;

/// An answer is closed this long before its deadline, to leave time for writing it. For a short deadline the
/// margin is a tenth of the time limit.
const TIME_TO_WRITE: Duration = Duration::from_millis(20);

/// What the intake and the dispatcher tell the writer at once, without waiting for a batch.
pub(crate) enum DeadlineEvent {
    /// A live query with a deadline arrived at this moment.
    Arrived(Ticket, Instant),
    /// The workers have started, and this client can send them direct queries.
    Started(Box<DeadlineClient>),
}

/// How far the stream had come at the end of a batch.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct StreamPosition {
    pub(crate) clock: Clock,
    /// The number of *changes* so far: items, deletes and interests, but not queries.
    pub(crate) changes: u64,
}

/// The answer to a query that could not wait for its batch. All but `outcome` is from the query's [`Ticket`].
pub(crate) struct EarlyAnswer {
    pub(crate) ticket: TicketNumber,
    pub(crate) origin: Option<(SplitId, u64)>,
    pub(crate) caller: Option<Caller>,
    pub(crate) query: Id,
    pub(crate) time: Time,
    /// The matches and how they may fall short of the exact ones, or the reason why there is no answer.
    pub(crate) outcome: Result<(Vec<Match>, Option<Shortfall>), String>,
}

/// A query with a deadline that has not been answered yet.
struct PendingQuery {
    ticket: Ticket,
    /// When to act next: first the moment to send the direct query, and after that `due`.
    alarm: Instant,
    /// When the answer must be closed, with whatever replies have come.
    due: Instant,
    round: Option<RequestRound>,
}

/// The requests of one direct query to the shards, and the replies so far.
struct RequestRound {
    number: u64,
    gather: GatherState,
    /// Whether the round fetches the item that the query is `like`. The search then takes a second round.
    is_lookup: bool,
}

/// The writer's wait for the shards to finish a batch.
#[derive(Clone, Copy)]
struct BatchWait {
    since: Instant,
    /// Whether a query has been answered early during the wait.
    is_overtaken: bool,
}

/// The writer's table of unanswered queries with deadlines.
#[derive(Default)]
pub(crate) struct Deadlines {
    pending: HashMap<TicketNumber, PendingQuery>,
    /// The alarm of each pending query, earliest first.
    alarms: BTreeSet<(Instant, TicketNumber)>,
    /// The query that each round under way belongs to, by the round's number.
    rounds: HashMap<u64, TicketNumber>,
    /// `None` before the workers have started and after they have ended.
    client: Option<DeadlineClient>,
    /// The position after the last batch that all shards have finished.
    finished: StreamPosition,
    /// Set while the writer waits for a batch.
    batch_wait: Option<BatchWait>,
    /// Closed answers, until [`Deadlines::advance`] returns them.
    ready: Vec<EarlyAnswer>,
}

impl Deadlines {
    pub(crate) fn take_event(&mut self, event: DeadlineEvent) {
        match event {
            DeadlineEvent::Arrived(ticket, at) => self.admit(ticket, at),
            DeadlineEvent::Started(client) => {
                self.client = Some(*client);
                // These queries passed half their time while there were no workers to ask.
                let waiting = self.pending.iter().filter(|(_, pending)| pending.alarm == pending.due);
                let waiting: Vec<_> = waiting.map(|(&ticket, _)| ticket).collect();
                for ticket in waiting {
                    self.start_direct_query(ticket, Instant::now());
                }
            }
        }
    }

    /// Begins to track the query of `ticket`, whose time runs from `start`.
    pub(crate) fn admit(&mut self, ticket: Ticket, start: Instant) {
        // If the writer has already waited a while for a batch, this query will probably wait as long. So
        // that wait counts towards the half of its time after which the shards are asked directly.
        let stuck_since = self.batch_wait.map_or(start, |wait| wait.since.min(start));
        let alarm = stuck_since + ticket.time_limit / 2;
        let due = start + (ticket.time_limit - TIME_TO_WRITE.min(ticket.time_limit / 10));
        self.alarms.insert((alarm, ticket.number));
        self.pending.insert(ticket.number, PendingQuery { ticket, alarm, due, round: None });
    }

    /// Stops tracking a query whose exact answer is ready. Returns false if it has been answered early, in
    /// which case the exact answer must not be written.
    pub(crate) fn claim(&mut self, ticket: TicketNumber) -> bool {
        self.remove(ticket).is_some()
    }

    /// Notes that the writer begins to wait for the next batch.
    pub(crate) fn await_batch(&mut self, now: Instant) {
        self.batch_wait = Some(BatchWait { since: now, is_overtaken: false });
    }

    /// Notes that all shards have finished the batch that ends at `position`.
    pub(crate) fn finish_batch(&mut self, position: StreamPosition) {
        self.finished = position;
        if let Some(BatchWait { is_overtaken: false, .. }) = self.batch_wait.take()
            && let Some(client) = &self.client
        {
            client.note_all_on_time();
        }
    }

    /// The channel on which the replies to direct queries come.
    pub(crate) fn replies(&self) -> Receiver<WorkerMessage<ShardReply>> {
        self.client.as_ref().map_or_else(crossbeam_channel::never, DeadlineClient::replies)
    }

    /// Notes that the workers have ended, so that no more replies will come.
    pub(crate) fn drop_client(&mut self) {
        self.client = None;
    }

    /// Adds a worker's reply to its query's answer. If that query has been answered already, the reply only
    /// makes room for another request to the worker.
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

    /// When [`Deadlines::advance`] must next be called.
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

    /// Asks the shards directly for the query's answer. Does nothing if the workers are not running.
    fn start_direct_query(&mut self, number: TicketNumber, now: Instant) {
        if self.client.is_some()
            && let Some(pending) = self.pending.get_mut(&number)
        {
            let sought = pending.ticket.content.take().map(Subject::Content);
            self.start_round(number, sought, now);
        }
    }

    /// Sends a round of requests that search for `sought`. Without `sought`, the requests look up the item
    /// that the query is `like`.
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

    /// Closes the answer before it is due, if waiting cannot improve it. If a lookup has found its item,
    /// starts the search instead.
    fn close_if_complete(&mut self, number: TicketNumber, now: Instant) {
        let (Some(client), Some(PendingQuery { ticket, round: Some(round), .. })) =
            (&self.client, self.pending.get(&number))
        else {
            return;
        };
        let gather = &round.gather;
        let stalled = client.stalled(now, ticket.time_limit);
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

    /// Whether the replies in `gather` show the index as the query would have seen it at its place in the
    /// stream.
    fn is_fresh(&self, ticket: &Ticket, gather: &GatherState, now: Instant) -> bool {
        // A process that does not reply may also hold records from its Kafka partitions that the merger has
        // not seen.
        let may_hide_records = self.client.as_ref().is_some_and(|client| {
            client.peers_read
                && !(gather.awaited().is_empty() && client.stalled(now, ticket.time_limit).is_empty())
        });
        let has_changes = ticket.changes.is_some_and(|changes| changes <= self.finished.changes);
        has_changes && !gather.is_stale() && !may_hide_records
    }

    /// Answers the query from the replies so far, and says how that answer falls short.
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
            as_of: if is_fresh { None } else { self.finished.clock.now().real() },
        };
        let shortfall = (!is_fresh || shortfall.coverage < 1.0).then_some(shortfall);
        let matches = gather.map_or(Some(Vec::new()), GatherState::into_matches);
        self.finish(
            ticket,
            matches.map(|matches| (matches, shortfall)).ok_or_else(|| ANSWER_TOO_LARGE.into()),
        );
    }

    /// Answers the query with an error.
    fn refuse(&mut self, number: TicketNumber, cause: impl FnOnce(&Question) -> String) {
        if let Some(PendingQuery { ticket, .. }) = self.remove(number) {
            let cause = cause(&ticket.question);
            self.finish(ticket, Err(cause));
        }
    }

    fn finish(&mut self, ticket: Ticket, outcome: Result<(Vec<Match>, Option<Shortfall>), String>) {
        if let Some(wait) = &mut self.batch_wait {
            wait.is_overtaken = true;
        }
        let Ticket { number, origin, caller, id, time, .. } = ticket;
        self.ready.push(EarlyAnswer { ticket: number, origin, caller, query: id, time, outcome });
    }

    /// Stops tracking a query.
    fn remove(&mut self, number: TicketNumber) -> Option<PendingQuery> {
        let pending = self.pending.remove(&number)?;
        self.alarms.remove(&(pending.alarm, number));
        if let Some(round) = &pending.round {
            self.withdraw(round);
        }
        Some(pending)
    }

    /// Forgets a round, and cancels those of its requests that have not been sent.
    fn withdraw(&mut self, round: &RequestRound) {
        self.rounds.remove(&round.number);
        if let Some(client) = &mut self.client {
            client.withdraw(round.number, round.gather.awaited());
        }
    }
}
