//! The codes of the items in each cell.

use crate::base::budget::PARTS;
use crate::base::hash;
use crate::index::lists::PostingList;
use crate::index::store::Slot;
use crate::kernels::{COUNT_LANES, prefetch};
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
    pub(super) class: u8,
}

/// What a list holds of an item besides its code.
#[derive(Clone, Copy)]
pub(super) struct CellEntry {
    pub(super) slot: Slot,
    /// The length of the item's residual.
    pub(super) length: f32,
}

/// The items of one cell, in order of arrival.
#[derive(Default)]
pub(super) struct CellList {
    pub(super) codes: CodeList,
    pub(super) entries: Vec<CellEntry>,
    /// The class of each entry's length, and then padding.
    pub(super) classes: Vec<[u8; COUNT_LANES]>,
}

impl CellList {
    /// Starts to load the first codes, and all else that a scan reads.
    pub(super) fn prefetched(&self) -> &Self {
        self.codes.prefetch();
        self.classes.iter().for_each(prefetch);
        self.entries.iter().step_by(64 / size_of::<CellEntry>()).for_each(prefetch);
        self
    }

    fn push(&mut self, &CellPosting { slot, residual, class, .. }: &CellPosting) {
        let position = self.entries.len();
        self.codes.push(residual.code);
        PostingList::push(&mut self.entries, CellEntry { slot, length: residual.length });
        self.classes.resize(position / COUNT_LANES + 1, [0; COUNT_LANES]);
        self.classes.as_flattened_mut()[position] = class;
    }

    fn retain(&mut self, is_kept: impl Fn(Slot) -> bool) {
        let Self { codes, entries, classes } = self;
        let kept = codes.retain(|position| is_kept(entries[position].slot));
        for (to, &from) in kept.iter().enumerate() {
            entries[to] = entries[from];
            classes.as_flattened_mut()[to] = classes.as_flattened()[from];
        }
        entries.truncate(kept.len());
        entries.shrink_to(2 * kept.len());
        classes.truncate(kept.len().div_ceil(COUNT_LANES));
    }

    fn bytes(&self) -> usize {
        self.codes.bytes() + self.entries.bytes() + size_of_val(&self.classes[..])
    }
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

    pub(super) fn push(&mut self, posting: &CellPosting) {
        let cell = posting.cell;
        if self.lists.len() <= cell as usize {
            self.lists.resize_with(cell as usize + 1, CellList::default);
        }
        let list = &mut self.lists[cell as usize];
        self.list_bytes -= list.bytes();
        list.push(posting);
        self.list_bytes += list.bytes();
    }

    pub(super) fn sweep_part(&mut self, part: usize, is_kept: impl Fn(Slot) -> bool) {
        for list in self.lists.iter_mut().skip(part).step_by(PARTS) {
            self.list_bytes -= list.bytes();
            list.retain(&is_kept);
            self.list_bytes += list.bytes();
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.list_bytes + size_of_val(&self.lists[..])
    }
}
