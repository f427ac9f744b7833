//! Kernels on 256-bit registers. Loads are casts of whole arrays, or are masked, so none can leave its slice.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::bounded::{
    self, BoundedPosting, LAST_OFFSET, LAST_SLOPE, QueryBound, SIGNATURE_BITS, STEP, STEP_BITS, STEPS,
};
use super::posting_filter::keep_passed;
use super::rotation::{LaneRow, PARTNERS};
use super::set_filter::{PARITIES, PARITY_BITS, SetFilter, SetPosting};
use super::short_dot::{ShortQuery, TERM_BITS};
use super::{CLASSES, COUNT_LANES, Code, CodeBlock, LANES, PlaneRow, Posting, PostingFilter, portable};

super::lanewise::instantiate!(#[target_feature(enable = "avx2,popcnt")]);

/// The number of set bits in each value from 0 to 15, once for each half of a register.
const NIBBLE_BITS: [[u8; 16]; 2] = [[0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4]; 2];

#[target_feature(enable = "avx2")]
pub(super) fn dot(a: &[i16], b: &[i16]) -> i32 {
    let mut sums = _mm256_setzero_si256();
    for (&a, &b) in a.as_chunks::<16>().0.iter().zip(b.as_chunks::<16>().0) {
        sums = _mm256_add_epi32(sums, _mm256_madd_epi16(cast(a), cast(b)));
    }
    cast::<_, [i32; 8]>(sums).into_iter().fold(0, i32::wrapping_add)
}

#[target_feature(enable = "avx2")]
pub(super) fn project_dense(planes: &[PlaneRow], vector: &[i16], out: &mut [[f32; LANES]]) {
    let pairs = vector.as_chunks::<2>().0;
    for (rows, out) in planes.chunks_exact(pairs.len()).zip(out) {
        let mut sums = [_mm256_setzero_si256(); 2];
        for (row, &pair) in rows.iter().zip(pairs) {
            let (row, pair): ([__m256i; 2], _) = (cast(row.0), _mm256_set1_epi32(cast(pair)));
            sums[0] = _mm256_add_epi32(sums[0], _mm256_madd_epi16(row[0], pair));
            sums[1] = _mm256_add_epi32(sums[1], _mm256_madd_epi16(row[1], pair));
        }
        *out = cast([_mm256_cvtepi32_ps(sums[0]), _mm256_cvtepi32_ps(sums[1])]);
    }
}

/// The low and the high half of each byte.
#[inline]
#[target_feature(enable = "avx2")]
fn nibbles(bytes: __m256i) -> [__m256i; 2] {
    let nibble = _mm256_set1_epi8(0x0f);
    [_mm256_and_si256(bytes, nibble), _mm256_and_si256(_mm256_srli_epi16::<4>(bytes), nibble)]
}

/// The sum of each word's four bytes.
#[inline]
#[target_feature(enable = "avx2")]
fn byte_sums(bytes: __m256i) -> __m256i {
    _mm256_madd_epi16(_mm256_maddubs_epi16(bytes, _mm256_set1_epi8(1)), _mm256_set1_epi16(1))
}

#[target_feature(enable = "avx2")]
pub(super) fn compare_codes(blocks: &[CodeBlock], queries: &[Code], rows: &mut [&mut [[u8; LANES]]]) {
    // Split the queries and each block into nibbles once, and not again for each pair.
    let split = |query: &Code| query.map(|word| [word & 0x0f0f_0f0f, word >> 4 & 0x0f0f_0f0f]);
    let queries: Vec<_> = queries.iter().map(split).collect();
    let mut split = [[[_mm256_setzero_si256(); 2]; 2]; 16];
    for (index, block) in blocks.iter().enumerate() {
        blocks.get(index + 2).into_iter().flat_map(|later| &later.0).for_each(super::prefetch);
        for (split, &words) in split.iter_mut().zip(&block.0) {
            let [front, back]: [__m256i; 2] = cast(words);
            *split = [nibbles(front), nibbles(back)];
        }
        for (query, row) in queries.iter().zip(&mut *rows) {
            // A byte gains at most 8 from each of the 16 words, so it cannot overflow.
            let mut counts = [_mm256_setzero_si256(); 2];
            for (halves, own) in split.iter().zip(query) {
                for (counts, nibbles) in counts.iter_mut().zip(halves) {
                    for (&nibbles, &own) in nibbles.iter().zip(own) {
                        let differing = _mm256_xor_si256(nibbles, _mm256_set1_epi32(own as i32));
                        *counts = _mm256_add_epi8(*counts, _mm256_shuffle_epi8(cast(NIBBLE_BITS), differing));
                    }
                }
            }
            // Packing works within each half of a register, so the middle quarters are swapped back.
            let differing = _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi32(
                byte_sums(counts[0]),
                byte_sums(counts[1]),
            ));
            let [front, back]: [__m128i; 2] = cast(differing);
            let differing = _mm_min_epu8(_mm_packus_epi16(front, back), _mm_set1_epi8(254u8 as i8));
            row[index] = cast(_mm_xor_si128(differing, _mm_set1_epi8(-1)));
        }
    }
}

#[target_feature(enable = "avx2")]
#[inline]
fn within_row(row: LaneRow, signs: LaneRow) -> LaneRow {
    let (mut halves, signs): ([__m256; 2], [__m256; 2]) = (cast(row), cast(signs));
    for (half, signs) in halves.iter_mut().zip(signs) {
        *half = _mm256_mul_ps(*half, signs);
        for &(partners, signs) in &PARTNERS[..3] {
            let ([partners, _], [signs, _]): ([__m256i; 2], [__m256; 2]) = (cast(partners), cast(signs));
            *half = _mm256_add_ps(_mm256_permutevar8x32_ps(*half, partners), _mm256_mul_ps(*half, signs));
        }
    }
    cast([_mm256_add_ps(halves[0], halves[1]), _mm256_sub_ps(halves[0], halves[1])])
}

#[target_feature(enable = "avx2")]
#[inline]
fn between_rows(a: LaneRow, b: LaneRow) -> [LaneRow; 2] {
    let ([a, c], [b, d]): ([__m256; 2], [__m256; 2]) = (cast(a), cast(b));
    cast([_mm256_add_ps(a, b), _mm256_add_ps(c, d), _mm256_sub_ps(a, b), _mm256_sub_ps(c, d)])
}

#[target_feature(enable = "avx2")]
#[inline]
fn at_least_mask(lanes: [f32; LANES], least: f32) -> u32 {
    let [front, back]: [__m256; 2] = cast(lanes);
    let bits = |half| _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_GE_OQ>(half, _mm256_set1_ps(least))) as u32;
    bits(back) << 8 | bits(front)
}

/// The second halves of eight postings.
#[inline]
#[target_feature(enable = "avx2")]
fn summaries([front, back]: [__m256; 2]) -> __m256i {
    _mm256_permute4x64_epi64::<0b11_01_10_00>(cast(_mm256_shuffle_ps::<0b11_01_11_01>(front, back)))
}

#[target_feature(enable = "avx2")]
pub(super) fn bound(postings: &[BoundedPosting], query_bound: &QueryBound<'_>, out: &mut Vec<u64>) {
    let of_eight = |postings| {
        let summaries = summaries(postings);
        let mut sums = _mm256_set1_ps(query_bound.untested);
        for &(signature, weight) in query_bound.tested {
            let missing = _mm256_andnot_si256(summaries, _mm256_set1_epi32(signature as i32));
            let has = _mm256_cmpeq_epi32(missing, _mm256_setzero_si256());
            sums = _mm256_add_ps(sums, _mm256_and_ps(cast(has), _mm256_set1_ps(weight)));
        }
        let steps = _mm256_srli_epi32::<{ SIGNATURE_BITS as i32 }>(summaries);
        let weights = _mm256_cvtepi32_ps(_mm256_srli_epi32::<{ STEP_BITS as i32 }>(steps));
        let heaviest = _mm256_cvtepi32_ps(_mm256_and_si256(steps, _mm256_set1_epi32(STEPS as i32)));
        let last =
            _mm256_sub_ps(_mm256_mul_ps(heaviest, _mm256_set1_ps(LAST_SLOPE)), _mm256_set1_ps(LAST_OFFSET));
        let heaviest = _mm256_max_ps(heaviest, last);
        let own = _mm256_mul_ps(weights, _mm256_set1_ps(query_bound.weight));
        _mm256_mul_ps(_mm256_add_ps(own, _mm256_mul_ps(sums, heaviest)), _mm256_set1_ps(STEP))
    };
    let bounds = |group: &[BoundedPosting; LANES]| {
        let [front, back] = cast(*group);
        cast([of_eight(front), of_eight(back)])
    };
    bounded::append_bounded(postings, query_bound.least, out, bounds, |lanes, least| {
        at_least_mask(lanes, least)
    });
}

#[target_feature(enable = "avx2,popcnt")]
pub(super) fn sift_sets(postings: &[SetPosting], filter: &SetFilter, out: &mut Vec<u64>) {
    let all = |value: u32| _mm256_set1_epi32(value as i32);
    let of_eight = |postings| {
        let summaries = summaries(postings);
        let sizes = _mm256_srli_epi32::<{ PARITY_BITS as i32 }>(summaries);
        let flipped = _mm256_and_si256(_mm256_xor_si256(summaries, all(filter.parities)), all(PARITIES));
        let [low, high] = nibbles(flipped);
        let bits = |nibbles| _mm256_shuffle_epi8(cast(NIBBLE_BITS), nibbles);
        let in_size = _mm256_abs_epi32(_mm256_sub_epi32(sizes, all(filter.size)));
        let differing =
            _mm256_cvtepi32_ps(_mm256_max_epi32(byte_sums(_mm256_add_epi8(bits(low), bits(high))), in_size));
        let sums = _mm256_cvtepi32_ps(_mm256_add_epi32(sizes, all(filter.size)));
        let bounds = _mm256_div_ps(_mm256_sub_ps(sums, differing), _mm256_add_ps(sums, differing));
        _mm256_blendv_ps(
            bounds,
            _mm256_set1_ps(1.0),
            cast(_mm256_cmpeq_epi32(sizes, all(filter.unknown_size))),
        )
    };
    let bounds = |group: &[SetPosting; LANES]| {
        let [front, back] = cast(*group);
        cast([of_eight(front), of_eight(back)])
    };
    bounded::append_bounded(postings, filter.least, out, bounds, |lanes, least| at_least_mask(lanes, least));
}

#[target_feature(enable = "avx2,popcnt")]
pub(super) fn sift(postings: &[Posting], filter: &PostingFilter, out: &mut Vec<Posting>) -> usize {
    let zero = _mm256_setzero_si256();
    let lane_bits = |mask| _mm256_movemask_ps(_mm256_castsi256_ps(mask)) as u32;
    let (groups, rest) = postings.as_chunks::<8>();
    let mut in_tables = 0;
    for group in groups {
        // Two 4 x 4 transposes, one in each half of the registers.
        let [a, b, c, d]: [__m256i; 4] = cast([0, 4, 1, 5, 2, 6, 3, 7].map(|index| group[index]));
        let (front, back) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
        let (low, high) = (_mm256_unpacklo_epi64(front, back), _mm256_unpackhi_epi64(front, back));
        let tags = _mm256_unpackhi_epi64(_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
        let mut masses = _mm256_set1_epi32(filter.base_mass as i32);
        for &(bits, mass) in &filter.terms {
            let missing = _mm256_or_si256(
                _mm256_andnot_si256(low, _mm256_set1_epi32(bits as i32)),
                _mm256_andnot_si256(high, _mm256_set1_epi32((bits >> 32) as i32)),
            );
            masses = _mm256_add_epi32(
                masses,
                _mm256_and_si256(_mm256_cmpeq_epi32(missing, zero), _mm256_set1_epi32(mass as i32)),
            );
        }
        let needed = cast(group.map(|posting| filter.needed[posting.level()]));
        let enough = lane_bits(_mm256_cmpeq_epi32(_mm256_max_epu32(masses, needed), masses));
        let listed = 0xff
            ^ lane_bits(_mm256_cmpeq_epi32(
                _mm256_and_si256(tags, _mm256_set1_epi32(filter.tables as i32)),
                zero,
            ));
        in_tables += listed.count_ones() as usize;
        keep_passed(group, listed & enough, out);
    }
    in_tables + portable::sift(rest, filter, out)
}

#[target_feature(enable = "avx2")]
pub(super) fn add_where(bitmap: &[u64], change: i8, counts: &mut [[u8; COUNT_LANES]]) {
    // Each lane gets the byte of the bitmap that holds the lane's bit, and then tests that bit.
    let own_byte = cast([[0u8; 8], [1; 8], [2; 8], [3; 8]]);
    let own_bit = _mm256_set1_epi64x(i64::from_le_bytes([1, 2, 4, 8, 16, 32, 64, 128]));
    for (&bits, counts) in bitmap.iter().zip(counts) {
        for (half, bits) in counts.as_chunks_mut::<32>().0.iter_mut().zip([bits as i32, (bits >> 32) as i32])
        {
            let bytes = _mm256_shuffle_epi8(_mm256_set1_epi32(bits), own_byte);
            let is_set = _mm256_cmpeq_epi8(_mm256_and_si256(bytes, own_bit), own_bit);
            *half = cast(_mm256_add_epi8(cast(*half), _mm256_and_si256(is_set, _mm256_set1_epi8(change))));
        }
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn find_at_least(counts: &[[u8; COUNT_LANES]], least: u8) -> Option<usize> {
    let least = _mm256_set1_epi8(least as i8);
    let at_least_mask =
        |counts| _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_max_epu8(counts, least), counts)) as u32;
    for (chunk, &counts) in counts.iter().enumerate() {
        let [low, high]: [__m256i; 2] = cast(counts);
        if at_least_mask(_mm256_max_epu8(low, high)) != 0 {
            let found = u64::from(at_least_mask(high)) << 32 | u64::from(at_least_mask(low));
            return Some(chunk * COUNT_LANES + found.trailing_zeros() as usize);
        }
    }
    None
}

#[target_feature(enable = "avx2")]
pub(super) fn mask_at_least(
    counts: &[[u8; COUNT_LANES]],
    classes: &[[u8; COUNT_LANES]],
    least: [u8; CLASSES],
    masks: &mut [u64],
) {
    let least: __m256i = cast([least; 2]);
    for ((&counts, &classes), mask) in counts.iter().zip(classes).zip(masks) {
        let (counts, classes): ([__m256i; 2], [__m256i; 2]) = (cast(counts), cast(classes));
        let half = |half: usize| {
            let greater = _mm256_max_epu8(counts[half], _mm256_shuffle_epi8(least, classes[half]));
            u64::from(_mm256_movemask_epi8(_mm256_cmpeq_epi8(greater, counts[half])) as u32)
        };
        *mask = half(1) << 32 | half(0);
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn short_dot(query: &ShortQuery, features: &[u64]) -> Option<i32> {
    let (mut sums, mut any_shared) = (_mm256_setzero_si256(), _mm256_setzero_si256());
    for group in features.chunks(8) {
        let length = _mm256_set1_epi32(group.len() as i32);
        let half = |first: u32| {
            let present = _mm256_cmpgt_epi32(length, cast([0, 0, 1, 1, 2, 2, 3, 3].map(|lane| first + lane)));
            // A masked load waits for the cache lines that it spans, even if it reads no lane.
            let address =
                group.as_ptr().wrapping_add(if (first as usize) < group.len() { first as usize } else { 0 });
            // SAFETY: only the lanes of the mask are read, and each of those is a feature of `group`.
            _mm256_castsi256_ps(unsafe { _mm256_maskload_epi64(address.cast(), present) })
        };
        let (front, back) = (half(0), half(4));
        let low = _mm256_castps_si256(_mm256_shuffle_ps::<0b10_00_10_00>(front, back));
        let high = _mm256_castps_si256(_mm256_shuffle_ps::<0b11_01_11_01>(front, back));
        // Until a lane meets its high half, it has a low half of another term.
        let mut own = _mm256_xor_si256(low, _mm256_set1_epi32(-1));
        for &[own_high, own_low] in query.halves() {
            let is_met = _mm256_cmpeq_epi32(high, _mm256_set1_epi32(own_high as i32));
            own = _mm256_blendv_epi8(own, _mm256_set1_epi32(own_low as i32), is_met);
        }
        let (terms, present) =
            (_mm256_set1_epi32(TERM_BITS as i32), _mm256_cmpgt_epi32(length, cast([0, 1, 4, 5, 2, 3, 6, 7])));
        let differing = _mm256_and_si256(_mm256_xor_si256(own, low), terms);
        let shared = _mm256_and_si256(_mm256_cmpeq_epi32(differing, _mm256_setzero_si256()), present);
        sums = _mm256_add_epi32(
            sums,
            _mm256_madd_epi16(_mm256_and_si256(own, shared), _mm256_andnot_si256(terms, low)),
        );
        any_shared = _mm256_or_si256(any_shared, shared);
    }
    (_mm256_testz_si256(any_shared, any_shared) == 0)
        .then(|| cast::<_, [i32; 8]>(sums).into_iter().fold(0, i32::wrapping_add))
}
