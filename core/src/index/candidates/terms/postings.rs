//! A list of postings for each term.

use smallvec::{Array, SmallVec};

use crate::index::lists::{ListMap, PostingList};
use crate::kernels::prefetch;
use crate::record::Term;

/// Postings are added this many at a time, so that their cache misses overlap.
const PENDING_POSTINGS: usize = 128;

/// An inverted index. A list that fits in the array `A` needs no allocation.
pub(crate) struct Postings<A: Array> {
    lists: ListMap<Term, SmallVec<A>>,
    /// Postings that are not yet in their lists.
    pending: Vec<(Term, A::Item)>,
}

impl<A: Array> Postings<A> {
    pub(crate) fn new() -> Self {
        Self { lists: ListMap::default(), pending: Vec::new() }
    }

    #[inline]
    pub(crate) fn add(&mut self, term: Term, posting: A::Item) {
        self.pending.push((term, posting));
        if self.pending.len() == PENDING_POSTINGS {
            // Adding a posting costs two dependent cache misses: the term's entry, and the end of its list.
            self.pending.iter().for_each(|(term, _)| self.lists.prefetch(term));
            self.pending.iter().filter_map(|(term, _)| self.lists.get(term)?.last()).for_each(prefetch);
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.pending.drain(..).for_each(|(term, posting)| self.lists.push(term, posting));
    }

    /// The lists, once all pending postings are in them.
    pub(crate) fn lists(&mut self) -> &ListMap<Term, SmallVec<A>> {
        self.flush();
        &self.lists
    }

    /// Removes the list of `term` and returns it.
    pub(crate) fn take(&mut self, term: Term) -> SmallVec<A> {
        self.flush();
        self.lists.take(&term).unwrap_or_default()
    }

    pub(crate) fn sweep_part(&mut self, part: usize, is_live: impl Fn(&A::Item) -> bool) {
        self.flush();
        self.lists.retain_in(part, |_, list| PostingList::retain(list, &is_live));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.lists.bytes()
    }
}
