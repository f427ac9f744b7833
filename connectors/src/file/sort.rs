//! A stable sort by time, for files of any size: sorted runs go to disk and are merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use streamlsh_core::base::time::Time;

use crate::Error;
use crate::memory::spool::{Replay, Spool};
use crate::record::entry::{Entry, Role};

/// The records in a chunk of sorted input.
pub(super) const SORTED_CHUNK: usize = 512;

/// Each spilled run holds a file and a buffer, so whenever there are this many of one size they are merged.
const FAN_IN: usize = 16;

/// An external merge sort of one source's entries.
pub(super) struct Sorter {
    role: Role,
    /// The latest time of any entry so far.
    latest: Option<Time>,
    /// The size at which `run` is spilled.
    run_bytes: usize,
    /// The entries that have not been spilled yet.
    run: Vec<Entry>,
    /// The size of `run`.
    bytes: usize,
    spilled: Vec<Replay<Entry>>,
    /// The number of runs that have been spilled, before any merging.
    closed: usize,
}

fn key(role: Role, entry: &Entry) -> (Time, u64) {
    (entry.time.unwrap_or(role.untimed()), entry.place)
}

impl Sorter {
    pub(super) fn new(role: Role, bytes: usize) -> Self {
        Self {
            role,
            latest: None,
            run_bytes: bytes / 2,
            run: Vec::new(),
            bytes: 0,
            spilled: Vec::new(),
            closed: 0,
        }
    }

    pub(super) fn push(&mut self, mut entry: Entry) -> Result<(), Error> {
        // An untimed record takes the latest time before it, as it does in an unsorted file. So an untimed
        // delete stays after the item that it deletes.
        self.latest = self.latest.max(entry.time);
        if self.role != Role::Queries && entry.action.is_ok() {
            entry.time = entry.time.or(self.latest);
        }
        self.bytes += entry.size();
        self.run.push(entry);
        if self.bytes >= self.run_bytes { self.close_run(0) } else { Ok(()) }
    }

    /// Sorts the current run and spills it. It stays in memory if it is smaller than `bytes_in_memory`.
    fn close_run(&mut self, bytes_in_memory: usize) -> Result<(), Error> {
        self.run.sort_by_cached_key(|entry| key(self.role, entry));
        let mut spool = Spool::new(bytes_in_memory);
        self.run.drain(..).try_for_each(|entry| spool.push(&entry))?;
        self.spilled.push(spool.rewind()?);
        self.bytes = 0;
        self.closed += 1;
        // Merges cascade like the carries of a counter in base `FAN_IN`.
        let mut carries = self.closed;
        while carries.is_multiple_of(FAN_IN) {
            let mut merged = Spool::new(0);
            let runs = self.spilled.split_off(self.spilled.len() - FAN_IN);
            merge(self.role, runs).try_for_each(|entry| merged.push(&entry?))?;
            self.spilled.push(merged.rewind()?);
            carries /= FAN_IN;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<impl Iterator<Item = Result<Entry, Error>>, Error> {
        self.close_run(self.run_bytes)?;
        Ok(merge(self.role, self.spilled))
    }
}

/// Merges sorted runs into one sorted sequence.
fn merge(role: Role, mut runs: Vec<Replay<Entry>>) -> impl Iterator<Item = Result<Entry, Error>> {
    let head = move |runs: &[Replay<Entry>], run: usize| Some(Reverse((key(role, runs[run].peek()?), run)));
    let mut heads: BinaryHeap<_> = (0..runs.len()).filter_map(|run| head(&runs, run)).collect();
    std::iter::from_fn(move || {
        let Reverse((_, run)) = heads.pop()?;
        let entry = runs[run].pop().transpose();
        if let Some(next) = head(&runs, run) {
            heads.push(next);
        }
        entry
    })
}

#[cfg(test)]
mod tests {
    use streamlsh_core::record::Action;

    use super::*;

    #[test]
    fn many_runs_merge_as_one_stable_sort() {
        let time = |place: u64| Time::from_nanos((place * 7919 % 101) as i64);
        let mut sorter = Sorter::new(Role::Items, 1000);
        for place in 0..1000 {
            let entry =
                Entry { time: Some(time(place)), ..Entry::new(place, Ok(Action::Delete), String::new()) };
            sorter.push(entry).unwrap();
        }
        assert!(sorter.closed > FAN_IN * FAN_IN && sorter.spilled.len() < 2 * FAN_IN);
        let mut expected: Vec<u64> = (0..1000).collect();
        expected.sort_by_key(|&place| time(place));
        assert_eq!(sorter.finish().unwrap().map(|entry| entry.unwrap().place).collect::<Vec<_>>(), expected);
    }
}
