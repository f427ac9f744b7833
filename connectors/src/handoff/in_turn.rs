//! The feeds of the files that there is no memory to read at once. One thread reads them, one at a time.
//!
//! Records without times come before all others, so the source merger takes those of one file without looking at the
//! next. They are sent straight on. But it can place a record with a time only once it knows every file's first. So
//! from a file's first such record on, its entries are *spooled* to a temporary file, and are sent as credit comes.
//!
//! Files of items whose times never fall need no judging, so this thread merges them itself, and each takes only a small
//! buffer. Any other that begins with its earliest time stays dormant until the stream has come to that.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crossbeam_channel::{Receiver, Sender};
use streamlsh_core::base::time::Time;

use super::bodies::BodyHolder;
use super::cpu_time::ThreadMeter;
use super::entry_spool::{EntrySpool, MergedPlace, SpoolMerge};
use super::feed::{EventTaker, MergedHead, ReaderEvent, SplitId};
use crate::memory::spool::failed;
use crate::record::entry::{Entry, Role};
use crate::record::head::Head;
use crate::{Error, ignore_poison};

/// The most that is sent ahead of the source merger: of records without times, and of files that are still dormant.
const AHEAD_BYTES: usize = 1 << 20;

/// The size of a spooled file's chunks, if few files overlap in time.
const LARGEST_CHUNK_BYTES: usize = 256 << 10;

/// A split holds the chunk that it is on, the next, and the records that it looks ahead at.
const CHUNKS_HELD: usize = 3;

/// The least that is read at once of a file that is being merged. Smaller reads would cost more than decoding.
const LEAST_BUFFER_BYTES: usize = 1 << 10;

/// The chunks of merged records that may be under way.
const MERGED_CREDITS: usize = 4;

/// What is known of one file.
pub(crate) struct FileInTurn {
    split: SplitId,
    holder: Option<BodyHolder>,
    /// Whether its records are sent straight on, which they are only while they come first in the stream.
    is_direct: bool,
    /// The chunks that were sent straight on, and whose credits have not come back.
    direct_chunks: u32,
    /// Its entries in the spool that have not been sent.
    unsent: Range<u64>,
    /// The earliest and latest times of its spooled entries.
    times: Option<(Time, Time)>,
    /// Whether it may be dormant, for beginning with the earliest of those.
    begins_earliest: bool,
    /// Whether it has items whose times have never fallen, and whether it has joined the merge for that.
    is_sorted: bool,
    is_merged: bool,
    /// The size of the chunk that it has been sent while dormant, if any.
    sent_ahead: Option<usize>,
    is_dormant: bool,
}

impl FileInTurn {
    /// `is_first_in_time` says whether the file's untimed records would come before all that have times.
    pub(crate) fn new(
        split: SplitId,
        role: Role,
        holder: Option<BodyHolder>,
        is_first_in_time: bool,
    ) -> Self {
        let (unsent, begins_earliest) = (0..0, true);
        Self {
            split,
            holder,
            is_direct: is_first_in_time,
            direct_chunks: 0,
            unsent,
            times: None,
            begins_earliest,
            is_sorted: role == Role::Items,
            is_merged: false,
            sent_ahead: None,
            is_dormant: false,
        }
    }

    fn records(&mut self, entries: Vec<Entry>) -> ReaderEvent {
        let heads = match &mut self.holder {
            Some(holder) => holder.hold(0, entries),
            None => entries.into_iter().map(Head::from).collect(),
        };
        ReaderEvent::Records(self.split, heads)
    }
}

/// The feeds of all such files.
pub(crate) struct FeedsInTurn {
    files: Vec<FileInTurn>,
    /// The position of the file that is being read.
    current: usize,
    events: Sender<ReaderEvent>,
    /// Each names its file's position.
    credits: Receiver<usize>,
    spool: EntrySpool,
    merge: SpoolMerge,
    /// What all files' chunks may take together, and the size of each.
    buffer_bytes: usize,
    chunk_bytes: usize,
    /// The sizes of the direct chunks that are under way, oldest first.
    direct_sizes: VecDeque<usize>,
    /// The dormant files that have been sent nothing, the last to wake first. It is empty until all are read.
    to_wake: Vec<usize>,
    ahead_bytes: usize,
    meter: ThreadMeter,
}

impl FeedsInTurn {
    pub(crate) fn new(
        files: Vec<FileInTurn>,
        (events, credits): (Sender<ReaderEvent>, Receiver<usize>),
        buffer_bytes: usize,
        meter: ThreadMeter,
    ) -> Self {
        Self {
            chunk_bytes: (buffer_bytes / CHUNKS_HELD / files.len().max(1)).min(LARGEST_CHUNK_BYTES),
            files,
            current: 0,
            events,
            credits,
            spool: EntrySpool::new(),
            merge: SpoolMerge::default(),
            buffer_bytes,
            direct_sizes: VecDeque::new(),
            to_wake: Vec::new(),
            ahead_bytes: 0,
            meter,
        }
    }

    fn send(&mut self, event: ReaderEvent) -> Result<(), Error> {
        self.meter.report();
        self.events.send(event).map_err(|_| Error::Closed)
    }

    /// Takes the next `entries` of the current file.
    fn add(&mut self, entries: Vec<Entry>) -> Result<(), Error> {
        // This is also where the thread notices that the run has ended.
        while let Some(file) = self
            .credits
            .try_recv()
            .map(Some)
            .or_else(|error| if error.is_empty() { Ok(None) } else { Err(Error::Closed) })?
        {
            self.take_credit(file)?;
        }
        let file = &mut self.files[self.current];
        file.is_direct &= entries.iter().all(|entry| entry.time.is_none());
        if !file.is_direct {
            return self.spool(entries);
        }
        // The merger begins the first chunk of a file that is awake as soon as it comes, and returns its credit.
        // Files of one chunk would then never wait. Waking earns a credit too, which counts as an empty chunk's.
        let is_first = std::mem::take(&mut file.begins_earliest);
        let dormant = is_first.then_some(ReaderEvent::Dormant(file.split, Time::START));
        file.direct_chunks += 1 + u32::from(is_first);
        self.direct_sizes.extend(is_first.then_some(0));
        self.direct_sizes.push_back(entries.iter().map(Entry::size).sum());
        let records = file.records(entries);
        self.send(ReaderEvent::Group(dormant.into_iter().chain([records]).collect()))?;
        while self.direct_sizes.len() > 1 && self.direct_sizes.iter().sum::<usize>() > AHEAD_BYTES {
            self.take_credit(self.credits.recv().map_err(|_| Error::Closed)?)?;
        }
        Ok(())
    }

    fn spool(&mut self, entries: Vec<Entry>) -> Result<(), Error> {
        let file = &mut self.files[self.current];
        if file.unsent.is_empty() {
            file.begins_earliest &= entries.first().is_some_and(|first| first.time.is_some());
            file.is_sorted &= entries.first().is_some_and(|first| first.action.is_ok());
        }
        let with_sort_times = entries.iter().map(|entry| {
            // The source merger keeps a record that is refused or has no time right after the one before it.
            if let Some(time) = entry.time {
                let (earliest, latest) = file.times.unwrap_or((time, time));
                file.begins_earliest &= time >= earliest;
                file.is_sorted &= time >= latest && (time == latest || entry.action.is_ok());
                file.times = Some((earliest.min(time), latest.max(time)));
            }
            (file.times.map_or(Time::START, |(_, latest)| latest), entry)
        });
        let added = self.spool.append(with_sort_times).map_err(failed)?;
        file.unsent = if file.unsent.is_empty() { added } else { file.unsent.start..added.end };
        Ok(())
    }

    /// Ends the current file, and moves on to the next.
    fn end_file(&mut self) -> Result<(), Error> {
        let number = self.current;
        self.current += 1;
        let file = &mut self.files[number];
        let Some((earliest, _)) = file.times.filter(|_| file.begins_earliest) else {
            return self.send_chunk(number).map(drop);
        };
        file.is_merged = file.is_sorted;
        let event = if file.is_merged {
            self.merge.add(number, std::mem::take(&mut file.unsent), earliest);
            ReaderEvent::Merging(file.split)
        } else {
            file.is_dormant = true;
            ReaderEvent::Dormant(file.split, earliest)
        };
        self.send(event)
    }

    /// Sends the next records of the merge, if it has any left.
    fn send_merged(&mut self) -> Result<(), Error> {
        let (mut places, mut entries, mut size) = (Vec::new(), Vec::new(), 0);
        while size < LARGEST_CHUNK_BYTES
            && let Some((place, entry)) =
                self.merge.next(&mut self.spool, self.chunk_bytes.max(LEAST_BUFFER_BYTES)).map_err(failed)?
        {
            size += entry.size();
            places.push(place);
            entries.push(entry);
        }
        let Some(first) = places.first() else { return Ok(()) };
        let reached = |place: &MergedPlace| Some(self.files[place.file].holder.as_ref()?.reached(0));
        let reached: Option<Vec<_>> = places.iter().map(reached).collect();
        let heads = match self.files[first.file].holder.as_mut().zip(reached) {
            Some((holder, reached)) => holder.hold_beyond(entries, reached),
            None => entries.into_iter().map(Head::from).collect(),
        };
        let merged = places.into_iter().zip(heads).map(|(MergedPlace { time, file, is_last }, head)| {
            MergedHead { time, split: self.files[file].split, is_last, head }
        });
        self.send(ReaderEvent::Merged(merged.collect()))
    }

    /// Sends the next chunk of a file that has been read, and its end after the last. Returns the chunk's size.
    fn send_chunk(&mut self, number: usize) -> Result<usize, Error> {
        let file = &mut self.files[number];
        let (entries, bytes) = self.spool.take(&mut file.unsent, self.chunk_bytes).map_err(failed)?;
        let records = (!entries.is_empty()).then(|| file.records(entries));
        let end = file.unsent.is_empty().then_some(ReaderEvent::Ended(file.split));
        self.send(ReaderEvent::Group(records.into_iter().chain(end).collect())).map(|()| bytes)
    }

    fn take_credit(&mut self, number: usize) -> Result<(), Error> {
        let file = &mut self.files[number];
        if file.is_merged {
            return self.send_merged();
        }
        if file.direct_chunks > 0 {
            file.direct_chunks -= 1;
            self.direct_sizes.pop_front();
            return Ok(());
        }
        match (std::mem::take(&mut file.is_dormant), file.sent_ahead) {
            (true, Some(bytes)) => self.ahead_bytes -= bytes,
            _ if file.unsent.is_empty() => {}
            _ => _ = self.send_chunk(number)?,
        }
        while self.ahead_bytes < AHEAD_BYTES
            && let Some(next) = self.to_wake.pop()
        {
            if self.files[next].is_dormant {
                let bytes = self.send_chunk(next)?;
                (self.files[next].sent_ahead, self.ahead_bytes) = (Some(bytes), self.ahead_bytes + bytes);
            }
        }
        Ok(())
    }

    /// Once all files have been read, sends chunks as credit comes, until the run ends.
    pub(crate) fn serve(&mut self) -> Result<(), Error> {
        let span = |file: &FileInTurn| {
            let (earliest, latest) = file.times.unwrap_or((Time::START, Time::END));
            (if file.is_dormant || file.is_merged { earliest } else { Time::START }, latest)
        };
        let spooled = self.files.iter().filter(|file| file.is_merged || !file.unsent.is_empty());
        let overlap = most_overlapping(spooled.map(span));
        self.chunk_bytes = (self.buffer_bytes / CHUNKS_HELD / overlap.max(1)).min(LARGEST_CHUNK_BYTES);
        self.to_wake = (0..self.files.len()).filter(|&number| self.files[number].is_dormant).collect();
        self.to_wake.sort_by_key(|&number| std::cmp::Reverse((self.files[number].times, number)));
        (0..MERGED_CREDITS).try_for_each(|_| self.send_merged())?;
        while let Ok(number) = self.credits.recv() {
            self.take_credit(number)?;
        }
        Ok(())
    }
}

/// The most of these `spans` that have any one time in common.
fn most_overlapping(spans: impl Iterator<Item = (Time, Time)>) -> usize {
    let mut edges: Vec<_> = spans.flat_map(|(start, end)| [(start, false), (end, true)]).collect();
    edges.sort_unstable();
    let open = edges.into_iter().scan(0, |open, (_, is_end)| {
        *open = if is_end { *open - 1 } else { *open + 1 };
        Some(*open)
    });
    open.max().unwrap_or(0)
}

impl EventTaker for Arc<Mutex<FeedsInTurn>> {
    fn take_entries(&mut self, entries: Vec<Entry>) -> Result<(), Error> {
        ignore_poison(self.lock()).add(entries)
    }

    fn take_event(&mut self, event: ReaderEvent) -> Result<(), Error> {
        let mut feeds = ignore_poison(self.lock());
        match event {
            // That was reported for all files at the start.
            ReaderEvent::Opened(_) => Ok(()),
            ReaderEvent::Ended(_) => feeds.end_file(),
            other => feeds.send(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use streamlsh_core::record::Action;

    use super::*;
    use crate::handoff::cpu_time::CpuTimes;

    #[test]
    fn small_files_without_times_stay_dormant_and_are_read_only_so_far_ahead() {
        let ids = (0..100).map(|source| SplitId { source, partition: 0 });
        let files = ids.map(|split| FileInTurn::new(split, Role::Items, None, true)).collect();
        let ((events, sent), (grants, credits)) =
            (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
        let mut feeds =
            FeedsInTurn::new(files, (events, credits), 1 << 20, CpuTimes::default().meter("reader"));
        let reader = std::thread::spawn(move || {
            // Text counts twice in the size of an entry, so ten of these are just over the limit.
            let entry = || Entry {
                text: " ".repeat(AHEAD_BYTES / 20),
                ..Entry::made("".into(), None, Action::Delete)
            };
            (0..100).try_for_each(|_| feeds.add(vec![entry()]).and_then(|()| feeds.end_file()))
        });
        let sent = std::iter::from_fn(|| sent.recv_timeout(std::time::Duration::from_secs(60)).ok());
        let mut chunks = sent.filter_map(|event| match event {
            ReaderEvent::Group(events) => match events[..] {
                [ReaderEvent::Dormant(split, Time::START), ReaderEvent::Records(..)] => Some(split.source),
                _ => None,
            },
            _ => None,
        });
        assert!(chunks.by_ref().take(10).eq(0..10));
        // The first file is woken and begun, which makes room for one more.
        [0, 0].into_iter().for_each(|file| grants.send(file).unwrap());
        assert_eq!(chunks.next(), Some(10));
        drop(grants);
        assert!(matches!(reader.join().unwrap(), Err(Error::Closed)));
        assert_eq!(chunks.next(), None);
    }
}
