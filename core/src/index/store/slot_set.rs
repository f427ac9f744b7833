//! A set of slots, a bit each: small enough to stay in cache while a bucket is scanned.

use super::Slot;

/// A bitmap that grows as slots are inserted.
#[derive(Debug, Clone, Default)]
pub(crate) struct SlotSet(Vec<u64>);

impl SlotSet {
    #[inline]
    fn position(slot: Slot) -> (usize, u64) {
        (slot as usize / 64, 1 << (slot % 64))
    }

    #[inline]
    pub(crate) fn contains(&self, slot: Slot) -> bool {
        let (word, bit) = Self::position(slot);
        self.0.get(word).is_some_and(|word| word & bit != 0)
    }

    /// Returns whether `slot` was absent.
    #[inline]
    pub(crate) fn insert(&mut self, slot: Slot) -> bool {
        let (word, bit) = Self::position(slot);
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        let absent = self.0[word] & bit == 0;
        self.0[word] |= bit;
        absent
    }

    pub(crate) fn remove_all(&mut self, slots: &[Slot]) {
        for (word, bit) in slots.iter().copied().map(Self::position) {
            if let Some(word) = self.0.get_mut(word) {
                *word &= !bit;
            }
        }
    }
}
