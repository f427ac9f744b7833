//! Queues of bytes that share a bounded amount of memory, and spill the rest to a temporary file.
//!
//! A broker sends whole batches, and merging by time needs the first record of every partition. So hundreds
//! of partitions hold hundreds of batches, which may exceed the memory budget.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The largest page of a queue. The file is made of reusable slots of this size.
pub(super) const PAGE_BYTES: usize = 64 << 10;

/// A piece of a queue, held in memory or in one slot of the file.
enum SpillPage {
    Memory(Box<[u8]>),
    File { slot: u32, length: u32 },
}

impl SpillPage {
    fn len(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::File { length, .. } => *length as usize,
        }
    }
}

/// The file offset of byte `start` in a slot.
fn position(slot: u32, start: usize) -> u64 {
    u64::from(slot) * PAGE_BYTES as u64 + start as u64
}

/// A first-in, first-out queue of bytes. It must always be used with the same [`SpillStore`].
#[derive(Default)]
pub(super) struct SpillQueue {
    pages: VecDeque<SpillPage>,
    /// The number of bytes of the first page that have been consumed.
    start: usize,
    length: usize,
}

impl SpillQueue {
    pub(super) fn len(&self) -> usize {
        self.length
    }
}

/// The memory allowance and the temporary file that a set of queues share.
pub(super) struct SpillStore {
    max_memory: usize,
    memory: usize,
    /// Created when it is first needed. If that fails, as on a read-only file system, all pages stay in
    /// memory.
    file: Option<io::Result<File>>,
    /// The number of slots in the file, used or free.
    slots: u32,
    free_slots: Vec<u32>,
}

impl SpillStore {
    pub(super) fn new(max_memory: usize) -> Self {
        Self { max_memory, memory: 0, file: None, slots: 0, free_slots: Vec::new() }
    }

    /// The memory in use beyond the bound if the file could not be created, and otherwise `None`.
    pub(super) fn overflow(&self) -> Option<usize> {
        matches!(self.file, Some(Err(_))).then(|| self.memory.saturating_sub(self.max_memory))
    }

    /// Appends `bytes` to `queue`.
    pub(super) fn push(&mut self, queue: &mut SpillQueue, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(PAGE_BYTES) {
            queue.length += piece.len();
            let is_full = self.memory + piece.len() > self.max_memory;
            let Some(Ok(file)) = is_full.then(|| self.file.get_or_insert_with(tempfile::tempfile)) else {
                self.memory += piece.len();
                queue.pages.push_back(SpillPage::Memory(piece.into()));
                continue;
            };
            // Append to the last slot if it has room, so that small pieces do not take a slot each.
            if let Some(SpillPage::File { slot, length }) = queue.pages.back_mut()
                && *length as usize + piece.len() <= PAGE_BYTES
            {
                file.write_all_at(piece, position(*slot, *length as usize))?;
                *length += piece.len() as u32;
            } else {
                let slot = self.free_slots.pop().unwrap_or(self.slots);
                self.slots = self.slots.max(slot + 1);
                file.write_all_at(piece, position(slot, 0))?;
                queue.pages.push_back(SpillPage::File { slot, length: piece.len() as u32 });
            }
        }
        Ok(())
    }

    /// Replaces `out` with the first `count` bytes of `queue`, or with all of them if it has fewer.
    pub(super) fn peek(&self, queue: &SpillQueue, count: usize, out: &mut Vec<u8>) -> io::Result<()> {
        out.clear();
        let mut start = queue.start;
        for page in &queue.pages {
            let filled = out.len();
            let wanted = (page.len() - start).min(count - filled);
            match (page, &self.file) {
                _ if wanted == 0 => break,
                (SpillPage::Memory(bytes), _) => out.extend_from_slice(&bytes[start..start + wanted]),
                (SpillPage::File { slot, .. }, Some(Ok(file))) => {
                    out.resize(filled + wanted, 0);
                    file.read_exact_at(&mut out[filled..], position(*slot, start))?;
                }
                (SpillPage::File { .. }, _) => return Err(io::ErrorKind::NotFound.into()),
            }
            start = 0;
        }
        Ok(())
    }

    /// Drops the first `count` bytes of `queue`.
    pub(super) fn consume(&mut self, queue: &mut SpillQueue, count: usize) {
        queue.length -= count;
        queue.start += count;
        while let Some(length) =
            queue.pages.front().map(SpillPage::len).filter(|&length| length <= queue.start)
        {
            queue.start -= length;
            match queue.pages.pop_front() {
                Some(SpillPage::File { slot, .. }) => self.free_slots.push(slot),
                _ => self.memory -= length,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_give_back_their_bytes_in_order_and_the_file_is_reused() {
        let mut store = SpillStore::new(3 * PAGE_BYTES);
        let mut queues: [(SpillQueue, VecDeque<u8>); 3] = Default::default();
        let mut peeked = Vec::new();
        for step in 0..600_usize {
            let ((queue, model), size) = (&mut queues[step % 3], step * 7919 % (2 * PAGE_BYTES));
            if model.len() < 4 * PAGE_BYTES {
                let bytes: Vec<_> = (step..step + size).map(|number| (number % 251) as u8).collect();
                store.push(queue, &bytes).unwrap();
                model.extend(bytes);
            } else {
                store.peek(queue, size, &mut peeked).unwrap();
                assert!(peeked.iter().copied().eq(model.drain(..size)));
                store.consume(queue, size);
            }
            assert_eq!(queue.len(), model.len());
        }
        assert!((1..60).contains(&store.slots), "{}", store.slots);
    }

    #[test]
    fn small_pieces_share_a_slot() {
        let (mut store, mut queue, mut peeked) = (SpillStore::new(0), SpillQueue::default(), Vec::new());
        (0..100).for_each(|byte| store.push(&mut queue, &[byte]).unwrap());
        store.peek(&queue, 200, &mut peeked).unwrap();
        assert!(store.slots == 1 && peeked.into_iter().eq(0..100));
    }
}
