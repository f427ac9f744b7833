//! Kernels on Arm's 128-bit registers. Loads are casts of whole arrays, so none can leave its slice.
//!
//! The kernels that are not here use the portable loops, which the compiler vectorises well for NEON.

use std::arch::aarch64::*;

use bytemuck::cast;

use super::bounded::{
    self, BoundedPosting, LAST_OFFSET, LAST_SLOPE, QueryBound, SIGNATURE_BITS, STEP, STEP_BITS, STEPS,
};
pub(super) use super::portable::{add_where, find_at_least, project_dense, short_dot, sift, sift_sets};
use super::portable::{between_rows, within_row};
use super::{CLASSES, COUNT_LANES, Code, CodeBlock, LANES};

super::lanewise::instantiate!(#[target_feature(enable = "neon")]);

#[target_feature(enable = "neon")]
pub(super) fn dot(a: &[i16], b: &[i16]) -> i32 {
    // Use four accumulators, so that no multiply-add waits for the one before it.
    let mut sums = [vdupq_n_s32(0); 4];
    for (&a, &b) in a.as_chunks::<32>().0.iter().zip(b.as_chunks::<32>().0) {
        let (a, b): ([int16x8_t; 4], [int16x8_t; 4]) = (cast(a), cast(b));
        for ((sum, a), b) in sums.iter_mut().zip(a).zip(b) {
            *sum = vmlal_high_s16(vmlal_s16(*sum, vget_low_s16(a), vget_low_s16(b)), a, b);
        }
    }
    vaddvq_s32(vaddq_s32(vaddq_s32(sums[0], sums[1]), vaddq_s32(sums[2], sums[3])))
}

#[target_feature(enable = "neon")]
pub(super) fn compare_codes(blocks: &[CodeBlock], queries: &[Code], rows: &mut [&mut [[u8; LANES]]]) {
    for (index, block) in blocks.iter().enumerate() {
        for (query, row) in queries.iter().zip(&mut *rows) {
            // A byte gains at most 8 from each of the 16 words, so it cannot overflow.
            let mut counts = [vdupq_n_u8(0); 4];
            for (&words, &own) in block.0.iter().zip(query) {
                for (counts, words) in counts.iter_mut().zip(cast::<_, [uint8x16_t; 4]>(words)) {
                    *counts = vaddq_u8(*counts, vcntq_u8(veorq_u8(words, cast(vdupq_n_u32(own)))));
                }
            }
            let sum = |front, back| vqmovn_u16(vpaddq_u16(vpaddlq_u8(front), vpaddlq_u8(back)));
            let differing = vcombine_u8(sum(counts[0], counts[1]), sum(counts[2], counts[3]));
            row[index] = cast(vmvnq_u8(vminq_u8(differing, vdupq_n_u8(254))));
        }
    }
}

#[target_feature(enable = "neon")]
pub(super) fn bound(postings: &[BoundedPosting], query_bound: &QueryBound<'_>, out: &mut Vec<u64>) {
    let of_four = |[front, back]: [uint32x4_t; 2]| {
        let (summaries, mut sums) = (vuzp2q_u32(front, back), vdupq_n_f32(query_bound.untested));
        for &(signature, weight) in query_bound.tested {
            let has = vceqzq_u32(vbicq_u32(vdupq_n_u32(signature), summaries));
            sums = vaddq_f32(sums, cast(vandq_u32(has, vdupq_n_u32(weight.to_bits()))));
        }
        let steps = vshrq_n_u32::<{ SIGNATURE_BITS as i32 }>(summaries);
        let own = vmulq_n_f32(vcvtq_f32_u32(vshrq_n_u32::<{ STEP_BITS as i32 }>(steps)), query_bound.weight);
        let heaviest = vcvtq_f32_u32(vandq_u32(steps, vdupq_n_u32(STEPS)));
        let last = vsubq_f32(vmulq_n_f32(heaviest, LAST_SLOPE), vdupq_n_f32(LAST_OFFSET));
        let later = vmulq_f32(sums, vmaxq_f32(heaviest, last));
        vmulq_n_f32(vaddq_f32(own, later), STEP)
    };
    let bounds = |group: &[BoundedPosting; LANES]| cast(cast::<_, [[uint32x4_t; 2]; 4]>(*group).map(of_four));
    bounded::append_bounded(postings, query_bound.least, out, bounds, |lanes, least| {
        at_least_mask(lanes, least)
    });
}

#[target_feature(enable = "neon")]
#[inline]
fn at_least_mask(lanes: [f32; LANES], least: f32) -> u32 {
    let own_bits: [uint32x4_t; 4] = cast(std::array::from_fn::<u32, LANES, _>(|lane| 1 << lane));
    let mut bits = vdupq_n_u32(0);
    for (lanes, own_bits) in cast::<_, [float32x4_t; 4]>(lanes).into_iter().zip(own_bits) {
        bits = vorrq_u32(bits, vandq_u32(vcgeq_f32(lanes, vdupq_n_f32(least)), own_bits));
    }
    vaddvq_u32(bits)
}

#[target_feature(enable = "neon")]
pub(super) fn mask_at_least(
    counts: &[[u8; COUNT_LANES]],
    classes: &[[u8; COUNT_LANES]],
    least: [u8; CLASSES],
    masks: &mut [u64],
) {
    let bits: uint8x16_t = cast([0x8040_2010_0804_0201_u64; 2]);
    for ((&counts, &classes), mask) in counts.iter().zip(classes).zip(masks) {
        let (counts, classes): ([uint8x16_t; 4], [uint8x16_t; 4]) = (cast(counts), cast(classes));
        let passed = |at: usize| vandq_u8(vcgeq_u8(counts[at], vqtbl1q_u8(cast(least), classes[at])), bits);
        // Three rounds of adding neighbours gather each eight lanes' bits in one byte.
        let sums = vpaddq_u8(vpaddq_u8(passed(0), passed(1)), vpaddq_u8(passed(2), passed(3)));
        *mask = cast::<_, [u64; 2]>(vpaddq_u8(sums, sums))[0];
    }
}
