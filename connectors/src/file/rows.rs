//! Reads and writes the rows of a program that runs a job, as if they were a file's.

use crossbeam_channel::Receiver;
use itertools::Itertools;

use super::sort::{SORTED_CHUNK, Sorter};
use crate::Error;
use crate::endpoint::RowTaker;
use crate::handoff::feed::{ReaderEvent, RecordSender};
use crate::output::read_cells;
use crate::record::entry::Entry;
use crate::record::offset::SplitOffset;
use crate::sink::{RecordLabel, Sink};
use crate::source::Source;

/// Sends the records of `chunks` as they come, or if it `sorts`, in the order of time once all have come.
pub(crate) fn read_rows(
    chunks: &Receiver<Vec<Entry>>,
    source: &Source,
    sorts: bool,
    sender: &mut RecordSender,
) -> Result<(), Error> {
    sender.report(ReaderEvent::Opened(vec![(sender.split(0), 0)]))?;
    let mut positions = 1..;
    let mut send = |mut entries: Vec<Entry>| {
        for (entry, position) in entries.iter_mut().zip(&mut positions) {
            entry.split_offset = SplitOffset::new(position, 0);
        }
        sender.send(0, entries)?;
        sender.wait(false)?;
        sender.await_credit(0)
    };
    if sorts {
        let mut sorter = Sorter::new(source.role, source.buffer_bytes);
        chunks.iter().flatten().try_for_each(|entry| sorter.push(entry))?;
        sorter.finish()?.chunks(SORTED_CHUNK).into_iter().try_for_each(|chunk| send(chunk.try_collect()?))?;
    } else {
        chunks.iter().try_for_each(send)?;
    }
    sender.report(ReaderEvent::Ended(sender.split(0)))
}

/// Passes on the cells of each record, which must have one row.
pub(crate) struct RowSink(pub(crate) RowTaker);

impl Sink for RowSink {
    fn send(&mut self, _: RecordLabel<'_>, record: &[u8]) -> Result<(), Error> {
        (self.0)(&mut read_cells(record));
        Ok(())
    }
}
