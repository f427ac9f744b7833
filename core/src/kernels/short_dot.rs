//! The dot product of a short sparse query with any sparse vector, which compares [`LANES`] of that vector's terms at once.
//!
//! A *feature* has its term in the high 48 bits, and its weight in the low 16. Only the high halves of features are
//! compared with each term of the query. That finds the one query feature whose low half may match too.

use super::LANES;

/// The bits of a feature's low half that belong to its term.
pub(super) const TERM_BITS: u32 = 0xffff_0000;

/// A query of up to [`LANES`] features, no two of which have the same high half.
#[derive(Debug, Clone)]
pub struct ShortQuery {
    /// The high and the low half of each feature.
    halves: [[u32; 2]; LANES],
    length: usize,
}

impl ShortQuery {
    /// The query with these `features`, which must be sorted. `None` if they do not make a short one.
    #[inline]
    pub fn new(features: &[u64]) -> Option<Self> {
        if features.len() > LANES || features.windows(2).any(|pair| pair[0] >> 32 == pair[1] >> 32) {
            return None;
        }
        let mut halves = [[0; 2]; LANES];
        halves
            .iter_mut()
            .zip(features)
            .for_each(|(halves, &feature)| *halves = [(feature >> 32) as u32, feature as u32]);
        Some(Self { halves, length: features.len() })
    }

    #[inline(always)]
    pub(super) fn halves(&self) -> &[[u32; 2]] {
        &self.halves[..self.length.min(LANES)]
    }
}

/// The kernel for the instruction sets that have no version of their own.
#[inline(always)]
pub(super) fn short_dot(query: &ShortQuery, features: &[u64]) -> Option<i32> {
    const GROUP: usize = LANES / 2;
    let (mut sum, mut any_shared) = (0_i32, false);
    for group in features.chunks(GROUP) {
        // A short group is filled with repeats of its last feature, which do not count.
        let feature = |lane: usize| group[lane.min(group.len() - 1)];
        let high: [u32; GROUP] = std::array::from_fn(|lane| (feature(lane) >> 32) as u32);
        let low: [u32; GROUP] = std::array::from_fn(|lane| feature(lane) as u32);
        // Until a lane meets its high half, it has a low half of another term.
        let mut own = low.map(|low| !low);
        for &[own_high, own_low] in query.halves() {
            for lane in 0..GROUP {
                own[lane] = if high[lane] == own_high { own_low } else { own[lane] };
            }
        }
        for lane in 0..GROUP {
            let is_shared = ((own[lane] ^ low[lane]) & TERM_BITS == 0) & (lane < group.len());
            sum = sum.wrapping_add(
                i32::from(is_shared) * i32::from(own[lane] as i16) * i32::from(low[lane] as i16),
            );
            any_shared |= is_shared;
        }
    }
    any_shared.then_some(sum)
}
