//! The lists of the prefix search. That of a common term is divided into *tiers* by its items' rests.
//!
//! A pair's cosine is at most the product of the two rests at its first shared term. A common term comes late
//! in most items' orders, where rests are short, so a search can skip most of its list and lose no match.

use smallvec::SmallVec;

use super::postings::{TermList, TermLists};
use crate::index::lists::{ListMap, PostingList};
use crate::index::store::Slot;
use crate::kernels::{BoundedPosting, prefetch};
use crate::record::Term;

pub(super) const TIERS: usize = 8;

/// A posting on its way to the list of its term.
#[derive(Clone, Copy)]
pub(crate) struct PrefixPosting {
    pub(super) term: Term,
    pub(super) posting: BoundedPosting,
    /// The item's rest at the term, if the term is common.
    pub(super) rest: Option<f32>,
}

/// The list of a common term. A search reads the start of it, and then only the tiers that it needs.
#[derive(Default)]
#[repr(C)]
pub(super) struct TieredList {
    /// The postings of all tiers.
    length: usize,
    /// For each tier, a rest that none of its postings exceeds.
    longest_rests: [f32; TIERS],
    /// From the tier of the longest rests.
    tiers: [Vec<BoundedPosting>; TIERS],
}

fn tier_of(rest: f32) -> usize {
    (((1.0 - rest) * TIERS as f32) as usize).min(TIERS - 1)
}

impl TieredList {
    /// The tiers whose longest rest `may_reach` the floor, each with that rest.
    #[inline]
    pub(super) fn tiers(
        &self,
        may_reach: impl Fn(f32) -> bool,
    ) -> impl Iterator<Item = (&[BoundedPosting], f32)> {
        let tiers = self.tiers.iter().zip(self.longest_rests).filter(move |&(_, rest)| may_reach(rest));
        tiers.map(|(postings, rest)| (&postings[..], rest))
    }
}

impl PostingList for TieredList {
    type Posting = (f32, BoundedPosting);

    #[inline]
    fn push(&mut self, (rest, posting): Self::Posting) -> usize {
        let tier = tier_of(rest);
        self.length += 1;
        self.longest_rests[tier] = self.longest_rests[tier].max(rest);
        PostingList::push(&mut self.tiers[tier], posting)
    }

    #[inline]
    fn prefetch_length(&self, &(rest, _): &Self::Posting) {
        prefetch(&self.longest_rests[tier_of(rest)]);
        prefetch(&self.tiers[tier_of(rest)]);
    }

    #[inline]
    fn prefetch_end(&self, (rest, posting): &Self::Posting) {
        self.tiers[tier_of(*rest)].prefetch_end(posting);
    }

    fn retain(&mut self, keep: impl Fn(&Self::Posting) -> bool) {
        for (postings, rest) in self.tiers.iter_mut().zip(self.longest_rests) {
            PostingList::retain(postings, |&posting| keep(&(rest, posting)));
        }
        self.length = self.tiers.iter().map(Vec::len).sum();
    }

    fn bytes(&self) -> usize {
        self.tiers.iter().map(PostingList::bytes).sum()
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
            Self::Tiered(list) => list.length,
        }
    }

    pub(super) fn slots(self) -> Vec<Slot> {
        match self {
            Self::Single(slot) => vec![slot],
            Self::Whole(postings) => postings.iter().map(|posting| posting.slot()).collect(),
            Self::Tiered(list) => list.tiers.iter().flatten().map(|posting| posting.slot()).collect(),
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
        const AT_ONCE: usize = 512;
        for chunk in postings.chunks(AT_ONCE) {
            // Which terms are common is unpredictable, so their positions are parted without a branch.
            let (mut common, mut rare, mut commons) = ([0_u16; AT_ONCE], [0_u16; AT_ONCE], 0);
            for (at, new) in chunk.iter().enumerate() {
                (common[commons], rare[at - commons]) = (at as u16, at as u16);
                commons += usize::from(new.rest.is_some());
            }
            let tiered = |&at: &u16| {
                let PrefixPosting { term, posting, rest } = chunk[usize::from(at)];
                (term, (rest.unwrap_or(0.0), posting))
            };
            self.common.push_each(&common[..commons], tiered);
            let plain = |at: &u16| {
                let (term, (_, posting)) = tiered(at);
                (term, posting, posting.slot())
            };
            self.rare.append(&rare[..chunk.len() - commons], plain, &mut postings_of);
        }
    }

    pub(super) fn remove(&mut self, term: Term, is_common: bool) {
        if is_common { _ = self.common.take(&term) } else { self.rare.remove(term) }
    }

    pub(super) fn sweep_part(&mut self, part: usize, is_kept: impl Fn(Slot) -> bool) {
        self.rare.sweep_part(part, |posting| is_kept(posting.slot()), |&slot| is_kept(slot));
        self.common.retain_in(part, |_, list| list.retain(|(_, posting)| is_kept(posting.slot())));
    }

    pub(super) fn bytes(&self) -> usize {
        self.rare.bytes() + self.common.bytes()
    }
}
