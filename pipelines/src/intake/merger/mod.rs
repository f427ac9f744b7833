//! Merges the run's sources into one stream, in the order in which its records take effect.
//!
//! One thread of process 0, the *sequencer*, decides that order. It gets only the heads of ordinary records: the
//! readers have done the parsing and hold the bodies, and the workers do the analysis. In return every shard sees
//! the same clock and the same count of items, which makes answers independent of the number of workers.
//!
//! Each [`Split`] sorts its own records, and the [`Timeline`] merges the splits. [`SourceMerger`] feeds them
//! from the readers' events, and queues a server's calls.

mod backlog;
mod events;
#[cfg(test)]
mod harness;
pub(crate) mod heads;
mod host_clock;
mod jumps;
mod merged;
mod readers;
mod search_clock;
pub(crate) mod split;
#[cfg(test)]
mod synthetic;
#[cfg(test)]
mod tests;
mod timeline;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::endpoint::TopicId;
use streamlsh_connectors::handoff::feed::ReaderEvent;
use streamlsh_connectors::memory::spool::Replay;
use streamlsh_connectors::record::entry::Role;
use streamlsh_connectors::record::head::Body;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::Invalid;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::record::{Action, Id};

use self::host_clock::HostClock;
use self::readers::Readers;
use self::search_clock::SearchClock;
pub(crate) use self::split::{InOrderRecord, OrderedEntry};
use self::split::{Split, SplitOptions};
pub(crate) use self::timeline::Stall;
use self::timeline::Timeline;
use super::calls::CallQueue;
use crate::cluster::Replies;
use crate::deadlines::{DeadlineEvent, Ticket};
use crate::job::DEFAULT_MAX_SKEW;
use crate::state::{CheckpointHeader, SplitProgress};
use crate::{Control, Error};

/// How long a pipe that has sent no record yet is waited for, even if `--idle` is shorter. The program that
/// writes to it needs time to start.
pub(crate) const PIPE_START_UP: Duration = Duration::from_secs(1);

/// What the merger must be told of one source.
struct SourceOptions {
    /// The name under which monitoring shows the source's lag.
    name: String,
    topic: Option<TopicId>,
    /// How many processes read the source. Each sends one [`ReaderEvent::Opened`].
    readers: usize,
    splits: SplitOptions,
    /// What earlier runs have taken from each partition. `None` if the run keeps no state.
    progress: Option<BTreeMap<u32, SplitProgress>>,
}

/// Hands out the records of all sources in order of time.
pub(crate) struct SourceMerger<'a> {
    timeline: Timeline,
    /// The events of the readers of all processes, and the calls of the other processes' servers.
    events: Receiver<ReaderEvent>,
    /// The calls of this process's server, if it has one.
    own_calls: Receiver<ReaderEvent>,
    /// Set if the job has a server. It keeps `events` connected, so that the stream goes on after the readers
    /// have ended.
    keep_alive: Option<Sender<ReaderEvent>>,
    pub(crate) calls: CallQueue,
    readers: Box<dyn Readers + 'a>,
    /// By source, as are the next three fields.
    names: Vec<String>,
    source_kinds: Vec<SourceKind>,
    topics: Vec<Option<TopicId>>,
    headings: Vec<Option<Arc<str>>>,
    control: &'a Control,
    host_clock: &'a dyn HostClock,
    /// How many readers, of all processes, have not yet said which splits they read. No record is handed out
    /// before they all have.
    unopened_readers: usize,
    /// The time of the last poll. Every event that came before it has been taken in.
    now: Instant,
    /// Whether events have been taken in since the last record or stall was returned. That stall may be over,
    /// so [`SourceMerger::wait`] must not sleep.
    has_unseen_events: bool,
    /// The message of the first reader that failed.
    failure: Option<String>,
    /// Tells the writer of each live query with a deadline as it arrives.
    deadline_events: Option<Sender<DeadlineEvent>>,
    tickets_issued: u64,
    /// See [`SourceMerger::changes`]. `None` until the stream begins: items that are only read ahead do not
    /// count.
    changes: Option<u64>,
    /// See [`SourceMerger::taken`].
    taken: u64,
    /// See [`SourceMerger::source_time`].
    source_time: Time,
    search_clock: SearchClock,
    /// Whether there is a pipe of queries, which need the `search_clock` as a server does.
    has_query_pipe: bool,
    /// How far ahead of the host's clock a live record may be without being early.
    max_skew: Span,
}

impl<'a> SourceMerger<'a> {
    /// A merger of the records that come on `events`, with no server and no deadlines. All splits together
    /// hold back at most `max_held_bytes` for `--lateness`.
    fn new(
        sources: Vec<SourceOptions>,
        max_held_bytes: usize,
        events: Receiver<ReaderEvent>,
        readers: Box<dyn Readers + 'a>,
        replies: Replies,
        control: &'a Control,
        host_clock: &'a dyn HostClock,
    ) -> Self {
        Self {
            events,
            own_calls: crossbeam_channel::never(),
            keep_alive: None,
            calls: CallQueue::new(replies),
            readers,
            names: sources.iter().map(|source| source.name.clone()).collect(),
            source_kinds: sources.iter().map(|source| source.splits.source_kind).collect(),
            topics: sources.iter().map(|source| source.topic.clone()).collect(),
            headings: vec![None; sources.len()],
            control,
            host_clock,
            unopened_readers: sources.iter().map(|source| source.readers).sum(),
            now: host_clock.now(),
            has_unseen_events: false,
            failure: None,
            deadline_events: None,
            tickets_issued: 0,
            changes: None,
            taken: 0,
            source_time: Time::START,
            search_clock: SearchClock::new(Time::START, false),
            has_query_pipe: sources.iter().any(|source| source.splits.is_query_pipe()),
            max_skew: DEFAULT_MAX_SKEW,
            timeline: Timeline::new(
                sources.into_iter().map(|source| (source.splits, source.progress)),
                max_held_bytes,
            ),
        }
    }

    /// The kind of each source, in the order of [`Job::sources`](crate::Job::sources).
    pub(crate) fn source_kinds(&self) -> &[SourceKind] {
        &self.source_kinds
    }

    /// The topics among the sources.
    pub(crate) fn topics(&self) -> Vec<TopicId> {
        self.topics.iter().flatten().cloned().collect()
    }

    /// The header row of a source that is a table. It is known before any of that source's records.
    pub(crate) fn heading(&self, source: usize) -> Option<Arc<str>> {
        self.headings[source].clone()
    }

    /// Takes the next record, or says why there is none yet. With `only`, sources of other roles are ignored.
    /// Never waits.
    pub(crate) fn next(&mut self, only: Option<Role>) -> Result<Result<OrderedEntry, Stall>, Error> {
        let mut next = self.pop(only)?;
        if let Ok(ordered) = &mut next {
            self.taken += 1;
            if let Body::Refused(slot, reason) = &ordered.record.body {
                let body = self.readers.fetch_body(ordered.sort_key.split, *slot)?;
                let mut entry = body.ok_or_else(|| Error::Failed("the body of a record was lost".into()))?;
                entry.refuse(Invalid::clone(reason));
                ordered.record.body = Body::Whole(entry.into());
            }
            if self.is_served() && ordered.sort_key.time != Time::END {
                self.source_time = self.source_time.max(ordered.sort_key.time);
            }
            if (self.is_served() || self.has_query_pipe)
                && let Some(time) = ordered.record.time
            {
                if ordered.record.is_passive() {
                    ordered.record.time = Some(self.search_clock.time_of_search(time));
                } else if !ordered.record.is_early {
                    self.search_clock.note(time, self.host_clock);
                }
            }
            self.timeline.split(ordered.sort_key.split).note_taken(ordered);
        }
        Ok(next)
    }

    /// Fills the empty `run` with the next records, as long as they are in order, up to the `most`. It has the
    /// effect of as many calls of [`SourceMerger::next`], in a fraction of the time.
    pub(crate) fn take_run(&mut self, run: &mut Vec<InOrderRecord>, most: usize) {
        if self.unopened_readers > 0 || self.timeline.closing || self.control.is_stopping() {
            return;
        }
        self.timeline.has_blocked_calls = !self.calls.is_open && !self.calls.is_empty();
        self.timeline.take_run(self.now, run, most);
        if run.is_empty() {
            return;
        }
        self.taken += run.len() as u64;
        self.changes = Some(self.changes() + run.len() as u64);
        self.has_unseen_events = false;
        if self.is_served() || self.has_query_pipe {
            let latest =
                |time_of: fn(&InOrderRecord) -> Time| run.iter().map(time_of).fold(Time::START, Time::max);
            self.search_clock.note(latest(|record| record.time), self.host_clock);
            self.source_time = self.source_time.max(latest(|record| record.sort_key.time));
        }
        if self.timeline.are_credits_due() {
            self.take_events();
        }
    }

    /// Takes the next item as [`SourceMerger::next`] would. The item does not count as taken until it has
    /// been returned with [`SourceMerger::put_back`], and comes again.
    pub(crate) fn read_ahead(&mut self) -> Result<Result<OrderedEntry, Stall>, Error> {
        self.pop(Some(Role::Items))
    }

    /// Removes the next record from the timeline, and polls for events when that is due.
    fn pop(&mut self, only: Option<Role>) -> Result<Result<OrderedEntry, Stall>, Error> {
        loop {
            // A stopped run need not take the items that it read ahead, if the next run can read them again.
            if self.timeline.closing
                && self.control.is_stopping()
                && self.failure.is_none()
                && self.timeline.is_rereading()
            {
                return Ok(Err(Stall::Ended));
            }
            self.timeline.has_blocked_calls = !self.calls.is_open && !self.calls.is_empty();
            let next = if self.unopened_readers > 0 {
                Err(Stall::Backlog)
            } else {
                self.timeline.next(self.now, only)?
            };
            // Polling for every record would be slow. Polling whenever credits go back is often enough to
            // notice that an idle split has new records.
            let is_stop_unseen = self.control.is_stopping() && !self.timeline.closing;
            let must_poll = next.is_err() || self.timeline.are_credits_due() || is_stop_unseen;
            let has_events = must_poll && self.take_events();
            match next {
                // The stall was found before these events, which may have ended it.
                Err(_) if has_events => {}
                Err(_) if self.timeline.closing => return Ok(Err(Stall::Ended)),
                next => {
                    let is_change = next
                        .as_ref()
                        .is_ok_and(|ordered| self.timeline.role(ordered.sort_key.split) != Role::Queries);
                    self.changes = only.is_none().then(|| self.changes() + u64::from(is_change));
                    self.has_unseen_events = false;
                    // A server's stream goes on after its sources have ended.
                    let goes_on = self.is_served() && only.is_none();
                    return Ok(next.map_err(|stall| {
                        if stall == Stall::Ended && goes_on { Stall::Idle } else { stall }
                    }));
                }
            }
        }
    }

    /// Waits until every reader has said where its splits start. Returns false if the run is stopped first.
    pub(crate) fn await_splits(&mut self) -> bool {
        while self.unopened_readers > 0 && !self.timeline.closing {
            self.has_unseen_events = false;
            self.wait(Stall::Backlog);
        }
        self.unopened_readers == 0
    }

    /// Whether the job has a server.
    pub(crate) fn is_served(&self) -> bool {
        self.keep_alive.is_some()
    }

    /// A count that grows whenever there is something new for a checkpoint: with each record taken from a
    /// source or written by a call, and with each range of Kafka offsets that held no records.
    pub(crate) fn taken(&self) -> u64 {
        self.taken
    }

    /// The latest sort time of the records taken from sources. It is tracked only for a server, whose write
    /// log uses it to place writes among those records.
    pub(crate) fn source_time(&self) -> Time {
        self.source_time
    }

    /// Counts a record of a call that has taken effect, and returns [`SourceMerger::changes`].
    pub(crate) fn count_written(&mut self, time: Time) -> u64 {
        self.taken += 1;
        self.search_clock.note(time, self.host_clock);
        *self.changes.insert(self.changes() + 1)
    }

    /// Whether the backlogs that the sources of items and interests began with have been taken.
    pub(crate) fn has_passed_backlog(&self) -> bool {
        self.unopened_readers == 0 && self.timeline.has_passed_backlog()
    }

    /// Whether every record that `source` has had so far has been taken.
    pub(crate) fn is_drained(&self, source: usize) -> bool {
        self.unopened_readers == 0
            && !self.timeline.has_items_to_reread()
            && self.timeline.splits_of(source).all(Split::is_all_taken)
    }

    /// Writes into `header` which records have been taken, so that a resumed run can skip them.
    pub(crate) fn note_progress(&self, header: &mut CheckpointHeader) {
        header.is_live = self.search_clock.is_live;
        for Split { id, progress, last_taken, .. } in self.timeline.splits() {
            let saved = &mut header.sources[id.source];
            if let Some(progress) = progress {
                saved.splits.insert(id.partition, progress.clone());
            }
            if self.source_kinds[id.source] == SourceKind::Topic
                && let Some(record) = last_taken
            {
                saved.last_records.insert(id.partition, *record);
            }
        }
        for (saved, topic) in header.sources.iter_mut().zip(&self.topics) {
            saved.cluster = topic.as_ref().map(|topic| topic.cluster.clone());
        }
    }

    /// Whether a reader has failed.
    pub(crate) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Whether a call, or a query with a time, is waiting to be taken. With `live_only`, queries in files are
    /// ignored.
    pub(crate) fn has_waiting_query(&mut self, live_only: bool) -> bool {
        let waiting = self
            .timeline
            .has_timed_query(self.now, |source| !live_only || self.source_kinds[source] != SourceKind::File);
        self.return_credits();
        waiting || !self.calls.is_empty()
    }

    /// Returns items that were read ahead. Each comes again at its place in the stream.
    pub(crate) fn put_back(&mut self, items: Replay<OrderedEntry>) {
        self.timeline.put_back(items);
    }

    /// The number of *changes* taken so far: items, deletes and interests, even refused ones. A query's
    /// answer is exact once the shards have applied all changes before it.
    pub(crate) fn changes(&self) -> u64 {
        self.changes.unwrap_or(0)
    }

    /// Returns a new ticket if `action` is a query with a deadline.
    pub(crate) fn issue_ticket(&mut self, id: &Id, time: Time, action: &Action) -> Option<Ticket> {
        Ticket::issue(&mut self.tickets_issued, id, time, action)
    }

    /// The number of queries that were dropped before they were taken, because their deadlines had answered
    /// them.
    pub(crate) fn shed_queries(&self) -> u64 {
        self.timeline.shed_queries() + self.calls.shed
    }

    /// Stops the readers. Returns the error of the first that failed.
    pub(crate) fn close(self) -> Result<(), Error> {
        match self.failure {
            Some(cause) => Err(Error::Failed(cause)),
            None => Ok(()),
        }
    }
}
