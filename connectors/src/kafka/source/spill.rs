//! Queues of bytes that share a bounded memory, and past that a temporary file.
//!
//! A broker sends a batch whole, and a merge by time needs the start of one from every partition.
//! So hundreds of partitions hold hundreds of batches, which may be more than the budget.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The file is made of slots of this size, which are reused.
pub(super) const PAGE_BYTES: usize = 64 << 10;

enum Page {
    Memory(Box<[u8]>),
    File { slot: u32, length: u32 },
}

impl Page {
    fn len(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::File { length, .. } => *length as usize,
        }
    }
}

/// First in, first out. Its pages belong to one [`Store`].
#[derive(Default)]
pub(super) struct Queue {
    pages: VecDeque<Page>,
    /// The bytes of the first page that have been consumed.
    start: usize,
    length: usize,
}

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.length
    }
}

pub(super) struct Store {
    free_memory: usize,
    /// Made when it is first needed.
    file: Option<File>,
    slots: u32,
    free_slots: Vec<u32>,
}

impl Store {
    pub(super) fn new(memory: usize) -> Self {
        Self { free_memory: memory, file: None, slots: 0, free_slots: Vec::new() }
    }

    pub(super) fn push(&mut self, queue: &mut Queue, bytes: &[u8]) -> io::Result<()> {
        for page in bytes.chunks(PAGE_BYTES) {
            queue.pages.push_back(self.write(page)?);
            queue.length += page.len();
        }
        Ok(())
    }

    fn write(&mut self, page: &[u8]) -> io::Result<Page> {
        if let Some(left) = self.free_memory.checked_sub(page.len()) {
            self.free_memory = left;
            return Ok(Page::Memory(page.into()));
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let slot = self.free_slots.pop().unwrap_or(self.slots);
        self.slots = self.slots.max(slot + 1);
        file.write_all_at(page, u64::from(slot) * PAGE_BYTES as u64)?;
        Ok(Page::File { slot, length: page.len() as u32 })
    }

    /// Fills `out` with the first `count` bytes of `queue`, or with all that it has.
    pub(super) fn peek(&self, queue: &Queue, count: usize, out: &mut Vec<u8>) -> io::Result<()> {
        out.clear();
        let mut start = queue.start;
        for page in &queue.pages {
            let (filled, wanted) = (out.len(), (page.len() - start).min(count - out.len()));
            match (page, &self.file) {
                _ if wanted == 0 => break,
                (Page::Memory(bytes), _) => out.extend_from_slice(&bytes[start..start + wanted]),
                (Page::File { slot, .. }, file) => {
                    out.resize(filled + wanted, 0);
                    let position = u64::from(*slot) * PAGE_BYTES as u64 + start as u64;
                    file.as_ref()
                        .ok_or(io::ErrorKind::NotFound)?
                        .read_exact_at(&mut out[filled..], position)?;
                }
            }
            start = 0;
        }
        Ok(())
    }

    /// Drops the first `count` bytes of `queue`.
    pub(super) fn consume(&mut self, queue: &mut Queue, count: usize) {
        queue.length -= count;
        queue.start += count;
        while let Some(length) = queue.pages.front().map(Page::len).filter(|&length| length <= queue.start) {
            queue.start -= length;
            match queue.pages.pop_front() {
                Some(Page::File { slot, .. }) => self.free_slots.push(slot),
                _ => self.free_memory += length,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_give_back_their_bytes_in_order_and_the_file_is_reused() {
        let mut store = Store::new(3 * PAGE_BYTES);
        let mut queues: [(Queue, VecDeque<u8>); 3] = Default::default();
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
}
