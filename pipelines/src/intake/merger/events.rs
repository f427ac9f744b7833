//! Takes in the events of readers and servers. The dispatcher makes its waits through this module, so that a
//! query with a deadline is noticed as it arrives, even while the stream is held up.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvError, Sender, select, select_biased};
use streamlsh_connectors::handoff::call::{Call, Request};
use streamlsh_connectors::handoff::feed::{PartitionEnd, ReaderEvent, SplitId};
use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::record::head::Head;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::Time;

use super::split::Split;
use super::{SourceMerger, Stall};
use crate::deadlines::{DeadlineEvent, Ticket};

/// How often a split that is full of live queries is searched for those past their deadlines, which can be
/// dropped (*shed*).
const SHEDDING_INTERVAL: Duration = Duration::from_millis(5);

/// How long a partition counts as unreadable after its reader has reported an obstacle. That covers the time
/// until the next report, which comes about a second later.
const OBSTACLE_LIFETIME_NANOS: i64 = 2_000_000_000;

impl SourceMerger<'_> {
    /// Sleeps until something happens that may end `stall`.
    pub(crate) fn wait(&mut self, stall: Stall) {
        if self.has_unseen_events {
            return;
        }
        let timer = if let Stall::Until(deadline) = stall {
            crossbeam_channel::at(deadline)
        } else {
            crossbeam_channel::never()
        };
        let (events, calls, shedding) = self.wake_channels();
        select! {
            recv(calls) -> call => self.wake_up(Some(call)),
            recv(events) -> event => self.wake_up(Some(event)),
            recv(shedding) -> _ => self.wake_up(None),
            recv(self.control.stop_signal()) -> _ => self.wake_up(None),
            recv(timer) -> _ => self.wake_up(None),
        }
    }

    /// Sends `message` once there is room, and takes in events meanwhile. Returns false if the receiver has
    /// gone.
    pub(crate) fn send<T>(&mut self, channel: &Sender<T>, message: T) -> bool {
        loop {
            let (events, calls, shedding) = self.wake_channels();
            select_biased! {
                send(channel, message) -> sent => return sent.is_ok(),
                recv(calls) -> call => self.wake_up(Some(call)),
                recv(events) -> event => self.wake_up(Some(event)),
                recv(shedding) -> _ => self.wake_up(None),
            }
        }
    }

    /// Waits for a message, and takes in events meanwhile. Returns `None` if `channel` disconnects, or if
    /// `sender` does, which signals that the sending thread has ended.
    pub(crate) fn receive<T>(&mut self, channel: &Receiver<T>, sender: &Receiver<()>) -> Option<T> {
        loop {
            let (events, calls, shedding) = self.wake_channels();
            select_biased! {
                recv(channel) -> message => return message.ok(),
                recv(sender) -> _ => return None,
                recv(calls) -> call => self.wake_up(Some(call)),
                recv(events) -> event => self.wake_up(Some(event)),
                recv(shedding) -> _ => self.wake_up(None),
            }
        }
    }

    /// The channels that every wait also selects on: readers' events, this server's calls, and a timer for
    /// dropping overdue queries and calls.
    fn wake_channels(&self) -> (Receiver<ReaderEvent>, Receiver<ReaderEvent>, Receiver<Instant>) {
        if self.timeline.closing {
            return (crossbeam_channel::never(), crossbeam_channel::never(), crossbeam_channel::never());
        }
        let shedding = if self.timeline.has_full_split() {
            Some(self.host_clock.now() + SHEDDING_INTERVAL)
        } else {
            self.calls.next_expiry()
        };
        let shedding = shedding.map_or_else(crossbeam_channel::never, crossbeam_channel::at);
        (self.events.clone(), self.own_calls.clone(), shedding)
    }

    /// Takes in the `event` that ended a wait, if one did, and all others that have come.
    fn wake_up(&mut self, event: Option<Result<ReaderEvent, RecvError>>) {
        match event {
            Some(Ok(event)) => self.take_event(event),
            // Every reader has ended, and has reported its end or its failure before.
            Some(Err(RecvError)) => self.timeline.closing = true,
            None => {}
        }
        self.take_events();
        self.has_unseen_events = true;
    }

    /// Sends the readers the credits that they have earned.
    pub(super) fn return_credits(&mut self) {
        if !self.timeline.earned_credits.is_empty() {
            self.readers.grant(&self.timeline.earned_credits);
            self.timeline.earned_credits.clear();
        }
    }

    /// Polls: takes in every event that has come, drops what is overdue, returns credits and notices a stop.
    /// Returns whether a stall may have ended.
    pub(super) fn take_events(&mut self) -> bool {
        // The time is read before the events, because a split may count as idle at `now` only if nothing had
        // come for it by then.
        self.now = self.host_clock.now();
        if self.timeline.closing {
            self.return_credits();
            return false;
        }
        let mut changed = false;
        while let Ok(event) = self.events.try_recv().or_else(|_| self.own_calls.try_recv()) {
            self.take_event(event);
            changed = true;
        }
        self.calls.expire(self.now);
        self.timeline.prefetch_credits(self.now);
        self.return_credits();
        self.timeline.closing =
            self.control.is_stopping() && (self.failure.is_some() || self.wind_up_pipes());
        changed || self.timeline.closing
    }

    /// Asks the readers of pipes to end, and returns whether all have. A stop waits for that, because no
    /// later run can read again what was read from a pipe.
    fn wind_up_pipes(&self) -> bool {
        let mut pipes =
            (0..self.source_kinds.len()).filter(|&source| self.source_kinds[source] == SourceKind::Pipe);
        for source in pipes.clone() {
            self.readers.wind_up(source);
        }
        pipes.all(|source| self.timeline.splits_of(source).any(Split::has_ended))
    }

    fn take_event(&mut self, event: ReaderEvent) {
        match event {
            ReaderEvent::Opened(splits) => {
                for (split, position) in splits {
                    self.timeline.split(split).start_at(position);
                }
                self.unopened_readers -= 1;
            }
            ReaderEvent::Heading(source, heading) => self.headings[source] = Some(heading.into()),
            ReaderEvent::Dormant(split, time) => self.timeline.split(split).dormant_until = Some(time),
            ReaderEvent::Merging(split) => {
                self.timeline.split(split).is_merged = true;
                self.timeline.merged.add_file();
            }
            ReaderEvent::Merged(heads) => self.timeline.merged.receive(heads),
            ReaderEvent::Records(split, heads) => self.take_records(split, heads),
            ReaderEvent::Passed(split, positions) => {
                self.timeline.split(split).skip(positions);
                // A checkpoint must record these offsets. Otherwise, once the broker has deleted them, a
                // resumed run would take them for lost records.
                self.taken += 1;
            }
            ReaderEvent::Behind(split) => self.timeline.split(split).note_behind(),
            ReaderEvent::Drained(split) => self.timeline.split(split).note_drained(self.host_clock.now()),
            ReaderEvent::Ended(split) => self.timeline.split(split).end(),
            ReaderEvent::Failed(cause) => {
                self.failure.get_or_insert(cause);
                self.control.stop();
            }
            ReaderEvent::Interrupted => self.control.stop(),
            ReaderEvent::Ends(source, ends) => self.take_ends(source, &ends),
            ReaderEvent::Call(call) => self.take_call(call),
            ReaderEvent::Group(events) => events.into_iter().for_each(|event| self.take_event(event)),
        }
    }

    /// Takes in how far a topic's partitions reach at their brokers, and which are unreadable.
    fn take_ends(&mut self, source: usize, ends: &[PartitionEnd]) {
        for PartitionEnd { partition, .. } in ends.iter().filter(|end| end.is_own && end.obstacle.is_some()) {
            self.timeline.split(SplitId { source, partition: *partition }).obstructed_until =
                Time::from_nanos(self.host_clock.wall_time().nanos() + OBSTACLE_LIFETIME_NANOS);
        }
        self.control.show(|status| {
            let lags = status.lags.entry(self.names[source].clone()).or_default();
            for &PartitionEnd { partition, end, obstacle, is_own } in ends {
                let split = self.timeline.find_split(SplitId { source, partition });
                let lag = lags.entry(partition).or_default();
                lag.offsets = split.map_or(end, |split| split.lag(end));
                if is_own {
                    lag.obstacle = obstacle;
                }
            }
        });
    }

    /// The number of changes that the answer to a query arriving now must reflect. `None` if earlier changes
    /// are still to be taken, so that their number is unknown.
    fn changes_to_reflect(&self) -> Option<u64> {
        let has_replayed = !self.is_served() || self.calls.is_open;
        let is_known = self.unopened_readers == 0 && has_replayed && self.timeline.has_taken_all_changes();
        if is_known { self.changes } else { None }
    }

    /// Queues a call. A search is first given its time and, if it has a deadline, a ticket.
    fn take_call(&mut self, mut call: Call) {
        let arrived = self.host_clock.now();
        match &mut call.request {
            Request::Search(query) => {
                query.make_passive();
                if query.stamped {
                    query.time = query.time.map(|stamp| self.search_clock.time_of_search(stamp));
                }
            }
            Request::Write(write) => {
                let is_early = self.earliness();
                write.entries.iter_mut().for_each(|entry| entry.is_early = is_early(entry.time));
            }
            Request::Lookup(_) | Request::Hangup | Request::Ping => {}
        }
        if let (Some(deadline_events), Request::Search(entry)) = (&self.deadline_events, &mut call.request)
            && let Entry { id: Some(id), time: Some(time), action: Ok(action), .. } = &**entry
            && let Some(mut ticket) = Ticket::issue(&mut self.tickets_issued, id, *time, action)
        {
            entry.ticket = Some(ticket.number);
            ticket.changes = self.changes_to_reflect();
            ticket.caller = Some(call.caller);
            // Sending fails only if the writer has failed, which stops the run.
            let _ = deadline_events.send(DeadlineEvent::Arrived(ticket, arrived));
        }
        self.calls.push(call, arrived);
    }

    /// Tells whether the time of a live record is too far ahead of the host's clock.
    fn earliness(&self) -> impl Fn(Option<Time>) -> bool + use<> {
        let (now, max_skew) = (self.host_clock.wall_time(), self.max_skew);
        move |time| time.is_some_and(|time| time.since(now) > max_skew)
    }

    /// Adds a chunk to its split. Each live query with a deadline is first given a ticket.
    fn take_records(&mut self, split: SplitId, mut heads: Vec<Head>) {
        let arrived = self.host_clock.now();
        let options = self.timeline.split(split).options;
        if options.source_kind != SourceKind::File {
            let is_early = self.earliness();
            heads.iter_mut().for_each(|head| head.is_early = is_early(head.time));
        }
        if options.is_query_pipe() {
            heads
                .iter_mut()
                .filter(|head| head.stamped)
                .filter_map(Head::entry_mut)
                .for_each(Entry::make_passive);
        }
        if let Some(deadline_events) = &self.deadline_events
            && self.timeline.split(split).backlog.prefetches
        {
            let changes = self.changes_to_reflect();
            let is_saved = self.source_kinds[split.source] == SourceKind::Topic
                && self.timeline.split(split).progress.is_some();
            for entry in heads.iter_mut().filter_map(Head::entry_mut) {
                if let Entry { id: Some(id), time: Some(time), action: Ok(action), split_offset, .. } = entry
                    && !self.timeline.split(split).was_taken(*split_offset)
                    && let time =
                        if action.is_passive() { self.search_clock.time_of_search(*time) } else { *time }
                    && let Some(mut ticket) = Ticket::issue(&mut self.tickets_issued, id, time, action)
                {
                    ticket.origin = is_saved.then_some((split, split_offset.position));
                    entry.ticket = Some(ticket.number);
                    ticket.changes = changes;
                    // Sending fails only if the writer has failed, which stops the run.
                    let _ = deadline_events.send(DeadlineEvent::Arrived(ticket, arrived));
                }
            }
        }
        if let Some(first) =
            heads.first().filter(|first| self.timeline.split(split).was_unfinished(first.split_offset))
        {
            tracing::warn!(
                "{}, line {}: an earlier run read this line before all of it was written, so it is read again",
                self.names[split.source],
                first.place
            );
        }
        self.timeline.split(split).receive(heads, arrived);
    }
}
