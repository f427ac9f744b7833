//! Tells a real gap in a split's times from a wrong date.
//!
//! A record that *jumps* far ahead of those before it would expire every item. So it waits until the records
//! after it show whether the split goes on from its time, or falls back. The verdict depends only on those
//! records, and so is the same in every run over a file.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::record::head::Head;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::{Span, Time};

/// A record jumps if it is more than this, and more than `--lateness`, ahead of those before it.
const MIN_JUMP: Span = Span::seconds(3600);

/// A record that is more than this far ahead of both its neighbours is refused.
const MAX_JUMP: Span = Span::seconds(366 * 86_400);

/// The most records in a row that can be early. More than that are the stream itself.
const MAX_RUN: usize = 16;

/// The most records after a run that are read to see whether the split stays behind it.
const MAX_WITNESSES: usize = 2 * MAX_RUN;

/// The most records that wait, counting those that are refused or have no time.
const MAX_WAITING: usize = 4 * MAX_RUN;

/// The most bytes that wait in a file, and in each of a topic's many partitions.
const MAX_FILE_BYTES: usize = 4 << 20;
const MAX_PARTITION_BYTES: usize = 64 << 10;

/// What a record's time has turned out to be.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum TimeVerdict {
    Sound,
    /// It is ahead of the records on both sides, and takes effect at this time instead.
    Early(Time),
    /// It is over a year ahead of both its neighbours.
    Wild,
}

/// How far a split's times have come, as of the records that have been judged.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct TimesSoFar {
    /// The latest sound time, or [`Time::START`].
    pub(super) latest: Time,
    /// The time of the last timed record, if that record was early.
    pub(super) early: Option<Time>,
}

/// The last records that a split has received, as far back as they have times of their own that never fall.
///
/// In a sparse partition every record jumps. This shows them to be sound without looking at those after each.
#[derive(Default)]
pub(super) struct RisingRun {
    length: u64,
    last: Option<Time>,
}

impl RisingRun {
    /// Whether the first of the split's `last` records is sound, for being followed by enough that rise.
    #[inline]
    pub(super) fn confirms(&self, last: u64) -> bool {
        (MAX_RUN as u64) < last && last <= self.length
    }
}

/// The records of one split from a jump onwards, until they are judged.
pub(super) struct JumpQueue {
    /// Each record with the split's position before it.
    waiting: VecDeque<(u64, Head)>,
    bytes: usize,
    source_kind: SourceKind,
    min_jump: Span,
    max_jump: Span,
}

impl JumpQueue {
    pub(super) fn new(source_kind: SourceKind, lateness: Span) -> Self {
        let (min_jump, max_jump) = (MIN_JUMP.max(lateness), MAX_JUMP.max(lateness));
        Self { waiting: VecDeque::new(), bytes: 0, source_kind, min_jump, max_jump }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The time of `record`, if it jumps. The first time of a split has nothing before it, and so always does.
    #[inline]
    pub(super) fn jump_of(&self, record: &Head, latest: Time) -> Option<Time> {
        let time = record.time.filter(|&time| latest == Time::START || time.since(latest) > self.min_jump)?;
        // A pipe's stamp is the host's own time. It can be far from the records before it, but it is not
        // wrong.
        let is_host_time = record.stamped && self.source_kind.stamps_by_host();
        let is_exempt = record.is_early || record.is_passive() || (is_host_time && latest == Time::START);
        (!is_exempt).then_some(time)
    }

    /// Whether `record` is a delete whose stamp is over a year ahead of the records before it. A tombstone
    /// cannot carry a time of its own, so that is usual in a replay.
    pub(super) fn is_replayed_tombstone(&self, record: &Head, latest: Time) -> bool {
        record.stamped && record.is_delete() && self.is_far(record.time, latest.real())
    }

    fn is_far(&self, time: Option<Time>, earlier: Option<Time>) -> bool {
        time.zip(earlier).is_some_and(|(time, earlier)| time.since(earlier) > self.max_jump)
    }

    /// Whether the first waiting record is refused if the next one falls back.
    pub(super) fn may_be_wild(&self, so_far: TimesSoFar) -> bool {
        let before = so_far.latest.real().max(so_far.early);
        self.waiting
            .front()
            .is_some_and(|(_, first)| !first.stamped && !first.is_early && self.is_far(first.time, before))
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Adds to `run` a `record` that has just arrived.
    #[inline]
    pub(super) fn extend(&self, run: &mut RisingRun, record: &Head) {
        let time = record.time.filter(|_| !record.is_refused() && self.has_own_time(record));
        run.length = time.map_or(0, |_| 1 + if run.last <= time { run.length } else { 0 });
        run.last = time;
    }

    pub(super) fn push(&mut self, from: u64, record: Head) {
        self.bytes += record.size();
        self.waiting.push_back((from, record));
    }

    /// Takes the first waiting record with its verdict, or `None` if that needs more records. With `is_last`,
    /// no more are waited for.
    pub(super) fn pop(&mut self, so_far: TimesSoFar, is_last: bool) -> Option<(u64, Head, TimeVerdict)> {
        let verdict = self.judge_first(so_far, is_last)?;
        let (from, record) = self.waiting.pop_front()?;
        self.bytes -= record.size();
        if self.waiting.is_empty() {
            self.waiting.shrink_to_fit();
        }
        Some((from, record, verdict))
    }

    fn judge_first(&self, so_far: TimesSoFar, is_last: bool) -> Option<TimeVerdict> {
        let (_, first) = self.waiting.front()?;
        let jump =
            self.jump_of(first, so_far.latest).filter(|_| !self.is_replayed_tombstone(first, so_far.latest));
        let Some(time) = jump else { return Some(TimeVerdict::Sound) };
        let max_bytes =
            if self.source_kind == SourceKind::Topic { MAX_PARTITION_BYTES } else { MAX_FILE_BYTES };
        // However large a record is, the one after it is read, unless every split would begin by holding two.
        let is_full = self.bytes > max_bytes && (self.waiting.len() > 1 || so_far.latest == Time::START);
        let are_all = is_last || is_full || self.waiting.len() >= MAX_WAITING;
        let following =
            self.waiting.iter().skip(1).map(|(_, record)| record).filter(|record| !record.is_refused());
        let next = following.clone().next();
        if self.may_be_wild(so_far) && next.is_some_and(|next| self.is_far(Some(time), next.time)) {
            return Some(TimeVerdict::Wild);
        }
        let times = following.filter(|record| self.has_own_time(record)).filter_map(|record| record.time);
        self.judge(time, so_far, times, are_all)
    }

    /// Whether the time of `record` says how far its split has come.
    fn has_own_time(&self, record: &Head) -> bool {
        let is_mere_stamp = self.source_kind.stamps_by_host() || record.is_delete();
        !(record.is_early || record.stamped && is_mere_stamp)
    }

    /// Judges a jump to `time` by the `following` times. `None` if more are needed, unless these `are_all`.
    fn judge(
        &self,
        time: Time,
        so_far: TimesSoFar,
        mut following: impl Iterator<Item = Time>,
        are_all: bool,
    ) -> Option<TimeVerdict> {
        let is_ahead = |time: Time, other: Time| time.since(other) > self.min_jump;
        let before = so_far.latest.real();
        // The run is this record and those that stay ahead with it.
        let (mut run_length, mut run_start) = (1, time);
        let fallen = loop {
            let Some(next) = following.next() else { return are_all.then_some(TimeVerdict::Sound) };
            if is_ahead(run_start, next) {
                break next;
            }
            if run_length == MAX_RUN || before.is_some_and(|before| !is_ahead(next, before)) {
                return Some(TimeVerdict::Sound);
            }
            (run_length, run_start) = (run_length + 1, run_start.min(next));
        };
        // A time that is further behind the split than the jump is ahead of it is the likelier to be wrong.
        if before.is_some_and(|before| before.since(fallen) >= run_start.since(before)) {
            return Some(TimeVerdict::Sound);
        }
        // One late record does not make a long run before it early: the split must stay behind for half as
        // long as the run, or as long if no record before the run speaks against it.
        let needed = match before {
            _ if so_far.early.is_some() => 1,
            Some(_) => run_length.div_ceil(2),
            None => run_length,
        };
        let (mut behind, mut witnesses, mut earliest, mut has_risen) = (0, 0, fallen, false);
        for later in [fallen].into_iter().chain(following).take(MAX_WITNESSES) {
            witnesses += 1;
            behind += usize::from(is_ahead(run_start, later));
            has_risen |= later > earliest;
            earliest = earliest.min(later);
            if behind >= needed && (before.is_some() || has_risen) {
                return Some(TimeVerdict::Early(before.unwrap_or(earliest)));
            }
        }
        // A split that begins with a run, and then only ever falls, is newest first.
        let is_early = behind >= needed && earliest == fallen;
        let verdict = if is_early { TimeVerdict::Early(earliest) } else { TimeVerdict::Sound };
        (are_all || witnesses == MAX_WITNESSES).then_some(verdict)
    }
}

#[cfg(test)]
mod tests {
    use streamlsh_connectors::record::entry::Entry;
    use streamlsh_core::record::Action;

    use super::*;

    /// Judges a file of records at these hours. Each is shown as `.` if sound, `E` if early, and `W` if wild.
    fn verdicts(hours: &[i64]) -> String {
        let mut queue = JumpQueue::new(SourceKind::File, Span::ZERO);
        let mut so_far = TimesSoFar { latest: Time::START, early: None };
        let mut times = hours.iter().map(|hour| Time::from_nanos(hour * 3_600_000_000_000)).peekable();
        let mut shown = String::new();
        while let Some(time) = times.next() {
            queue.push(0, Entry::made("".into(), Some(time), Action::Delete).into());
            while let Some((_, record, verdict)) = queue.pop(so_far, times.peek().is_none()) {
                let (letter, time, early) = match verdict {
                    TimeVerdict::Sound => ('.', record.time.unwrap(), None),
                    TimeVerdict::Early(instead) => ('E', instead, record.time),
                    TimeVerdict::Wild => ('W', so_far.latest, so_far.early),
                };
                shown.push(letter);
                so_far = TimesSoFar { latest: so_far.latest.max(time), early };
            }
        }
        shown
    }

    #[test]
    fn a_short_run_ahead_of_both_sides_is_early() {
        assert_eq!(verdicts(&[10, 19, 10, 11]), ".E..");
        assert_eq!(verdicts(&[10, 900, 19, 901, 11, 11]), ".EEE..");
        assert_eq!(verdicts(&[10, 19, 19, 10, 19, 19, 8]), ".EE.EE.");
        assert_eq!(verdicts(&[10, 19, 19, 19, 10, 19, 19, 10, 11]), ".EEE.EE..");
        assert_eq!(verdicts(&[900, 34, 10, 10, 11]), "EE...");
        assert_eq!(verdicts(&[[10].as_slice(), &[19; 16], &[10; 8]].concat()).matches('E').count(), 16);
    }

    #[test]
    fn real_gaps_late_records_and_reversed_files_have_no_early_record() {
        let long_run = [[10].as_slice(), &[19; 17], &[10; 17]].concat();
        for hours in [
            &[10, 19, 19, 900][..],
            &[10, 11, 10],
            &[10, 19, 19, 19, 11, 20, 20],
            &[50, 60, 3],
            &[72, 48, 24, 0],
            &long_run,
        ] {
            let verdicts = verdicts(&[&[hours[0]; 20], hours].concat());
            assert!(!verdicts.contains('E'), "{hours:?}: {verdicts}");
        }
        assert_eq!(verdicts(&[72, 48, 24, 0]), "....");
        assert!(!verdicts(&[[72; 9], [48; 9], [24; 9]].concat()).contains('E'));
        assert_eq!(verdicts(&[10, 10, 3]), "...");
        assert_eq!(verdicts(&[10, 19, 19, 19, 11]), ".....");
    }

    #[test]
    fn only_a_lone_record_a_year_ahead_is_wild() {
        assert_eq!(verdicts(&[10, 9000, 11]), ".W.");
        assert_eq!(verdicts(&[10, 9000, 9000, 11]), ".EE.");
        assert_eq!(verdicts(&[9000, 10, 11]), "E..");
    }
}
