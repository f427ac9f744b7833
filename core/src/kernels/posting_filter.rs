//! Filters the postings of single-MinHash tables, to skip the items that cannot score high enough for a
//! query.

use bytemuck::{Pod, Zeroable};

/// An item's entry in the posting list of one of its terms, with enough about the item to bound its score.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Posting {
    /// A Bloom filter of the item's terms.
    pub signature: u64,
    /// The item's slot in the store.
    pub slot: u32,
    /// The low [`Posting::TABLES`] bits are the tables in which the item has this term as its key. The high
    /// byte is the posting's *level*: the term's quantised weight in the item, or under Jaccard the item's
    /// size.
    pub tag: u32,
}

impl Posting {
    /// The number of tables that one posting can stand for.
    pub const TABLES: u16 = 24;

    #[inline]
    pub(super) fn level(&self) -> usize {
        (self.tag >> Self::TABLES) as usize % PostingFilter::LEVELS
    }
}

/// Which postings can matter to a query.
///
/// A query term's *mass* is its squared weight. A posting's mass is `base_mass` plus the masses of those
/// `terms` whose bits are all in its signature. The posting passes if it is in one of `tables` and has the
/// mass that is `needed` at its level.
#[derive(Debug, Clone, Default)]
pub struct PostingFilter {
    /// A set of tables, as in [`Posting::tag`].
    pub tables: u32,
    /// The signature and mass of each term that is tested.
    pub terms: Vec<(u64, u32)>,
    /// The summed mass of the terms that are not tested, which every item is assumed to have.
    pub base_mass: u32,
    /// The least mass that passes, by level.
    pub needed: [u32; PostingFilter::LEVELS],
}

impl PostingFilter {
    /// Levels run from 0 to one less than this.
    pub const LEVELS: usize = 32;

    /// Whether `posting` passes.
    #[inline]
    pub fn passes(&self, posting: &Posting) -> bool {
        let held =
            self.terms.iter().map(|&(bits, mass)| if posting.signature & bits == bits { mass } else { 0 });
        posting.tag & self.tables != 0
            && held.fold(self.base_mass, u32::wrapping_add) >= self.needed[posting.level()]
    }
}

/// Appends the postings whose bits are set in `passed`.
#[cfg(target_arch = "x86_64")]
#[inline]
pub(super) fn keep_passed(postings: &[Posting], mut passed: u32, out: &mut Vec<Posting>) {
    while passed != 0 {
        out.push(postings[passed.trailing_zeros() as usize]);
        passed &= passed - 1;
    }
}
