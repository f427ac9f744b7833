//! A list of postings for each term.

use smallvec::{Array, SmallVec};

use crate::index::lists::{ListMap, PostingList};
use crate::kernels::prefetch;
use crate::record::Term;

/// One owner's part of an inverted index. A list that fits in the array `A` needs no allocation.
pub(crate) type TermLists<A> = ListMap<Term, SmallVec<A>>;

impl<A: Array<Item: Copy>> TermLists<A> {
    /// Adds each posting to the list of its term.
    pub(super) fn append(&mut self, postings: &[(Term, A::Item)]) {
        /// Adding a posting costs two dependent cache misses: the term's entry, and the end of its list.
        /// Those of this many postings overlap.
        const OVERLAPPED: usize = 128;
        for chunk in postings.chunks(OVERLAPPED) {
            chunk.iter().for_each(|(term, _)| self.prefetch(term));
            chunk.iter().filter_map(|(term, _)| self.get(term)?.last()).for_each(prefetch);
            chunk.iter().for_each(|&(term, posting)| self.push(term, posting));
        }
    }

    pub(super) fn sweep_part(&mut self, part: usize, is_kept: impl Fn(&A::Item) -> bool) {
        self.retain_in(part, |_, list| PostingList::retain(list, &is_kept));
    }
}
