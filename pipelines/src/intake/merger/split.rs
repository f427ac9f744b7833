//! Puts the records of one split, which is a file or a Kafka partition, in order of time.
//!
//! A record passes from the backlog of chunks, through the check for jumps in time, into a heap that holds it
//! until the split's watermark reaches it. The order depends only on the records, never on how they were
//! chunked or when they came, because the split reads no further than it must to know its next record.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::feed::SplitId;
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_connectors::record::offset::SplitOffset;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::invalid;
use streamlsh_core::record::Action;

use super::PIPE_START_UP;
use super::backlog::Backlog;
use super::heads::{SortKey, SplitHead};
use crate::state::{SplitProgress, WatermarkedOffset};

/// A record that is more than this far ahead of both its neighbours is taken to have a wrong date.
const MAX_JUMP: Span = Span::seconds(366 * 86_400);

/// A file that begins with this many queries without times is assumed to have no timed ones, so that it need
/// not be held in memory to its end.
const MAX_HELD_UNTIMED: usize = 1024;

/// An entry with its place in the stream. The sort time of a late entry is after its own time.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OrderedEntry {
    pub(crate) sort_key: SortKey,
    pub(crate) entry: Entry,
    /// Whether the entry dates from before the end of the last outage of its partition, which may have held
    /// it up.
    pub(crate) was_obstructed: bool,
    /// The split's position before this entry.
    from: u64,
    /// The latest time in the split, up to and including this entry.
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

/// How the splits of one source are ordered and waited for.
#[derive(Debug, Clone, Copy)]
pub(super) struct SplitOptions {
    pub(super) role: Role,
    /// How far out of order a record may be without being late.
    pub(super) lateness: Span,
    /// How long a drained split may hold back the others.
    pub(super) idle: Duration,
    pub(super) source_kind: SourceKind,
}

/// What a split's reader last said about the records to come.
#[derive(Debug, Clone, Copy)]
enum SplitState {
    /// More records are on their way.
    Flowing,
    /// The reader has had nothing to deliver since this moment, but may have more later.
    Drained(Instant),
    /// No more records will come.
    Ended,
}

/// The records of one file or partition that have arrived and not yet been taken.
pub(super) struct Split {
    pub(super) id: SplitId,
    pub(super) options: SplitOptions,
    state: SplitState,
    pub(super) backlog: Backlog,
    /// The rest of the chunk that is being read.
    current: std::vec::IntoIter<Entry>,
    /// A record that jumped far ahead in time, and the position before it. The next record shows whether the
    /// gap is real.
    pending_jump: Option<(u64, Entry)>,
    /// The records that have been read and not yet taken, earliest on top.
    held: BinaryHeap<OrderedEntry>,
    held_bytes: usize,
    /// While more than this is held, the earliest record is released regardless of `--lateness`.
    pub(super) max_held_bytes: usize,
    /// The latest time among the records read.
    latest: Time,
    /// The sort time of the last record read.
    last_sort_time: Time,
    /// How many records have been given sort keys in this run.
    numbered: u64,
    /// The position after the last record read.
    position: u64,
    /// The position after the last range that had no records.
    skipped_to: u64,
    /// How many records have arrived.
    received: u64,
    /// How many records had arrived when the split was first drained.
    initial_backlog: Option<u64>,
    /// How many records have been handed out, or skipped because an earlier run took them.
    released: u64,
    /// The offset of the furthest record that has taken effect. It is tracked only if the run keeps state.
    pub(super) last_taken: Option<SplitOffset>,
    /// The wall-clock time until which the partition may have been unreadable.
    pub(super) obstructed_until: Time,
    /// Whether the timeline must compute this split's head again.
    pub(super) is_head_stale: bool,
    /// The ranges of positions that this run or an earlier one has applied, which a resumed run skips. `None`
    /// if the run keeps no state.
    pub(super) progress: Option<SplitProgress>,
    /// The furthest position that an earlier run reached.
    reached: u64,
}

impl Split {
    pub(super) fn new(id: SplitId, options: SplitOptions, progress: Option<SplitProgress>) -> Self {
        let WatermarkedOffset { split_offset, latest, sort_time: last_sort_time } =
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
            numbered: 0,
            position: split_offset.position,
            skipped_to: 0,
            received: 0,
            initial_backlog: None,
            released: 0,
            last_taken: None,
            obstructed_until: Time::START,
            is_head_stale: false,
            reached: progress.as_ref().map_or(0, |progress| progress.resume_point().last_read.position),
            progress,
        }
    }

    /// Notes that the reader starts from `position`.
    pub(super) fn start_at(&mut self, position: u64) {
        self.position = position;
        self.skip(0..position);
    }

    /// Notes that there are no records to take in this range of `positions`.
    pub(super) fn skip(&mut self, positions: Range<u64>) {
        self.skipped_to = positions.end;
        if let Some(progress) = &mut self.progress {
            progress.add(positions.start, WatermarkedOffset::at(positions.end));
        }
    }

    /// How many positions are still to be read, if the partition reaches up to `end`.
    pub(super) fn lag(&self, end: u64) -> u64 {
        end.saturating_sub(if self.is_all_taken() {
            self.position.max(self.skipped_to)
        } else {
            self.position
        })
    }

    /// Whether the record that ends at `position` took effect in an earlier run.
    pub(super) fn was_taken(&self, position: u64) -> bool {
        position <= self.reached && self.progress.as_ref().is_some_and(|progress| progress.has(position))
    }

    /// Notes that one of the split's records has taken effect.
    pub(super) fn note_taken(&mut self, ordered: &OrderedEntry) {
        let &OrderedEntry { sort_key, ref entry, from, latest, .. } = ordered;
        if let Some(progress) = &mut self.progress {
            progress.add(
                from,
                WatermarkedOffset { split_offset: entry.split_offset, latest, sort_time: sort_key.time },
            );
            if self.last_taken.is_none_or(|last| last.position < entry.split_offset.position) {
                self.last_taken = Some(entry.split_offset);
            }
        }
    }

    /// Adds a chunk that arrived at `now`.
    pub(super) fn receive(&mut self, entries: Vec<Entry>, now: Instant) {
        self.received += entries.len() as u64;
        self.backlog.push(entries, now);
        self.state = SplitState::Flowing;
    }

    /// Notes that the reader has delivered all that there is for now.
    pub(super) fn note_drained(&mut self, now: Instant) {
        // A topic's queries count as a replay until the split is first drained, and as live from then on.
        self.backlog.prefetches = self.options.role == Role::Queries;
        self.initial_backlog.get_or_insert(self.received);
        if matches!(self.state, SplitState::Flowing) {
            self.state = SplitState::Drained(now);
        }
    }

    /// Notes that a drained split has more records on their way.
    pub(super) fn note_behind(&mut self) {
        self.state = SplitState::Flowing;
    }

    pub(super) fn end(&mut self) {
        self.state = SplitState::Ended;
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.state, SplitState::Ended)
    }

    /// Whether the reader has nothing more for now, and every record that arrived has been handed out.
    pub(super) fn is_all_taken(&self) -> bool {
        let is_empty = self.backlog.is_empty() && self.current.len() == 0 && self.held.is_empty();
        is_empty && self.pending_jump.is_none() && !matches!(self.state, SplitState::Flowing)
    }

    /// Whether the split has handed out its initial backlog. A busy split gets there even if it is never
    /// empty.
    pub(super) fn has_passed_backlog(&self) -> bool {
        self.is_all_taken() || self.initial_backlog.is_some_and(|backlog| self.released >= backlog)
    }

    /// Whether a jump awaits the next record. The head can then change with no event, when that wait ends.
    pub(super) fn has_pending_jump(&self) -> bool {
        self.pending_jump.is_some()
    }

    /// Reads on until the next record is known, or nothing is left to read. Each chunk that this begins adds
    /// its credit to `earned_credits`.
    #[inline]
    pub(super) fn head(
        &mut self,
        now: Instant,
        skip_idle_wait: bool,
        earned_credits: &mut Vec<SplitId>,
    ) -> SplitHead {
        let mut head = SplitHead::default();
        while !self.held.peek().is_some_and(|next| self.is_releasable(next.sort_key.time)) {
            if let Some(entry) = self.current.next() {
                self.check_jump(entry);
            } else if let Some((chunk, earns_credit)) = self.backlog.pop(now) {
                self.current = chunk.into_iter();
                if earns_credit {
                    earned_credits.push(self.id);
                }
            } else {
                head = self.head_when_empty(now, skip_idle_wait);
                break;
            }
        }
        let next = self.held.peek();
        head.is_urgent = self.options.role.asks() && next.is_some_and(|next| next.entry.stamped);
        SplitHead { next: next.map(|next| next.sort_key), ..head }
    }

    /// Says what to wait for, when all that has arrived has been read and no held record is releasable yet.
    fn head_when_empty(&mut self, now: Instant, skip_idle_wait: bool) -> SplitHead {
        // This frees the last chunk's buffer, which an idle partition would otherwise keep.
        self.current = Vec::new().into_iter();
        let mut head = SplitHead::default();
        match self.state {
            SplitState::Flowing => return SplitHead { has_backlog: true, ..head },
            SplitState::Ended => {}
            SplitState::Drained(since) => {
                head.idle_wait_ends = Some(since + self.options.idle);
                head.start_up_ends = (self.numbered == 0 && self.options.source_kind == SourceKind::Pipe)
                    .then(|| since + PIPE_START_UP);
            }
        }
        // Once the wait is over, no next record has come to contradict a jump, so the jump is accepted.
        if head.wait_until(now, skip_idle_wait).is_none()
            && let Some((from, jumped)) = self.pending_jump.take()
        {
            self.hold(from, jumped);
        }
        SplitHead { is_idle: head.idle_wait_ends.is_some() && self.held.is_empty(), ..head }
    }

    /// Takes the record whose key [`Split::head`] returned.
    pub(super) fn pop(&mut self) -> Option<OrderedEntry> {
        self.released += 1;
        let ordered = self.held.pop()?;
        self.held_bytes -= ordered.entry.size();
        Some(ordered)
    }

    /// No record that is still to come gets a sort time before this.
    fn watermark(&self) -> Time {
        self.latest.minus(self.options.lateness)
    }

    /// Whether the earliest held record, whose sort time is `time`, may go without reading further.
    fn is_releasable(&self, time: Time) -> bool {
        time <= self.watermark()
            || self.held_bytes > self.max_held_bytes
            || (self.latest == Time::START && self.held.len() >= MAX_HELD_UNTIMED)
    }

    /// Passes `entry` on to [`Split::hold`], unless it jumps far ahead and must wait for the next record. A
    /// record that proves to be far ahead of both its neighbours is refused, because it would expire every
    /// item.
    fn check_jump(&mut self, mut entry: Entry) {
        let from = std::mem::replace(&mut self.position, entry.split_offset.position);
        let max_jump = MAX_JUMP.max(self.options.lateness);
        if entry.action.is_ok()
            && let Some((from, mut jumped)) = self.pending_jump.take()
        {
            if let (Some(jumped_to), Some(next)) = (jumped.time, entry.time)
                && jumped_to.since(next) > max_jump
            {
                jumped.refuse(invalid!(Time:
                    "its time, {jumped_to}, is more than a year ahead of the records before and after it; \
                     for a file that is not in order, give --sort"
                ));
            }
            self.hold(from, jumped);
        }
        let is_jump =
            entry.time.zip(self.latest.real()).is_some_and(|(time, latest)| time.since(latest) > max_jump);
        if is_jump && !entry.stamped {
            self.pending_jump = Some((from, entry));
            return;
        }
        if is_jump && matches!(entry.action, Ok(Action::Delete)) {
            // A tombstone cannot carry a time of its own, and in a replay its stamp is far from the records'
            // times. So it takes the time of the records before it.
            entry.time = None;
        }
        self.hold(from, entry);
    }

    /// Gives `entry` its sort key, and adds it to the heap unless an earlier run took it. `from` is the
    /// position before it.
    fn hold(&mut self, from: u64, mut entry: Entry) {
        let time = match entry.time {
            // A refused record stays right after the record that it followed.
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
        self.numbered += 1;
        let sort_key = SortKey { time, split: self.id, number: self.numbered };
        let position = entry.split_offset.position;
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
