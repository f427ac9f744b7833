//! The kernels of hashing, in which each lane is one hash function or one input.
//!
//! Lanes are independent, so the compiler vectorises these loops for whichever instruction set they are
//! inlined into, and one source serves all instruction sets.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2};

use super::LANES;
use crate::base::hash;

/// A 32-bit bijection with low bias; the constants are Chris Wellons's `lowbias32`.
#[inline(always)]
pub(super) fn scramble(mut x: u32) -> u32 {
    x = (x ^ (x >> 16)).wrapping_mul(0x7feb_352d);
    x = (x ^ (x >> 15)).wrapping_mul(0x846c_a68b);
    x ^ (x >> 16)
}

/// Turns random `bits` into a draw that is close to standard normal.
///
/// A cheaper distribution would not do, because a vector of few terms is too short for the central limit
/// theorem. With random signs its projections would tie, and with uniform draws its collisions would depend
/// on direction as well as angle.
#[inline(always)]
pub(super) fn gaussian(bits: u32) -> f32 {
    let halves = (bits & 0x00ff_00ff) + ((bits >> 8) & 0x00ff_00ff);
    let byte_sum = ((halves & 0xffff) + (halves >> 16)) as i32;
    let dither = bits as i32 as f32 * (1.0 / 4_294_967_296.0);
    let x = ((byte_sum - 510) as f32 + dither) * (1.0 / 147.8);
    // The cubic term lifts the kurtosis of a sum of four uniforms, 2.7, to the normal's 3.
    x * (0.948 + 0.019 * x * x)
}

/// An Exp(1) draw: minus the logarithm of a uniform, to a relative error of 1e-5.
#[inline(always)]
pub(super) fn exponential(bits: u32) -> f32 {
    let uniform = ((bits >> 8) | 1) as i32 as f32 * (1.0 / 16_777_216.0);
    // A mantissa centred on 1 keeps the small draws precise, and those are the ones that decide a MinHash.
    let exponent = (uniform.to_bits() as i32 - FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let mantissa = f32::from_bits((uniform.to_bits() as i32 - (exponent << 23)) as u32);
    let s = (1.0 - mantissa) / (1.0 + mantissa);
    let square = s * s;
    s * (2.0 + square * (2.0 / 3.0 + square * 0.4)) - exponent as f32 * LN_2
}

#[inline(always)]
pub(super) fn project_sparse(salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[f32; LANES]]) {
    for (salts, out) in salts.iter().zip(out) {
        let mut sums = [0.0; LANES];
        for &(term, weight) in terms {
            for lane in 0..LANES {
                sums[lane] += weight * gaussian(scramble(term ^ salts[lane]));
            }
        }
        *out = sums;
    }
}

/// Finds, in each lane, the first term with the least `rank(hash, number)`.
///
/// Tracking only the least hash, and inverting it at the end, is slower: the compiler then vectorises across the terms.
#[inline(always)]
fn argmin(
    salts: &[[u32; LANES]],
    terms: &[(u32, f32)],
    out: &mut [[u32; LANES]],
    rank: impl Fn(u32, f32) -> i32,
) {
    for (salts, out) in salts.iter().zip(out) {
        let mut least = [i32::MAX; LANES];
        let mut winners = [0; LANES];
        for &(term, number) in terms {
            for lane in 0..LANES {
                let rank = rank(scramble(term ^ salts[lane]), number);
                winners[lane] = if rank < least[lane] { term } else { winners[lane] };
                least[lane] = least[lane].min(rank);
            }
        }
        *out = winners;
    }
}

#[inline(always)]
pub(super) fn min_hash(salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[u32; LANES]]) {
    argmin(salts, terms, out, |hash, _| hash as i32);
}

#[inline(always)]
pub(super) fn weighted_min_hash(salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[u32; LANES]]) {
    // Positive floats order as their bits do.
    argmin(salts, terms, out, |hash, cost| (exponential(hash) * cost).to_bits() as i32);
}

/// Each hash is a long chain of dependent steps, so all runs take each step together.
#[inline(always)]
pub(super) fn hash_runs(parts: &[u64], out: &mut [u64]) {
    out.fill(0);
    for step in parts.windows(out.len()) {
        out.iter_mut().zip(step).for_each(|(run, &part)| *run = hash::extended(*run, part));
    }
}

/// Words are compared a cache line at a time, until they differ too much.
#[inline(always)]
pub(super) fn differ_in_at_most(most: u32, a: &[u64], b: &[u64]) -> bool {
    let mut differing = 0;
    for (a, b) in a.chunks(8).zip(b.chunks(8)) {
        for (a, b) in a.iter().zip(b) {
            differing += (a ^ b).count_ones();
        }
        if differing > most {
            return false;
        }
    }
    true
}

/// Defines, in the calling module and with the given attributes, the kernels whose source all instruction
/// sets share. That module must have `within_row`, `between_rows` and `at_least_mask`, for
/// [`super::rotation::RotationSteps`].
macro_rules! instantiate {
    ($(#[$attribute:meta])*) => {
        $(#[$attribute])*
        pub(super) fn project_sparse(salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[f32; LANES]]) {
            super::lanewise::project_sparse(salts, terms, out);
        }

        $(#[$attribute])*
        pub(super) fn min_hash(salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[u32; LANES]]) {
            super::lanewise::min_hash(salts, terms, out);
        }

        $(#[$attribute])*
        pub(super) fn weighted_min_hash(salts: &[[u32; LANES]], terms: &[(u32, f32)], out: &mut [[u32; LANES]]) {
            super::lanewise::weighted_min_hash(salts, terms, out);
        }

        $(#[$attribute])*
        pub(super) fn hash_runs(parts: &[u64], out: &mut [u64]) {
            super::lanewise::hash_runs(parts, out);
        }

        $(#[$attribute])*
        pub(super) fn differ_in_at_most(most: u32, a: &[u64], b: &[u64]) -> bool {
            super::lanewise::differ_in_at_most(most, a, b)
        }

        $(#[$attribute])*
        pub(super) fn sign_code(rotations: &super::Rotations, vector: &[i16], scratch: &mut Vec<[f32; LANES]>) -> Code {
            let (within, between) = (|row, signs| within_row(row, signs), |a, b| between_rows(a, b));
            let at_least_mask = |lanes, least| at_least_mask(lanes, least);
            super::rotation::RotationSteps { within, between, at_least_mask }.code(rotations, vector, scratch)
        }
    };
}
pub(super) use instantiate;
