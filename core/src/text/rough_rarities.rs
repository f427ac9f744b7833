//! The rarities of terms in a table that stays in cache, for the searches whose answers do not depend on them.

use crate::record::Term;

const PLACES: usize = 1 << 17;

/// A rarity is kept as the bits of its float from this one up, which makes eight levels to a doubling.
const LEVEL_SHIFT: u32 = 20;
/// The bits of 0.5, the least rarity, as level 0.
const FIRST_LEVEL: u32 = 0.5_f32.to_bits() >> LEVEL_SHIFT;

/// A level of rarity for each hash of a term. Terms with one hash have the level of the commonest.
#[derive(Debug)]
pub(crate) struct RoughRarities(Box<[u8; PLACES]>);

fn level_of(rarity: f32) -> u8 {
    (rarity.to_bits() >> LEVEL_SHIFT).saturating_sub(FIRST_LEVEL).try_into().unwrap_or(u8::MAX)
}

/// A term has the same place in every scope.
fn place_of(term: Term) -> usize {
    term.unsalted_bits() as usize % PLACES
}

impl RoughRarities {
    pub(crate) const BYTES: usize = PLACES;

    /// The table of the terms that have been `seen`, in which all others have the `unseen` rarity.
    pub(super) fn new(seen: impl Iterator<Item = (Term, f32)>, unseen: f32) -> Self {
        let mut levels = Box::new([level_of(unseen); PLACES]);
        for (term, rarity) in seen {
            levels[place_of(term)] = levels[place_of(term)].min(level_of(rarity));
        }
        Self(levels)
    }

    /// At most the rarity of `term`, and for most terms within an eighth of it.
    #[inline]
    pub(crate) fn of(&self, term: Term) -> f32 {
        f32::from_bits((FIRST_LEVEL + u32::from(self.0[place_of(term)])) << LEVEL_SHIFT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rough_rarity_is_just_below_the_true_one_unless_a_commoner_term_has_its_place() {
        let terms: Vec<_> =
            (0..5000).map(|at| (Term::new(&at.to_string()), 0.5 + (at * at) as f32)).collect();
        let table = RoughRarities::new(terms.iter().copied(), 1e8);
        assert!(terms.iter().all(|&(term, rarity)| table.of(term) <= rarity));
        let near = terms.iter().filter(|&&(term, rarity)| table.of(term) * 1.125 > rarity).count();
        assert!((4800..5000).contains(&near), "{near}");
        assert!(table.of(Term::new("unseen")) > 8e7);
    }
}
