//! The length of each long item over its common terms, which lets an exact search leave their lists unread.
//!
//! Terms fall into *classes* by rarity. By the Cauchy-Schwarz inequality, the terms from some class on add no
//! more to a cosine than the product of the two vectors' lengths over those terms, their *rests*.

use super::scale::Scale;
use crate::base::budget::PARTS;
use crate::index::store::Slot;
use crate::item::ItemData;
use crate::record::Term;
use crate::text::TermWeights;

/// The greatest rarity in each class of common terms.
const CLASS_RARITIES: [f32; 3] = [64.0, 16.0, 4.0];

/// The number of classes of common terms. The rare terms make one more, class 0.
pub(super) const COMMON_CLASSES: usize = CLASS_RARITIES.len();

/// A unit vector's rest from each class of common terms on, in 255ths, rounded up.
pub(super) type ClassRests = [u8; COMMON_CLASSES];

pub(super) fn class_of(term: Term, weights: &TermWeights) -> usize {
    let rarity = weights.rarity(term);
    CLASS_RARITIES.iter().filter(|&&most| rarity <= most && rarity < weights.unseen_rarity()).count()
}

pub(super) fn rests_of(item: &ItemData, scale: Scale, weights: &TermWeights) -> ClassRests {
    let mut masses = [0; 1 + COMMON_CLASSES];
    for feature in item.vector().features() {
        // A weight can round to zero, and its term is shared all the same.
        masses[class_of(feature.term(), weights)] += feature.squared_weight().max(1);
    }
    std::array::from_fn(|class| match masses[class + 1..].iter().sum::<u32>() {
        0 => 0,
        mass => (255.0 * scale.rest(mass as f32 / item.squared_length() as f32) + 1.0) as u8,
    })
}

/// The rests of all listed items: for each class, a byte for each slot. Other slots have zeros.
#[derive(Default)]
pub(super) struct RestColumns([Vec<u8>; COMMON_CLASSES]);

impl RestColumns {
    /// The rests over the classes after this one.
    pub(super) fn after(&self, class: usize) -> &[u8] {
        &self.0[class]
    }

    pub(super) fn set(&mut self, slot: Slot, rests: ClassRests) {
        for (column, rest) in self.0.iter_mut().zip(rests) {
            column.resize(column.len().max(slot as usize + 1), 0);
            column[slot as usize] = rest;
        }
    }

    pub(super) fn sweep_part(&mut self, part: usize, is_kept: impl Fn(Slot) -> bool) {
        for slot in (part as Slot..self.0[0].len() as Slot).step_by(PARTS).filter(|&slot| !is_kept(slot)) {
            self.set(slot, ClassRests::default());
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}
