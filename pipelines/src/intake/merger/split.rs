//! Puts the records of one file or partition in order of time.
//!
//! The order depends only on the records, never on how they were chunked or when they came: the
//! lane reads no further than it must to know its next record.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::feed::SplitId;
use streamlsh_connectors::offset::SplitOffset;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::invalid;
use streamlsh_core::record::Action;

use super::PIPE_START_UP;
use super::backlog::Backlog;
use super::heads::{SortKey, SplitHead};
use crate::state::{SplitProgress, WatermarkedOffset};

/// A record this far ahead of both its neighbours has a wrong date.
const MAX_JUMP: Span = Span::seconds(366 * 86_400);

/// After this many queries and not one time, a file is taken to have none.
const MAX_HELD_UNTIMED: usize = 1024;

/// An entry with its turn, which for a late one is after its own time.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OrderedEntry {
    pub(crate) sort_key: SortKey,
    pub(crate) entry: Entry,
    /// Whether it is dated from before its partition was last found to be unreadable.
    pub(crate) was_obstructed: bool,
    /// The lane's position before it, and its latest time after it.
    from: u64,
    latest: Time,
}

impl Ord for OrderedEntry {
    /// Reversed, so that a heap yields the earliest.
    fn cmp(&self, other: &Self) -> Ordering {
        other.sort_key.cmp(&self.sort_key)
    }
}

impl PartialOrd for OrderedEntry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for OrderedEntry {
    fn eq(&self, other: &Self) -> bool {
        self.sort_key == other.sort_key
    }
}

impl Eq for OrderedEntry {}

/// How a lane treats time.
#[derive(Debug, Clone, Copy)]
pub(super) struct SplitOptions {
    pub(super) role: Role,
    pub(super) lateness: Span,
    /// How long it may hold back other lanes once it is drained.
    pub(super) idle: Duration,
    pub(super) source_kind: SourceKind,
}

#[derive(Debug, Clone, Copy)]
enum SplitState {
    Flowing,
    Drained(Instant),
    Ended,
}

pub(super) struct Split {
    pub(super) id: SplitId,
    pub(super) options: SplitOptions,
    state: SplitState,
    pub(super) backlog: Backlog,
    current: std::vec::IntoIter<Entry>,
    /// A record that jumped far ahead. The next one shows whether the gap is real.
    pending_jump: Option<(u64, Entry)>,
    held: BinaryHeap<OrderedEntry>,
    held_bytes: usize,
    /// Past this, the earliest record goes regardless of `--lateness`.
    pub(super) max_held_bytes: usize,
    /// The latest time among the records read, and the turn of the last one.
    latest: Time,
    last_sort_time: Time,
    held_count: u64,
    /// After the last record read.
    position: u64,
    /// After the last stretch without records.
    skipped_to: u64,
    /// The records received so far, and how many of them there were when it was first drained.
    received: u64,
    initial_backlog: Option<u64>,
    /// The records given out so far, or left out for having been taken before.
    released: u64,
    /// The furthest record that has taken effect in this run.
    pub(super) last_taken: Option<SplitOffset>,
    /// Until when its partition may have been unreadable, by the host's clock.
    pub(super) obstructed_until: Time,
    /// Whether the timeline has yet to look at its head again.
    pub(super) is_head_stale: bool,
    /// `None` if the run keeps no state.
    pub(super) progress: Option<SplitProgress>,
    /// The furthest position that an earlier run reached.
    reached: u64,
}

impl Split {
    pub(super) fn new(id: SplitId, options: SplitOptions, progress: Option<SplitProgress>) -> Self {
        let WatermarkedOffset { split_offset, latest, turn: last_sort_time } =
            progress.as_ref().map_or(WatermarkedOffset::at(0), SplitProgress::first_gap);
        let mut backlog = Backlog::default();
        backlog.prefetches = options.role == Role::Queries && options.source_kind == SourceKind::Pipe;
        Self {
            id,
            options,
            state: SplitState::Flowing,
            backlog,
            current: Vec::new().into_iter(),
            pending_jump: None,
            held: BinaryHeap::new(),
            held_bytes: 0,
            max_held_bytes: usize::MAX,
            latest,
            last_sort_time,
            held_count: 0,
            position: split_offset.position,
            skipped_to: 0,
            received: 0,
            initial_backlog: None,
            released: 0,
            last_taken: None,
            obstructed_until: Time::START,
            is_head_stale: false,
            reached: progress.as_ref().map_or(0, |progress| progress.resume_point().proof.position),
            progress,
        }
    }

    /// Hears that its reader starts from `position`.
    pub(super) fn start_at(&mut self, position: u64) {
        self.position = position;
        self.skip(0..position);
    }

    /// Hears that there is nothing to take between these `positions`.
    pub(super) fn skip(&mut self, positions: Range<u64>) {
        self.skipped_to = positions.end;
        self.progress
            .iter_mut()
            .for_each(|progress| progress.add(positions.start, WatermarkedOffset::at(positions.end)));
    }

    /// The positions that it has yet to take, if its source has records up to `end`.
    pub(super) fn lag(&self, end: u64) -> u64 {
        end.saturating_sub(if self.is_caught_up() {
            self.position.max(self.skipped_to)
        } else {
            self.position
        })
    }

    /// Whether the record that ends at `position` took effect in an earlier run.
    pub(super) fn was_taken(&self, position: u64) -> bool {
        position <= self.reached && self.progress.as_ref().is_some_and(|progress| progress.has(position))
    }

    /// Notes that one of its records has taken effect.
    pub(super) fn note_taken(
        &mut self,
        &OrderedEntry { sort_key, ref entry, from, latest, .. }: &OrderedEntry,
    ) {
        if let Some(progress) = &mut self.progress {
            progress.add(
                from,
                WatermarkedOffset { split_offset: entry.split_offset, latest, turn: sort_key.time },
            );
            if self.last_taken.is_none_or(|last| last.position < entry.split_offset.position) {
                self.last_taken = Some(entry.split_offset);
            }
        }
    }

    pub(super) fn receive(&mut self, entries: Vec<Entry>, now: Instant) {
        self.received += entries.len() as u64;
        self.backlog.push(entries, now);
        self.state = SplitState::Flowing;
    }

    pub(super) fn drain(&mut self, now: Instant) {
        // A topic's queries are a replay until it has caught up once.
        self.backlog.prefetches = self.options.role == Role::Queries;
        self.initial_backlog.get_or_insert(self.received);
        if matches!(self.state, SplitState::Flowing) {
            self.state = SplitState::Drained(now);
        }
    }

    /// Hears that records are on their way.
    pub(super) fn note_behind(&mut self) {
        self.state = SplitState::Flowing;
    }

    pub(super) fn end(&mut self) {
        self.state = SplitState::Ended;
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.state, SplitState::Ended)
    }

    /// Whether all that its source has had so far has been taken.
    pub(super) fn is_caught_up(&self) -> bool {
        let is_empty = self.backlog.is_empty() && self.current.len() == 0 && self.held.is_empty();
        is_empty && self.pending_jump.is_none() && !matches!(self.state, SplitState::Flowing)
    }

    /// Whether it has given out as many records as it had when it was first drained. A busy lane is never empty for long.
    pub(super) fn has_caught_up(&self) -> bool {
        self.is_caught_up() || self.initial_backlog.is_some_and(|backlog| self.released >= backlog)
    }

    /// Whether its head can change with time alone, when the wait for a suspect's successor ends.
    pub(super) fn has_pending_jump(&self) -> bool {
        self.pending_jump.is_some()
    }

    /// With `skip_idle_wait`, a drained lane is not waited for. Each chunk begun adds a credit to `earned_credits`.
    #[inline]
    pub(super) fn head(
        &mut self,
        now: Instant,
        skip_idle_wait: bool,
        earned_credits: &mut Vec<SplitId>,
    ) -> SplitHead {
        let mut head = SplitHead::default();
        while !self.held.peek().is_some_and(|next| self.is_settled(next.sort_key.time)) {
            if let Some(entry) = self.current.next() {
                self.check_jump(entry);
            } else if let Some((chunk, earns_credit)) = self.backlog.pop(now) {
                self.current = chunk.into_iter();
                earned_credits.extend(earns_credit.then_some(self.id));
            } else {
                head = self.head_when_empty(now, skip_idle_wait);
                break;
            }
        }
        let next = self.held.peek();
        head.is_urgent = self.options.role.asks() && next.is_some_and(|next| next.entry.stamped);
        SplitHead { next: next.map(|next| next.sort_key), ..head }
    }

    /// What must be waited for, when all that has arrived has been read and none of it is settled.
    fn head_when_empty(&mut self, now: Instant, skip_idle_wait: bool) -> SplitHead {
        // Or an idle partition would keep its last chunk's memory.
        self.current = Vec::new().into_iter();
        let mut head = SplitHead::default();
        match self.state {
            SplitState::Flowing => return SplitHead { has_backlog: true, ..head },
            SplitState::Ended => {}
            SplitState::Drained(since) => {
                head.idle_wait_ends = Some(since + self.options.idle);
                head.start_up_ends = (self.held_count == 0 && self.options.source_kind == SourceKind::Pipe)
                    .then(|| since + PIPE_START_UP);
            }
        }
        if let Some((from, unchallenged)) =
            self.pending_jump.take_if(|_| head.wait_until(now, skip_idle_wait).is_none())
        {
            self.hold(from, unchallenged);
        }
        SplitHead { is_idle: head.idle_wait_ends.is_some() && self.held.is_empty(), ..head }
    }

    /// Takes the record whose turn [`Split::head`] gave.
    pub(super) fn pop(&mut self) -> Option<OrderedEntry> {
        self.released += 1;
        self.held.pop().inspect(|ordered| self.held_bytes -= ordered.entry.size())
    }

    /// No record still to come gets a turn before this time.
    fn watermark(&self) -> Time {
        self.latest.minus(self.options.lateness)
    }

    fn is_settled(&self, time: Time) -> bool {
        time <= self.watermark()
            || self.held_bytes > self.max_held_bytes
            || (self.latest == Time::START && self.held.len() >= MAX_HELD_UNTIMED)
    }

    /// Refuses a record that is years ahead of both its neighbours: it would age everything.
    fn check_jump(&mut self, mut entry: Entry) {
        let from = std::mem::replace(&mut self.position, entry.split_offset.position);
        let max_jump = MAX_JUMP.max(self.options.lateness);
        if let Some((from, mut pending_jump)) = self.pending_jump.take_if(|_| entry.action.is_ok()) {
            if let (Some(jumped_to), Some(next)) = (pending_jump.time, entry.time)
                && jumped_to.since(next) > max_jump
            {
                pending_jump.refuse(invalid!(Time:
                    "its time, {jumped_to}, is more than a year ahead of the records before and after it; \
                     for a file that is not in order, give --sort"
                ));
            }
            self.hold(from, pending_jump);
        }
        let is_jump =
            entry.time.zip(self.latest.real()).is_some_and(|(time, latest)| time.since(latest) > max_jump);
        if is_jump && !entry.stamped {
            self.pending_jump = Some((from, entry));
            return;
        }
        if is_jump && matches!(entry.action, Ok(Action::Delete)) {
            // A tombstone has no room for a time of its own. In a replay, its stamp is no guide.
            entry.time = None;
        }
        self.hold(from, entry);
    }

    fn hold(&mut self, from: u64, mut entry: Entry) {
        let time = match entry.time {
            // A refusal stays behind the record that it followed.
            _ if entry.action.is_err() => self.last_sort_time.max(self.watermark()),
            Some(time) => {
                self.latest = self.latest.max(time);
                time.max(self.watermark())
            }
            // An untimed record among timed ones is as new as the newest before it.
            None if self.options.role != Role::Queries => {
                entry.time = self.latest.real();
                self.latest
            }
            None => Time::END,
        };
        self.last_sort_time = time;
        self.held_count += 1;
        let (sort_key, position) =
            (SortKey { time, split: self.id, number: self.held_count }, entry.split_offset.position);
        let ordered = OrderedEntry {
            sort_key,
            entry,
            was_obstructed: time < self.obstructed_until,
            from,
            latest: self.latest,
        };
        if self.was_taken(position) {
            self.released += 1;
            return self.note_taken(&ordered);
        }
        self.held_bytes += ordered.entry.size();
        self.held.push(ordered);
    }
}
