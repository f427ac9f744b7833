//! The lists of the prefix search. That of a common term is divided into *tiers* by its items' rests.
//!
//! A pair's cosine is at most the product of the two rests at its first shared term. A common term comes late
//! in most items' orders, where rests are short, so a search can skip most of its list and lose no match.

use smallvec::SmallVec;

use super::postings::{OVERLAPPED, TermList, TermLists};
use crate::index::lists::{ListMap, PostingList};
use crate::index::store::Slot;
use crate::kernels::{BoundedPosting, prefetch};
use crate::record::Term;

const TIERS: usize = 8;

/// A posting on its way to the list of its term.
#[derive(Clone, Copy)]
pub(crate) struct PrefixPosting {
    pub(super) term: Term,
    pub(super) posting: BoundedPosting,
    /// The item's rest at the term, if the term is common.
    pub(super) rest: Option<f32>,
}

/// The postings whose rests lie in one range.
#[derive(Default)]
pub(super) struct Tier {
    pub(super) postings: Vec<BoundedPosting>,
    /// No posting has a longer rest.
    pub(super) longest_rest: f32,
}

/// The list of a common term, from the tier of the longest rests.
#[derive(Default)]
pub(super) struct TieredList(pub(super) [Tier; TIERS]);

fn tier_of(rest: f32) -> usize {
    (((1.0 - rest) * TIERS as f32) as usize).min(TIERS - 1)
}

impl PostingList for TieredList {
    type Posting = (f32, BoundedPosting);

    #[inline]
    fn push(&mut self, (rest, posting): Self::Posting) -> usize {
        let tier = &mut self.0[tier_of(rest)];
        tier.longest_rest = tier.longest_rest.max(rest);
        PostingList::push(&mut tier.postings, posting)
    }

    fn retain(&mut self, keep: impl Fn(&Self::Posting) -> bool) {
        for Tier { postings, longest_rest } in &mut self.0 {
            PostingList::retain(postings, |&posting| keep(&(*longest_rest, posting)));
        }
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|tier| tier.postings.bytes()).sum()
    }
}

/// The list of one term.
#[derive(Clone, Copy)]
pub(super) enum PrefixList<'a> {
    /// The only item, which has no bound.
    Single(Slot),
    Whole(&'a [BoundedPosting]),
    Tiered(&'a TieredList),
}

impl PrefixList<'_> {
    pub(super) fn len(self) -> usize {
        match self {
            Self::Single(_) => 1,
            Self::Whole(postings) => postings.len(),
            Self::Tiered(list) => list.0.iter().map(|tier| tier.postings.len()).sum(),
        }
    }
}

/// The lists of one owner.
#[derive(Default)]
pub(crate) struct PrefixLists {
    rare: TermLists<[BoundedPosting; 2], Slot>,
    common: ListMap<Term, TieredList>,
}

impl PrefixLists {
    #[inline]
    pub(super) fn get(&self, term: Term, is_common: bool) -> PrefixList<'_> {
        if is_common {
            self.common.get(&term).map_or(PrefixList::Whole(&[]), PrefixList::Tiered)
        } else {
            match self.rare.get(term) {
                TermList::Postings(postings) => PrefixList::Whole(postings),
                TermList::Single(&slot) => PrefixList::Single(slot),
            }
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, term: Term, is_common: bool) {
        if is_common { _ = self.common.prefetch(&term) } else { self.rare.prefetch(term) }
    }

    /// Adds `postings`. When a term gets its second item, `postings_of` must give those of the first for that
    /// term.
    pub(super) fn append(
        &mut self,
        postings: &[PrefixPosting],
        mut postings_of: impl FnMut(Slot, Term) -> SmallVec<[BoundedPosting; 1]>,
    ) {
        for chunk in postings.chunks(OVERLAPPED) {
            chunk.iter().for_each(|new| self.prefetch(new.term, new.rest.is_some()));
            for &PrefixPosting { term, rest, .. } in chunk {
                match rest {
                    Some(rest) => {
                        self.common
                            .get(&term)
                            .and_then(|list| list.0[tier_of(rest)].postings.last())
                            .map(prefetch);
                    }
                    None => self.rare.prefetch_end(term),
                }
            }
            for &PrefixPosting { term, posting, rest } in chunk {
                match rest {
                    Some(rest) => self.common.push(term, (rest, posting)),
                    None => self.rare.push(term, (posting, posting.slot()), |first| postings_of(first, term)),
                }
            }
        }
    }

    /// Removes the list of `term`, and returns the slots that were in it.
    pub(super) fn take(&mut self, term: Term, is_common: bool) -> Vec<Slot> {
        let slots = match self.get(term, is_common) {
            PrefixList::Single(slot) => vec![slot],
            PrefixList::Whole(postings) => postings.iter().map(|posting| posting.slot()).collect(),
            PrefixList::Tiered(list) => {
                list.0.iter().flat_map(|tier| &tier.postings).map(|posting| posting.slot()).collect()
            }
        };
        if is_common {
            _ = self.common.take(&term)
        } else {
            self.rare.remove(term)
        }
        slots
    }

    pub(super) fn sweep_part(&mut self, part: usize, is_kept: impl Fn(Slot) -> bool) {
        self.rare.sweep_part(part, |posting| is_kept(posting.slot()), |&slot| is_kept(slot));
        self.common.retain_in(part, |_, list| list.retain(|(_, posting)| is_kept(posting.slot())));
    }

    pub(super) fn bytes(&self) -> usize {
        self.rare.bytes() + self.common.bytes()
    }
}
