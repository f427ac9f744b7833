//! A set of table numbers, stored as a bitset.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::bits::set_bits;

/// The tables in one word of the bitset. The usual index has no more than this, so the set of an item's live
/// copies takes two bytes.
pub(crate) const WORD_TABLES: u16 = 16;

/// The word and the bit that stand for `table`.
#[inline]
pub(crate) fn position(table: u16) -> (usize, u16) {
    (usize::from(table / WORD_TABLES), 1 << (table % WORD_TABLES))
}

/// A set of tables. The last word is never zero, so the empty set has no words.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TableSet(SmallVec<[u16; 8]>);

impl TableSet {
    /// The set of all tables of an index that has this many.
    pub(crate) fn all(tables: u16) -> Self {
        let mut words = SmallVec::from_elem(u16::MAX, (tables / WORD_TABLES).into());
        if !tables.is_multiple_of(WORD_TABLES) {
            words.push((1 << (tables % WORD_TABLES)) - 1);
        }
        Self(words)
    }

    pub(crate) fn words(&self) -> &[u16] {
        &self.0
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, table: u16) -> bool {
        let (word, bit) = position(table);
        self.0.get(word).is_some_and(|word| word & bit != 0)
    }

    /// Adds all the tables of `other` to this set.
    pub(crate) fn add(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(own, word)| *own |= word);
    }

    /// Whether the set is well formed, not empty, and within the first `tables` tables.
    pub(crate) fn is_among(&self, tables: u16) -> bool {
        let all = Self::all(tables);
        let is_within =
            self.0.len() <= all.0.len() && self.0.iter().zip(&all.0).all(|(own, all)| own & !all == 0);
        is_within && self.0.last().is_some_and(|&word| word != 0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = u16> {
        tables_in(&self.0)
    }
}

/// The tables whose bits are set in `words`.
pub(crate) fn tables_in(words: &[u16]) -> impl Iterator<Item = u16> {
    (0..).zip(words).flat_map(|(index, &word): (u16, _)| each_table(WORD_TABLES * index, word.into()))
}

/// The tables whose bits are set in `bits`, where the lowest bit stands for table `first`.
#[inline]
pub(crate) fn each_table(first: u16, bits: u32) -> impl Iterator<Item = u16> {
    set_bits(bits.into()).map(move |position| first + position as u16)
}

impl FromIterator<u16> for TableSet {
    fn from_iter<I: IntoIterator<Item = u16>>(tables: I) -> Self {
        let mut words = SmallVec::new();
        for (word, bit) in tables.into_iter().map(position) {
            if word >= words.len() {
                words.resize(word + 1, 0);
            }
            words[word] |= bit;
        }
        Self(words)
    }
}
