//! The codes of the items in each cell.

use crate::base::budget::PARTS;
use crate::base::hash;
use crate::index::store::Slot;
use crate::sketch::cells::{CellId, CodedResidual};
use crate::sketch::codes::CodeList;

/// The key by which a cell is given to an owner. Successive cells go far apart.
pub(super) fn key_of(cell: CellId) -> u32 {
    (u64::from(cell).wrapping_mul(hash::GOLDEN_RATIO) >> 32) as u32
}

/// An item, on its way to the list of its cell.
pub(crate) struct CellPosting {
    pub(super) cell: CellId,
    pub(super) slot: Slot,
    pub(super) residual: CodedResidual,
}

/// The items of one cell, in order of arrival.
pub(super) struct CellList {
    pub(super) codes: CodeList,
    /// For each code, the item's slot and the length of its residual.
    pub(super) entries: Vec<(Slot, f32)>,
    /// The shortest and the longest of those lengths.
    pub(super) lengths: (f32, f32),
}

impl Default for CellList {
    fn default() -> Self {
        Self { codes: CodeList::default(), entries: Vec::new(), lengths: (f32::INFINITY, 0.0) }
    }
}

impl CellList {
    fn bytes(&self) -> usize {
        self.codes.bytes() + size_of_val(&self.entries[..])
    }
}

fn widened((shortest, longest): (f32, f32), length: f32) -> (f32, f32) {
    (shortest.min(length), longest.max(length))
}

/// The lists of one owner, by cell. Those of other owners' cells stay empty.
#[derive(Default)]
pub(crate) struct CellLists {
    lists: Vec<CellList>,
    list_bytes: usize,
}

impl CellLists {
    /// The list of `cell`, unless it is empty.
    pub(super) fn get(&self, cell: CellId) -> Option<&CellList> {
        self.lists.get(cell as usize).filter(|list| !list.entries.is_empty())
    }

    pub(super) fn push(&mut self, &CellPosting { cell, slot, residual }: &CellPosting) {
        if self.lists.len() <= cell as usize {
            self.lists.resize_with(cell as usize + 1, CellList::default);
        }
        let list = &mut self.lists[cell as usize];
        self.list_bytes -= list.bytes();
        list.codes.push(residual.code);
        list.entries.push((slot, residual.length));
        list.lengths = widened(list.lengths, residual.length);
        self.list_bytes += list.bytes();
    }

    pub(super) fn sweep_part(&mut self, part: usize, is_kept: impl Fn(Slot) -> bool) {
        for list in self.lists.iter_mut().skip(part).step_by(PARTS) {
            self.list_bytes -= list.bytes();
            list.codes.retain(&mut list.entries, |(slot, _)| is_kept(slot));
            list.lengths = list.entries.iter().map(|&(_, length)| length).fold(CellList::default().lengths, widened);
            self.list_bytes += list.bytes();
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.list_bytes + size_of_val(&self.lists[..])
    }
}
