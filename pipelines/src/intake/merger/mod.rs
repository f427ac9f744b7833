//! The run's sources as one stream, in the order in which its records take effect.
//!
//! One thread of process 0 decides that order. It only compares times: readers have done the
//! parsing, and workers do the analysis. In return every shard sees the same clock and the same
//! count of items, which is what makes answers independent of the number of workers.

mod backlog;
mod events;
pub(crate) mod heads;
mod host_clock;
mod readers;
pub(crate) mod search_clock;
pub(crate) mod split;
#[cfg(test)]
mod tests;
mod timeline;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::endpoint::TopicId;
use streamlsh_connectors::entry::Role;
use streamlsh_connectors::feed::ReaderEvent;
use streamlsh_connectors::source::SourceKind;
use streamlsh_connectors::spool::Replay;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::{Action, Id};

use self::host_clock::HostClock;
use self::readers::Readers;
use self::search_clock::SearchClock;
pub(crate) use self::split::OrderedEntry;
use self::split::{Split, SplitOptions};
pub(crate) use self::timeline::Stall;
use self::timeline::Timeline;
use super::calls::CallQueue;
use crate::cluster::Replies;
use crate::deadlines::{DeadlineEvent, Ticket};
use crate::state::{CheckpointHeader, SplitProgress};
use crate::{Control, Error};

/// The least time that the program writing to a pipe gets to start up.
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

pub(crate) struct SourceMerger<'a> {
    timeline: Timeline,
    events: Receiver<ReaderEvent>,
    /// From this process's server, if it has one.
    own_calls: Receiver<ReaderEvent>,
    /// While there is a server, the stream goes on when its readers have ended.
    keep_alive: Option<Sender<ReaderEvent>>,
    pub(crate) calls: CallQueue,
    /// By source.
    readers: Box<dyn Readers + 'a>,
    names: Vec<String>,
    source_kinds: Vec<SourceKind>,
    topics: Vec<Option<TopicId>>,
    headings: Vec<Option<Arc<str>>>,
    control: &'a Control,
    host_clock: &'a dyn HostClock,
    /// Readers, of all processes, that have not yet named their lanes.
    unopened_readers: usize,
    /// A moment by which all events had been taken in.
    now: Instant,
    /// Whether events have been taken in since the last record or stall was given out.
    has_unseen_events: bool,
    failure: Option<String>,
    /// Hears of each live query with a deadline as it arrives.
    deadline_events: Option<Sender<DeadlineEvent>>,
    tickets_issued: u64,
    /// The records given out that are not queries; `None` while they are only being read ahead.
    changes: Option<u64>,
    /// All records given out for good, and the stretches without records that have been passed.
    taken: u64,
    /// The latest turn among them, while there is a server.
    source_time: Time,
    search_clock: SearchClock,
}

impl<'a> SourceMerger<'a> {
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
            timeline: Timeline::new(
                sources.into_iter().map(|source| (source.splits, source.progress)),
                max_held_bytes,
            ),
        }
    }

    /// How each source's records come, in the order of [`Job::sources`].
    pub(crate) fn source_kinds(&self) -> &[SourceKind] {
        &self.source_kinds
    }

    /// The topics among the sources.
    pub(crate) fn topics(&self) -> Vec<TopicId> {
        self.topics.iter().flatten().cloned().collect()
    }

    /// The header of a source that is a table. It is known before any of its records.
    pub(crate) fn heading(&self, source: usize) -> Option<Arc<str>> {
        self.headings[source].clone()
    }

    /// The next record, of any role or of the `only` one, if it is known yet. Never waits.
    pub(crate) fn next(&mut self, only: Option<Role>) -> Result<Result<OrderedEntry, Stall>, Error> {
        let next = self.pop(only)?;
        if let Ok(ordered) = &next {
            self.taken += 1;
            if self.is_served() && ordered.sort_key.time != Time::END {
                self.source_time = self.source_time.max(ordered.sort_key.time);
                self.search_clock.note(self.source_time, self.host_clock);
            }
            self.timeline.split(ordered.sort_key.split).note_taken(ordered);
        }
        Ok(next)
    }

    /// The next item likewise, which has no effect until it is put back and comes again.
    pub(crate) fn read_ahead(&mut self) -> Result<Result<OrderedEntry, Stall>, Error> {
        self.pop(Some(Role::Items))
    }

    fn pop(&mut self, only: Option<Role>) -> Result<Result<OrderedEntry, Stall>, Error> {
        loop {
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
            // Looking whenever credits go back is often enough to see an idle lane wake, or a stop.
            let is_stop_unseen = self.control.is_stopping() && !self.timeline.closing;
            let must_poll = next.is_err() || self.timeline.are_credits_due() || is_stop_unseen;

            let has_events = must_poll && self.take_events();
            match next {
                // A stall from before the news would wait for an event that has already come.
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

    /// Waits until every reader has said where it starts. False if the run is stopped first.
    pub(crate) fn await_splits(&mut self) -> bool {
        while self.unopened_readers > 0 && !self.timeline.closing {
            self.has_unseen_events = false;
            self.wait(Stall::Backlog);
        }
        self.unopened_readers == 0
    }

    pub(crate) fn is_served(&self) -> bool {
        self.keep_alive.is_some()
    }

    pub(crate) fn taken(&self) -> u64 {
        self.taken
    }

    /// How far the sources have come.
    pub(crate) fn source_time(&self) -> Time {
        self.source_time
    }

    /// Counts a record of a call that has taken effect, and returns [`SourceMerger::changes`].
    pub(crate) fn count_written(&mut self, time: Time) -> u64 {
        self.taken += 1;
        self.search_clock.note(time, self.host_clock);
        *self.changes.insert(self.changes() + 1)
    }

    /// Whether the backlogs that the sources began with have been taken.
    pub(crate) fn has_caught_up(&self) -> bool {
        self.unopened_readers == 0 && self.timeline.has_caught_up()
    }

    /// Whether all that `source` will ever have has been taken.
    pub(crate) fn is_exhausted(&self, source: usize) -> bool {
        self.timeline.splits_of(source).all(|split| split.has_ended() && split.is_caught_up())
    }

    /// Whether all that `source` has had so far has been taken.
    pub(crate) fn is_drained(&self, source: usize) -> bool {
        self.unopened_readers == 0
            && !self.timeline.is_rereading()
            && self.timeline.splits_of(source).all(Split::is_caught_up)
    }

    /// Notes which records those were.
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

    pub(crate) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Whether a query waits for its turn, in any source or in a live one.
    pub(crate) fn has_waiting_query(&mut self, live_only: bool) -> bool {
        let waiting = self
            .timeline
            .has_timed_query(self.now, |source| !live_only || self.source_kinds[source] != SourceKind::File);
        self.return_credits();
        waiting || !self.calls.is_empty()
    }

    /// Makes items that were read ahead come again, each in its turn.
    pub(crate) fn put_back(&mut self, items: Replay<OrderedEntry>) {
        self.timeline.put_back(items);
    }

    /// The number of items, deletes and interests given out so far, refused ones too.
    pub(crate) fn changes(&self) -> u64 {
        self.changes.unwrap_or(0)
    }

    /// `None` unless `action` is a query with a deadline.
    pub(crate) fn issue_ticket(&mut self, id: &Id, time: Time, action: &Action) -> Option<Ticket> {
        Ticket::issue(&mut self.tickets_issued, id, time, action)
    }

    /// The queries that were answered by their deadlines, and so never given out.
    pub(crate) fn shed_queries(&self) -> u64 {
        self.timeline.shed_queries() + self.calls.shed
    }

    /// Stops the readers, and reports the first that failed.
    pub(crate) fn close(self) -> Result<(), Error> {
        match self.failure {
            Some(cause) => Err(Error::Failed(cause)),
            None => Ok(()),
        }
    }
}
