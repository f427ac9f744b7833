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
use super::heads::{Head, SortKey};
use crate::state::{SplitProgress, WatermarkedOffset};

/// A record this far ahead of both its neighbours has a wrong date.
const WILD_JUMP: Span = Span::seconds(366 * 86_400);

/// After this many queries and not one time, a file is taken to have none.
const UNTIMED_PROOF: usize = 1024;

/// An entry with its turn, which for a late one is after its own time.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OrderedEntry {
    pub(crate) turn: SortKey,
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
        other.turn.cmp(&self.turn)
    }
}

impl PartialOrd for OrderedEntry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for OrderedEntry {
    fn eq(&self, other: &Self) -> bool {
        self.turn == other.turn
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
    pub(super) rules: SplitOptions,
    supply: SplitState,
    pub(super) backlog: Backlog,
    current: std::vec::IntoIter<Entry>,
    /// A record that jumped far ahead. The next one shows whether the gap is real.
    suspect: Option<(u64, Entry)>,
    held: BinaryHeap<OrderedEntry>,
    held_bytes: usize,
    /// Past this, the earliest record goes regardless of `--lateness`.
    pub(super) max_held_bytes: usize,
    /// The latest time among the records read, and the turn of the last one.
    latest: Time,
    last_turn: Time,
    count: u64,
    /// After the last record read.
    position: u64,
    /// After the last stretch without records.
    passed: u64,
    /// The records received so far, and how many of them there were when it was first drained.
    received: u64,
    first_backlog: Option<u64>,
    /// The records given out so far, or left out for having been taken before.
    released: u64,
    /// The furthest record that has taken effect in this run.
    pub(super) last_taken: Option<SplitOffset>,
    /// Until when its partition may have been unreadable, by the host's clock.
    pub(super) obstructed_until: Time,
    /// Whether the timeline has yet to look at its head again.
    pub(super) is_changed: bool,
    /// `None` if the run keeps no state.
    pub(super) progress: Option<SplitProgress>,
    /// The furthest position that an earlier run reached.
    reached: u64,
}

impl Split {
    pub(super) fn new(id: SplitId, rules: SplitOptions, progress: Option<SplitProgress>) -> Self {
        let WatermarkedOffset { split_offset, latest, turn } =
            progress.as_ref().map_or(WatermarkedOffset::at(0), SplitProgress::first_gap);
        let mut backlog = Backlog::default();
        backlog.reads_ahead = rules.role == Role::Queries && rules.source_kind == SourceKind::Pipe;
        Self {
            id,
            rules,
            supply: SplitState::Flowing,
            backlog,
            current: Vec::new().into_iter(),
            suspect: None,
            held: BinaryHeap::new(),
            held_bytes: 0,
            max_held_bytes: usize::MAX,
            latest,
            last_turn: turn,
            count: 0,
            position: split_offset.position,
            passed: 0,
            received: 0,
            first_backlog: None,
            released: 0,
            last_taken: None,
            obstructed_until: Time::START,
            is_changed: false,
            reached: progress.as_ref().map_or(0, |progress| progress.resume_point().proof.position),
            progress,
        }
    }

    /// Hears that its reader starts from `position`.
    pub(super) fn start_at(&mut self, position: u64) {
        self.position = position;
        self.pass(0..position);
    }

    /// Hears that there is nothing to take between these `positions`.
    pub(super) fn pass(&mut self, positions: Range<u64>) {
        self.passed = positions.end;
        self.progress
            .iter_mut()
            .for_each(|progress| progress.add(positions.start, WatermarkedOffset::at(positions.end)));
    }

    /// The positions that it has yet to take, if its source has records up to `end`.
    pub(super) fn lag(&self, end: u64) -> u64 {
        end.saturating_sub(if self.is_caught_up() { self.position.max(self.passed) } else { self.position })
    }

    /// Whether the record that ends at `position` took effect in an earlier run.
    pub(super) fn was_taken(&self, position: u64) -> bool {
        position <= self.reached && self.progress.as_ref().is_some_and(|progress| progress.has(position))
    }

    /// Notes that one of its records has taken effect.
    pub(super) fn note_taken(&mut self, &OrderedEntry { turn, ref entry, from, latest, .. }: &OrderedEntry) {
        if let Some(progress) = &mut self.progress {
            progress
                .add(from, WatermarkedOffset { split_offset: entry.split_offset, latest, turn: turn.time });
            if self.last_taken.is_none_or(|last| last.position < entry.split_offset.position) {
                self.last_taken = Some(entry.split_offset);
            }
        }
    }

    pub(super) fn receive(&mut self, entries: Vec<Entry>, now: Instant) {
        self.received += entries.len() as u64;
        self.backlog.push(entries, now);
        self.supply = SplitState::Flowing;
    }

    pub(super) fn drain(&mut self, now: Instant) {
        // A topic's queries are a replay until it has caught up once.
        self.backlog.reads_ahead = self.rules.role == Role::Queries;
        self.first_backlog.get_or_insert(self.received);
        if matches!(self.supply, SplitState::Flowing) {
            self.supply = SplitState::Drained(now);
        }
    }

    /// Hears that records are on their way.
    pub(super) fn expect(&mut self) {
        self.supply = SplitState::Flowing;
    }

    pub(super) fn end(&mut self) {
        self.supply = SplitState::Ended;
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.supply, SplitState::Ended)
    }

    /// Whether all that its source has had so far has been taken.
    pub(super) fn is_caught_up(&self) -> bool {
        let is_empty = self.backlog.is_empty() && self.current.len() == 0 && self.held.is_empty();
        is_empty && self.suspect.is_none() && !matches!(self.supply, SplitState::Flowing)
    }

    /// Whether it has given out as many records as it had when it was first drained. A busy lane is never empty for long.
    pub(super) fn has_caught_up(&self) -> bool {
        self.is_caught_up() || self.first_backlog.is_some_and(|backlog| self.released >= backlog)
    }

    /// Whether its head can change with time alone, when the wait for a suspect's successor ends.
    pub(super) fn has_suspect(&self) -> bool {
        self.suspect.is_some()
    }

    /// With `hurry`, a drained lane is not waited for. Each chunk begun adds a credit to `owed`.
    #[inline]
    pub(super) fn head(&mut self, now: Instant, hurry: bool, owed: &mut Vec<SplitId>) -> Head {
        let mut head = Head::default();
        while !self.held.peek().is_some_and(|next| self.is_settled(next.turn.time)) {
            if let Some(entry) = self.current.next() {
                self.screen(entry);
            } else if let Some((chunk, earns_credit)) = self.backlog.pop(now) {
                self.current = chunk.into_iter();
                owed.extend(earns_credit.then_some(self.id));
            } else {
                head = self.head_when_empty(now, hurry);
                break;
            }
        }
        let next = self.held.peek();
        head.is_urgent = self.rules.role.asks() && next.is_some_and(|next| next.entry.stamped);
        Head { next: next.map(|next| next.turn), ..head }
    }

    /// What must be waited for, when all that has arrived has been read and none of it is settled.
    fn head_when_empty(&mut self, now: Instant, hurry: bool) -> Head {
        // Or an idle partition would keep its last chunk's memory.
        self.current = Vec::new().into_iter();
        let mut head = Head::default();
        match self.supply {
            SplitState::Flowing => return Head { is_coming: true, ..head },
            SplitState::Ended => {}
            SplitState::Drained(since) => {
                head.awaited = Some(since + self.rules.idle);
                head.starting = (self.count == 0 && self.rules.source_kind == SourceKind::Pipe)
                    .then(|| since + PIPE_START_UP);
            }
        }
        if let Some((from, unchallenged)) = self.suspect.take_if(|_| head.wait(now, hurry).is_none()) {
            self.hold(from, unchallenged);
        }
        Head { is_idle: head.awaited.is_some() && self.held.is_empty(), ..head }
    }

    /// Takes the record whose turn [`Split::head`] gave.
    pub(super) fn pop(&mut self) -> Option<OrderedEntry> {
        self.released += 1;
        self.held.pop().inspect(|queued| self.held_bytes -= queued.entry.size())
    }

    /// No record still to come gets a turn before this time.
    fn watermark(&self) -> Time {
        self.latest.minus(self.rules.lateness)
    }

    fn is_settled(&self, time: Time) -> bool {
        time <= self.watermark()
            || self.held_bytes > self.max_held_bytes
            || (self.latest == Time::START && self.held.len() >= UNTIMED_PROOF)
    }

    /// Refuses a record that is years ahead of both its neighbours: it would age everything.
    fn screen(&mut self, mut entry: Entry) {
        let from = std::mem::replace(&mut self.position, entry.split_offset.position);
        let jump = WILD_JUMP.max(self.rules.lateness);
        if let Some((from, mut suspect)) = self.suspect.take_if(|_| entry.action.is_ok()) {
            if let (Some(wild), Some(next)) = (suspect.time, entry.time)
                && wild.since(next) > jump
            {
                suspect.refuse(invalid!(Time:
                    "its time, {wild}, is more than a year ahead of the records before and after it; \
                     for a file that is not in order, give --sort"
                ));
            }
            self.hold(from, suspect);
        }
        let is_jump =
            entry.time.zip(self.latest.real()).is_some_and(|(time, latest)| time.since(latest) > jump);
        if is_jump && !entry.stamped {
            self.suspect = Some((from, entry));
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
            _ if entry.action.is_err() => self.last_turn.max(self.watermark()),
            Some(time) => {
                self.latest = self.latest.max(time);
                time.max(self.watermark())
            }
            // An untimed record among timed ones is as new as the newest before it.
            None if self.rules.role != Role::Queries => {
                entry.time = self.latest.real();
                self.latest
            }
            None => Time::END,
        };
        self.last_turn = time;
        self.count += 1;
        let (turn, position) =
            (SortKey { time, split: self.id, number: self.count }, entry.split_offset.position);
        let queued = OrderedEntry {
            turn,
            entry,
            was_obstructed: time < self.obstructed_until,
            from,
            latest: self.latest,
        };
        if self.was_taken(position) {
            self.released += 1;
            return self.note_taken(&queued);
        }
        self.held_bytes += queued.entry.size();
        self.held.push(queued);
    }
}
