//! Puts the records of one split, which is a file or a Kafka partition, in order of time.
//!
//! A record passes from the backlog of chunks, through the check for [jumps](super::jumps) in time, into a
//! heap that holds it until the split's watermark reaches it. The order depends only on the records, never on
//! how they were chunked or when they came, because the split reads no further than it must to know its next
//! record.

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

use super::PIPE_START_UP;
use super::backlog::Backlog;
use super::heads::{SortKey, SplitHead};
use super::jumps::{JumpQueue, TimeVerdict, TimesSoFar};
use crate::state::{SplitProgress, WatermarkedOffset};

/// How long a jump in a drained split waits for the records after it, unless `--idle` is shorter.
const JUMP_WAIT: Duration = Duration::from_millis(100);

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
    /// Whether an earlier run took the start of this entry, before the rest had been written.
    pub(crate) was_unfinished: bool,
    /// The split's position before this entry.
    from: u64,
    /// The split's times, up to and including this entry.
    times: TimesSoFar,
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

impl SplitOptions {
    pub(super) fn is_query_pipe(self) -> bool {
        self.role == Role::Queries && self.source_kind == SourceKind::Pipe
    }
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
    jumps: JumpQueue,
    /// The records that have been read and not yet taken, earliest on top.
    held: BinaryHeap<OrderedEntry>,
    held_bytes: usize,
    /// While more than this is held, the earliest record is released regardless of `--lateness`.
    pub(super) max_held_bytes: usize,
    pub(super) times: TimesSoFar,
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
    /// The offset of the furthest record that an earlier run took.
    reached: SplitOffset,
}

impl Split {
    pub(super) fn new(id: SplitId, options: SplitOptions, progress: Option<SplitProgress>) -> Self {
        let WatermarkedOffset { split_offset, latest, sort_time: last_sort_time, early } =
            progress.as_ref().map_or(WatermarkedOffset::at(0), SplitProgress::first_gap);
        let mut backlog = Backlog::default();
        backlog.prefetches = options.is_query_pipe();
        Self {
            id,
            options,
            state: SplitState::Flowing,
            backlog,
            current: Vec::new().into_iter(),
            jumps: JumpQueue::new(options.source_kind, options.lateness),
            held: BinaryHeap::new(),
            held_bytes: 0,
            max_held_bytes: usize::MAX,
            times: TimesSoFar { latest, early },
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
            reached: progress.as_ref().map(|progress| progress.resume_point().last_read).unwrap_or_default(),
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

    /// Whether the record at this `offset` took effect in an earlier run.
    pub(super) fn was_taken(&self, offset: SplitOffset) -> bool {
        offset.position <= self.reached.position
            && !self.was_unfinished(offset)
            && self.progress.as_ref().is_some_and(|progress| progress.has(offset.position))
    }

    /// Whether an earlier run took only the start of the record at this `offset`, because the rest had not
    /// been written. A file's reader lets no other change pass.
    pub(super) fn was_unfinished(&self, offset: SplitOffset) -> bool {
        let SplitOffset { position, digest, version } = self.reached;
        offset.position == position
            && offset.version == version
            && offset.digest != digest
            && self.options.source_kind == SourceKind::File
    }

    /// Notes that one of the split's records has taken effect.
    pub(super) fn note_taken(&mut self, ordered: &OrderedEntry) {
        let &OrderedEntry {
            sort_key,
            ref entry,
            was_unfinished,
            from,
            times: TimesSoFar { latest, early },
            ..
        } = ordered;
        if let Some(progress) = &mut self.progress {
            if was_unfinished {
                progress.finish_last(entry.split_offset);
            }
            progress.add(
                from,
                WatermarkedOffset {
                    split_offset: entry.split_offset,
                    latest,
                    sort_time: sort_key.time,
                    early,
                },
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
        is_empty && self.jumps.is_empty() && !matches!(self.state, SplitState::Flowing)
    }

    /// Whether the split has handed out its initial backlog. A busy split gets there even if it is never
    /// empty.
    pub(super) fn has_passed_backlog(&self) -> bool {
        self.is_all_taken() || self.initial_backlog.is_some_and(|backlog| self.released >= backlog)
    }

    /// Whether a jump awaits the records after it. The head can then change with no event, when that wait
    /// ends.
    pub(super) fn has_pending_jump(&self) -> bool {
        !self.jumps.is_empty()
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
        while !self.held.peek().is_some_and(|next| self.is_releasable(next)) {
            if !self.jumps.is_empty() && self.admit_judged(false) {
                continue;
            }
            if let Some(entry) = self.current.next() {
                self.admit(entry);
            } else if let Some((chunk, earns_credit)) = self.backlog.pop(now) {
                self.current = chunk.into_iter();
                if earns_credit {
                    earned_credits.push(self.id);
                }
            } else {
                let when_empty = self.head_when_empty();
                // Once the wait is over, a jump is judged by the records that have come.
                let is_last = !when_empty.has_backlog && when_empty.wait_until(now, skip_idle_wait).is_none();
                if !(is_last && self.admit_judged(true)) {
                    head = when_empty;
                    break;
                }
            }
        }
        let next = self.held.peek();
        head.is_urgent = self.options.role.asks() && next.is_some_and(|next| next.entry.stamped);
        SplitHead { next: next.map(|next| next.sort_key), ..head }
    }

    /// Says what to wait for, when all that has arrived has been read and no held record is releasable yet.
    fn head_when_empty(&mut self) -> SplitHead {
        // This frees the last chunk's buffer, which an idle partition would otherwise keep.
        self.current = Vec::new().into_iter();
        let mut head = SplitHead::default();
        match self.state {
            SplitState::Flowing => return SplitHead { has_backlog: true, ..head },
            SplitState::Ended => {}
            SplitState::Drained(since) => {
                // Every split begins with a jump, and a long `--idle` must not hold up its own first records.
                let is_brief = !self.jumps.is_empty() && !self.jumps.may_be_wild(self.times);
                head.idle_wait_ends =
                    Some(since + if is_brief { self.options.idle.min(JUMP_WAIT) } else { self.options.idle });
                head.start_up_ends = (self.received == 0 && self.options.source_kind == SourceKind::Pipe)
                    .then(|| since + PIPE_START_UP);
            }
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
        self.times.latest.minus(self.options.lateness)
    }

    /// Whether `next`, the earliest held record, may go without reading further.
    fn is_releasable(&self, next: &OrderedEntry) -> bool {
        next.sort_key.time <= self.watermark()
            || next.entry.is_passive()
            || self.held_bytes > self.max_held_bytes
            || (self.times.latest == Time::START && self.held.len() >= MAX_HELD_UNTIMED)
    }

    /// Passes `entry` on to [`Split::hold`], unless it jumps ahead in time or must wait behind one that does.
    #[inline]
    fn admit(&mut self, entry: Entry) {
        let from = std::mem::replace(&mut self.position, entry.split_offset.position);
        if self.jumps.is_empty() && self.jumps.jump_of(&entry, self.times.latest).is_none() {
            self.hold(from, entry);
        } else {
            self.jumps.push(from, entry);
        }
    }

    /// Passes on the first record that waits at a jump, if it can be judged. With `is_last`, it always can.
    fn admit_judged(&mut self, is_last: bool) -> bool {
        let Some((from, mut entry, verdict)) = self.jumps.pop(self.times, is_last) else { return false };
        match (verdict, entry.time) {
            (TimeVerdict::Early(instead), _) => {
                entry.is_early = true;
                self.times.latest = instead;
            }
            (TimeVerdict::Wild, Some(time)) => entry.refuse(invalid!(Time:
                "its time, {time}, is more than a year ahead of the records before and after it; \
                 for a file that is not in order, give --sort"
            )),
            // Without a time, it takes that of the records before it.
            _ if self.jumps.is_replayed_tombstone(&entry, self.times.latest) => entry.time = None,
            _ => {}
        }
        self.hold(from, entry);
        true
    }

    /// Gives `entry` its sort key, and adds it to the heap unless an earlier run took it. `from` is the
    /// position before it.
    fn hold(&mut self, from: u64, mut entry: Entry) {
        let time = match entry.time {
            // A refused record stays right after the record that it followed.
            _ if entry.action.is_err() => self.last_sort_time.max(self.watermark()),
            Some(time) if entry.is_early => {
                self.times.early = Some(time);
                self.times.latest
            }
            // A passive query is ordered by its stamp, which says nothing of the times of the queries after
            // it.
            Some(time) if entry.is_passive() => time,
            Some(time) => {
                self.times = TimesSoFar { latest: self.times.latest.max(time), early: None };
                time.max(self.watermark())
            }
            // An untimed record among timed ones is as new as the newest before it.
            None if self.options.role != Role::Queries => {
                entry.time = self.times.latest.real();
                self.times.latest
            }
            None => Time::END,
        };
        self.last_sort_time = time;
        self.numbered += 1;
        let sort_key = SortKey { time, split: self.id, number: self.numbered };
        let ordered = OrderedEntry {
            sort_key,
            was_unfinished: self.was_unfinished(entry.split_offset),
            entry,
            was_obstructed: time < self.obstructed_until,
            from,
            times: self.times,
        };
        if self.was_taken(ordered.entry.split_offset) {
            self.released += 1;
            return self.note_taken(&ordered);
        }
        self.held_bytes += ordered.entry.size();
        self.held.push(ordered);
    }
}
