//! A list of postings for each term.
//!
//! Lists go by [`Term::short`], so two terms may rarely share one. That can add a candidate, but never lose
//! one.

use hashbrown::hash_table::Entry;
use smallvec::{Array, SmallVec};

use crate::index::lists::{ListMap, PartedMap, PostingList};
use crate::kernels::prefetch_address;
use crate::record::Term;

/// Prefetches the first cache lines of `postings`. The processor's own prefetching takes over from there.
#[inline]
pub(super) fn prefetch_start<P>(postings: &[P]) {
    // Lengths are unpredictable, so a short list's last line is fetched again in place of later ones.
    for line in 0..4 {
        let position = postings.len().saturating_sub(1).min(line * (64 / size_of::<P>()));
        prefetch_address(postings.as_ptr().wrapping_add(position));
    }
}

/// What is kept for one term.
pub(super) enum TermList<'a, P, S> {
    Postings(&'a [P]),
    Single(&'a S),
}

impl<'a, P> TermList<'a, P, P> {
    /// The list, if a single is a posting too.
    #[inline]
    pub(super) fn postings(self) -> &'a [P] {
        match self {
            Self::Postings(list) => list,
            Self::Single(only) => std::slice::from_ref(only),
        }
    }
}

/// One owner's part of an inverted index. A list that fits in the array `A` needs no allocation.
pub(crate) struct TermLists<A: Array, S> {
    lists: ListMap<u32, SmallVec<A>>,
    /// The terms that have had only one item, as most ids, codes and shingles do. Each takes a third of the
    /// memory of a list.
    singles: PartedMap<u32, S>,
}

impl<A: Array, S> Default for TermLists<A, S> {
    fn default() -> Self {
        Self { lists: ListMap::default(), singles: PartedMap::default() }
    }
}

impl<A: Array<Item: Copy>, S> TermLists<A, S> {
    #[inline]
    pub(super) fn get(&self, term: Term) -> TermList<'_, A::Item, S> {
        match self.lists.get(&term.short()) {
            Some(list) => TermList::Postings(list),
            None => self.singles.get(&term.short()).map_or(TermList::Postings(&[]), TermList::Single),
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, term: Term) {
        _ = self.lists.prefetch(&term.short()) || self.singles.prefetch(&term.short());
    }

    /// Adds an item to the list of a term for each of `new`, which `split` turns into the term, a posting and a single.
    /// A term's first item is kept as the single. Its second calls `restore` to turn that into postings.
    #[inline]
    pub(super) fn append<N: Copy, I: IntoIterator<Item = A::Item>>(
        &mut self,
        new: &[N],
        split: impl Fn(&N) -> (Term, A::Item, S),
        mut restore: impl FnMut(S, Term) -> I,
    ) {
        const AHEAD: usize = 8;
        let mut unlisted = Vec::new();
        let keyed = |(term, posting, _): (Term, _, _)| (term.short(), posting);
        self.lists.push_listed(new, |new| keyed(split(new)), |&new| unlisted.push(new));
        for (at, (term, posting, single)) in unlisted.iter().map(&split).enumerate() {
            unlisted.get(at + AHEAD).inspect(|later| _ = self.singles.prefetch(&split(later).0.short()));
            let key = term.short();
            if self.lists.push_if_listed(&key, posting) {
                continue;
            }
            match self.singles.entry(&key) {
                Entry::Vacant(place) => _ = place.insert((key, single)),
                Entry::Occupied(entry) => {
                    let ((_, first), _) = entry.remove();
                    restore(first, term)
                        .into_iter()
                        .chain([posting])
                        .for_each(|posting| self.lists.push(key, posting));
                }
            }
        }
    }

    /// Removes all that is kept for `term`.
    pub(super) fn remove(&mut self, term: Term) {
        self.lists.take(&term.short());
        self.singles.take(&term.short());
    }

    pub(super) fn sweep_part(
        &mut self,
        part: usize,
        is_posting_kept: impl Fn(&A::Item) -> bool,
        is_single_kept: impl Fn(&S) -> bool,
    ) {
        self.lists.retain_in(part, |_, list| PostingList::retain(list, &is_posting_kept));
        self.singles.retain_in(part, |_, single| is_single_kept(single));
    }

    pub(super) fn bytes(&self) -> usize {
        self.lists.bytes() + self.singles.bytes()
    }
}
