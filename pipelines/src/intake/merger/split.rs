//! Puts the records of one split, which is a file or a Kafka partition, in order of time.
//!
//! A record passes from the backlog of chunks, through the check for [jumps](super::jumps) in time, into a
//! heap that holds it until the split's watermark reaches it. The order depends only on the records, never on
//! how they were chunked or when they came, because the split reads no further than it must to know its next
//! record.
//!
//! Most records are *in order*: their bodies are held, no lateness is allowed, and their times need no judging.
//! Such a record is known to be next while it is still in its chunk, and can be taken straight from there.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::feed::{MergedHead, SplitId};
use streamlsh_connectors::record::entry::Role;
use streamlsh_connectors::record::head::{Body, Head, HeldBody};
use streamlsh_connectors::record::offset::SplitOffset;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::invalid;
use streamlsh_core::kernels::prefetch_element;

use super::PIPE_START_UP;
use super::backlog::Backlog;
use super::heads::{SortKey, SplitHead};
use super::jumps::{JumpQueue, RisingRun, TimeVerdict, TimesSoFar};
use crate::state::{SplitProgress, WatermarkedOffset};

/// How long a jump in a drained split waits for the records after it, unless `--idle` is shorter.
const JUMP_WAIT: Duration = Duration::from_millis(100);

/// A file that begins with this many queries without times is assumed to have no timed ones, so that it need
/// not be held in memory to its end.
const MAX_HELD_UNTIMED: usize = 1024;

/// A record with its place in the stream. The sort time of a late record is after its own time.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OrderedEntry {
    pub(crate) sort_key: SortKey,
    pub(crate) record: Head,
    /// Whether the record dates from before the end of the last outage of its partition, which may have held
    /// it up.
    pub(crate) was_obstructed: bool,
    /// Whether an earlier run took the start of this record, before the rest had been written.
    pub(crate) was_unfinished: bool,
    /// The split's position before this record.
    from: u64,
    /// The split's times, up to and including this record.
    times: TimesSoFar,
}

/// A record that was in order, with its place in the stream. The fields mean what those of [`OrderedEntry`] and
/// [`Head`] do.
pub(crate) struct InOrderRecord {
    pub(crate) sort_key: SortKey,
    pub(crate) place: u64,
    pub(crate) time: Time,
    pub(crate) size: u32,
    pub(crate) stamped: bool,
    pub(crate) was_obstructed: bool,
    pub(crate) body: HeldBody,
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
        self.role == Role::Queries && self.source_kind.stamps_by_host()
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
    current: std::vec::IntoIter<Head>,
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
    /// How many of those have left their chunks.
    read: u64,
    /// The last of those that have arrived, as far back as their times rise.
    rising: RisingRun,
    /// How many records had arrived when the split was first drained.
    initial_backlog: Option<u64>,
    /// How many records have been handed out, or skipped because an earlier run took them.
    released: u64,
    /// The offset of the furthest record that has taken effect. It is tracked only if the run keeps state.
    pub(super) last_taken: Option<SplitOffset>,
    /// The wall-clock time until which the partition may have been unreadable.
    pub(super) obstructed_until: Time,
    /// Set while a file waits for the stream to reach its earliest time. Until then its records are not looked at.
    pub(super) dormant_until: Option<Time>,
    /// Whether its records come among the [merged](super::merged) ones. It then has no head of its own.
    pub(super) is_merged: bool,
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
            read: 0,
            rising: RisingRun::default(),
            initial_backlog: None,
            released: 0,
            last_taken: None,
            obstructed_until: Time::START,
            dormant_until: None,
            is_merged: false,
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
            && matches!(self.options.source_kind, SourceKind::File | SourceKind::Tail)
    }

    /// Notes that one of the split's records has taken effect.
    pub(super) fn note_taken(&mut self, ordered: &OrderedEntry) {
        let &OrderedEntry {
            sort_key, record: Head { split_offset, .. }, was_unfinished, from, times, ..
        } = ordered;
        if let Some(progress) = self.progress.as_mut().filter(|_| was_unfinished) {
            progress.finish_last(split_offset);
        }
        self.note_range(from, split_offset, sort_key.time, times);
    }

    /// Notes that the record after position `from` has taken effect.
    #[inline]
    fn note_range(&mut self, from: u64, split_offset: SplitOffset, sort_time: Time, times: TimesSoFar) {
        if let Some(progress) = &mut self.progress {
            let TimesSoFar { latest, early } = times;
            progress.add(from, WatermarkedOffset { split_offset, latest, sort_time, early });
            if self.last_taken.is_none_or(|last| last.position < split_offset.position) {
                self.last_taken = Some(split_offset);
            }
        }
    }

    /// Adds a chunk that arrived at `now`.
    pub(super) fn receive(&mut self, records: Vec<Head>, now: Instant) {
        self.received += records.len() as u64;
        records.iter().for_each(|record| self.jumps.extend(&mut self.rising, record));
        self.backlog.push(records, now);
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

    /// Whether a jump awaits records that may never come. The head can then change with no event, when that
    /// wait ends.
    pub(super) fn has_pending_jump(&self) -> bool {
        !self.jumps.is_empty()
            && matches!(self.state, SplitState::Drained(_))
            && !self.held.peek().is_some_and(|next| self.is_releasable(next))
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
        if self.is_merged {
            return head;
        }
        if let Some(time) = self.dormant_until {
            return SplitHead { next: Some((time, self.id)), ..head };
        }
        while !self.held.peek().is_some_and(|next| self.is_releasable(next)) {
            if !self.jumps.is_empty() && self.admit_judged(false) {
                continue;
            }
            if let Some((time, is_urgent)) = self.next_in_order() {
                return SplitHead { next: Some((time, self.id)), is_urgent, ..head };
            }
            if let Some(record) = self.current.next() {
                self.admit(record);
            } else if let Some((chunk, earns_credit)) = self.backlog.pop(now) {
                chunk.iter().take(3).for_each(prefetch_element);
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
        head.is_urgent = self.options.role.asks() && next.is_some_and(|next| next.record.stamped);
        SplitHead { next: next.map(|next| (next.sort_key.time, self.id)), ..head }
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
        if self.held.is_empty() {
            let record = self.current.next()?;
            let from = self.pass(&record);
            self.hold(from, record);
        }
        self.release()
    }

    fn release(&mut self) -> Option<OrderedEntry> {
        let ordered = self.held.pop()?;
        self.released += 1;
        self.held_bytes -= ordered.record.size();
        Some(ordered)
    }

    /// Notes that one of its merged records has its turn, and returns that record's head.
    #[inline]
    pub(super) fn receive_merged(&mut self, record: MergedHead) -> Head {
        self.received += 1;
        if record.is_last {
            self.end();
        }
        record.head
    }

    /// Takes a merged `record`. `None` if an earlier run took it.
    pub(super) fn take_merged(&mut self, record: MergedHead) -> Option<OrderedEntry> {
        let record = self.receive_merged(record);
        let from = self.pass(&record);
        self.hold(from, record);
        let ordered = self.release();
        // Thousands of files would each keep room for a few records.
        self.held = BinaryHeap::new();
        ordered
    }

    /// If the split's next record is in order, its sort time, and whether it [is urgent](SplitHead::is_urgent).
    #[inline]
    pub(super) fn next_in_order(&self) -> Option<(Time, bool)> {
        let record = self.current.as_slice().first()?;
        let (Body::Held(_), Some(time), false) = (&record.body, record.time, record.is_early) else {
            return None;
        };
        let is_next = self.held.is_empty() && self.jumps.is_empty() && self.options.lateness == Span::ZERO;
        let is_sound = self.rising.confirms(self.received - self.read)
            || self.jumps.jump_of(record, self.times.latest).is_none();
        (is_next && is_sound)
            .then(|| (time.max(self.times.latest), self.options.role.asks() && record.stamped))
    }

    /// Takes the record that [`Split::head`] has returned, if it is in order, and notes that it has taken effect.
    #[inline]
    pub(super) fn take_in_order(&mut self) -> Option<InOrderRecord> {
        if !self.held.is_empty() {
            return None;
        }
        let record = self.current.next()?;
        // With many splits, the processor cannot tell that each chunk is read in order.
        self.current.as_slice().iter().skip(1).take(2).for_each(prefetch_element);
        Some(self.take_effect(record))
    }

    /// Notes that the split's next `record`, which is in order, has taken effect.
    #[inline]
    pub(super) fn take_effect(&mut self, record: Head) -> InOrderRecord {
        let (from, size) = (self.pass(&record), record.size() as u32);
        let Head { place, split_offset, time: Some(time), stamped, body: Body::Held(body), .. } = record
        else {
            unreachable!("a head that is not in the heap is in order")
        };
        let latest = self.times.latest.max(time);
        (self.times, self.last_sort_time) = (TimesSoFar { latest, early: None }, latest);
        self.numbered += 1;
        self.released += 1;
        self.note_range(from, split_offset, latest, self.times);
        let sort_key = SortKey { time: latest, split: self.id, number: self.numbered };
        let was_obstructed = latest < self.obstructed_until;
        InOrderRecord { sort_key, place, time, size, stamped, was_obstructed, body }
    }

    /// Moves past a `record` that has left its chunk, and returns the position before it.
    #[inline]
    fn pass(&mut self, record: &Head) -> u64 {
        self.read += 1;
        std::mem::replace(&mut self.position, record.split_offset.position)
    }

    /// No record that is still to come gets a sort time before this.
    fn watermark(&self) -> Time {
        self.times.latest.minus(self.options.lateness)
    }

    /// Whether `next`, the earliest held record, may go without reading further.
    fn is_releasable(&self, next: &OrderedEntry) -> bool {
        next.sort_key.time <= self.watermark()
            || next.record.is_passive()
            || self.held_bytes > self.max_held_bytes
            || (self.times.latest == Time::START && self.held.len() >= MAX_HELD_UNTIMED)
    }

    /// Passes `record` on to [`Split::hold`], unless it jumps ahead in time or must wait behind one that does.
    #[inline]
    fn admit(&mut self, record: Head) {
        let from = self.pass(&record);
        if self.jumps.is_empty() && self.jumps.jump_of(&record, self.times.latest).is_none() {
            self.hold(from, record);
        } else {
            self.jumps.push(from, record);
        }
    }

    /// Passes on the first record that waits at a jump, if it can be judged. With `is_last`, it always can.
    fn admit_judged(&mut self, is_last: bool) -> bool {
        let unjudged = self.received - self.read + self.jumps.len() as u64;
        let is_last = is_last || self.rising.confirms(unjudged);
        let Some((from, mut record, verdict)) = self.jumps.pop(self.times, is_last) else { return false };
        match (verdict, record.time) {
            (TimeVerdict::Early(instead), _) => {
                record.is_early = true;
                self.times.latest = instead;
            }
            (TimeVerdict::Wild, Some(time)) => record.refuse(invalid!(Time:
                "its time, {time}, is more than a year ahead of the records before and after it; \
                 for a file that is not in order, give --sort"
            )),
            // Without a time, it takes that of the records before it.
            _ if self.jumps.is_replayed_tombstone(&record, self.times.latest) => record.time = None,
            _ => {}
        }
        self.hold(from, record);
        true
    }

    /// Gives `record` its sort key, and adds it to the heap unless an earlier run took it. `from` is the
    /// position before it.
    fn hold(&mut self, from: u64, mut record: Head) {
        let time = match record.time {
            // A refused record stays right after the record that it followed.
            _ if record.is_refused() => self.last_sort_time.max(self.watermark()),
            Some(time) if record.is_early => {
                self.times.early = Some(time);
                self.times.latest
            }
            // A passive query is ordered by its stamp, which says nothing of the times of the queries after
            // it.
            Some(time) if record.is_passive() => time,
            Some(time) => {
                self.times = TimesSoFar { latest: self.times.latest.max(time), early: None };
                time.max(self.watermark())
            }
            // An untimed record among timed ones is as new as the newest before it.
            None if self.options.role != Role::Queries => {
                record.time = self.times.latest.real();
                self.times.latest
            }
            None => Time::END,
        };
        self.last_sort_time = time;
        self.numbered += 1;
        let sort_key = SortKey { time, split: self.id, number: self.numbered };
        let ordered = OrderedEntry {
            sort_key,
            was_unfinished: self.was_unfinished(record.split_offset),
            record,
            was_obstructed: time < self.obstructed_until,
            from,
            times: self.times,
        };
        if self.was_taken(ordered.record.split_offset) {
            self.released += 1;
            return self.note_taken(&ordered);
        }
        self.held_bytes += ordered.record.size();
        self.held.push(ordered);
    }
}
