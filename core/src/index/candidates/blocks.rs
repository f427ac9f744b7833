//! A posting list in blocks of one size.
//!
//! A long list then grows without being copied, and any list can reuse the blocks that another
//! frees. With contiguous lists, copying and fragmentation were a large part of indexing.

use crate::index::lists::PostingList;
use crate::kernels::{Posting, prefetch};

/// The number of postings in a full block.
const BLOCK: usize = 128;

/// Postings in order of arrival.
#[derive(Default)]
pub(crate) struct BlockList {
    /// The full blocks, oldest first. Most lists have none, and the box makes that cost only one word.
    #[expect(clippy::box_collection)]
    full: Option<Box<Vec<Vec<Posting>>>>,
    /// The block that is being filled.
    newest: Vec<Posting>,
}

impl BlockList {
    fn full(&self) -> &[Vec<Posting>] {
        self.full.as_deref().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn len(&self) -> usize {
        self.full().len() * BLOCK + self.newest.len()
    }

    /// Prefetches the end of the list, where the next posting will go.
    #[inline]
    pub(crate) fn prefetch_end(&self) {
        if let Some(last) = self.newest.last() {
            prefetch(last);
        }
    }

    /// The blocks, newest first. Each is prefetched while the one before it is read.
    pub(crate) fn newest_first(&self) -> impl Iterator<Item = &[Posting]> {
        const POSTINGS_PER_LINE: usize = 64 / size_of::<Posting>();
        let mut blocks = [&self.newest].into_iter().chain(self.full().iter().rev()).peekable();
        std::iter::from_fn(move || {
            let block = blocks.next()?;
            if let Some(following) = blocks.peek() {
                following.iter().step_by(POSTINGS_PER_LINE).for_each(prefetch);
            }
            Some(block.as_slice())
        })
    }
}

impl PostingList for BlockList {
    type Posting = Posting;

    #[inline]
    fn push(&mut self, posting: Posting) -> usize {
        let mut added = 0;
        if self.newest.len() == BLOCK {
            let before = self.bytes();
            let mut block = std::mem::replace(&mut self.newest, Vec::with_capacity(BLOCK));
            block.shrink_to_fit();
            self.full.get_or_insert_default().push(block);
            added = self.bytes().saturating_sub(before);
        }
        added + PostingList::push(&mut self.newest, posting)
    }

    fn retain(&mut self, keep: impl Fn(&Posting) -> bool) {
        let Some(full) = self.full.take() else { return PostingList::retain(&mut self.newest, keep) };
        let newest = std::mem::take(&mut self.newest);
        for block in full.into_iter().chain([newest]) {
            for posting in block.into_iter().filter(&keep) {
                self.push(posting);
            }
        }
    }

    fn bytes(&self) -> usize {
        self.full().len() * (BLOCK * size_of::<Posting>() + size_of::<Vec<Posting>>()) + self.newest.bytes()
    }
}
