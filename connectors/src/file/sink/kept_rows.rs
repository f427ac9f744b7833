//! Notes which rows of each file are to be copied, in memory that does not grow with their number.

use std::io::{self, Read, Seek, SeekFrom, Write};

use tempfile::SpooledTempFile;

use crate::Error;
use crate::format::RowSet;
use crate::memory::spool::{failed, temporary_file};

/// The row numbers in a block.
const BLOCK_ROWS: usize = 31;

/// The rows of one file. Full blocks are in the temporary file, where each ends with the position of the one before.
#[derive(Clone, Default)]
struct RowChain {
    rows: Vec<u64>,
    /// The position just after the last full block, or 0 if there is none.
    last_end: u64,
}

pub(super) struct KeptRows {
    by_source: Vec<RowChain>,
    blocks: SpooledTempFile,
    end: u64,
}

impl KeptRows {
    pub(super) fn new(sources: usize) -> Self {
        Self { by_source: vec![RowChain::default(); sources], blocks: temporary_file(1 << 20), end: 0 }
    }

    /// It must not be called after [`Self::take`].
    pub(super) fn add(&mut self, source: usize, row: u64) -> Result<(), Error> {
        let RowChain { rows, last_end } = &mut self.by_source[source];
        rows.push(row);
        if rows.len() == BLOCK_ROWS {
            let block: Vec<_> = rows.drain(..).chain([*last_end]).flat_map(u64::to_le_bytes).collect();
            self.blocks.write_all(&block).map_err(failed)?;
            self.end += block.len() as u64;
            *last_end = self.end;
        }
        Ok(())
    }

    pub(super) fn take(&mut self, source: usize) -> io::Result<RowSet> {
        let RowChain { rows, last_end: mut end } = std::mem::take(&mut self.by_source[source]);
        let (mut kept, mut block) = (RowSet::default(), [[0; 8]; BLOCK_ROWS + 1]);
        rows.into_iter().for_each(|row| kept.insert(row));
        while end > 0 {
            self.blocks.seek(SeekFrom::Start(end - size_of_val(&block) as u64))?;
            self.blocks.read_exact(block.as_flattened_mut())?;
            let [rows @ .., before] = block.map(u64::from_le_bytes);
            rows.into_iter().for_each(|row| kept.insert(row));
            end = before;
        }
        Ok(kept)
    }
}
