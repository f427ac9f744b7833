//! Decides which files are read at once, so that any number of them fits the memory budget.

use super::extra_memory::ExtraMemory;

/// What any reader takes, for its buffers and its chunks under way. Decoders and sorting take more.
pub const READER_BYTES: usize = 1 << 20;

/// The memory for the readers of one process.
pub struct ReaderMemory {
    /// Where readers reserve what only their sources show them to need.
    pub(crate) extra: ExtraMemory,
    /// The memory budget of the whole process.
    pub(crate) memory_bytes: usize,
    /// What is left for files that are open at once.
    for_open_files: usize,
}

impl ReaderMemory {
    /// Lets the readers of open files take `for_open_files` together.
    pub fn new(extra: &ExtraMemory, memory_bytes: usize, for_open_files: usize) -> Self {
        Self { extra: extra.clone(), memory_bytes, for_open_files }
    }

    /// Takes `bytes` for one more open file. Returns false, and takes nothing, if there is no room and the
    /// file `can_wait`.
    pub(crate) fn try_open(&mut self, bytes: usize, can_wait: bool) -> bool {
        let opens = bytes <= self.for_open_files || !can_wait;
        if opens {
            self.for_open_files = self.for_open_files.saturating_sub(bytes);
        }
        opens
    }
}
