//! Kernels on 512-bit registers. Loads are casts of whole arrays, or are masked, so none can leave its slice.
//!
//! A masked load still waits for every cache line that it spans. So each is placed to span few that are not needed.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast, cast_slice};

use super::bounded::{
    BoundedPosting, LAST_OFFSET, LAST_SLOPE, QueryBound, SIGNATURE_BITS, STEP, STEP_BITS, STEPS,
};
use super::posting_filter::keep_passed;
use super::rotation::{LaneRow, PARTNERS};
use super::set_filter::{PARITIES, PARITY_BITS, SetFilter, SetPosting};
use super::short_dot::{ShortQuery, TERM_BITS};
use super::{CLASSES, COUNT_LANES, Code, CodeBlock, LANES, PlaneRow, Posting, PostingFilter};

super::lanewise::instantiate!(#[target_feature(enable = "avx512f,avx512bw,avx512dq,popcnt")]);

#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn dot(a: &[i16], b: &[i16]) -> i32 {
    let mut sums = _mm512_setzero_si512();
    for (&a, &b) in a.as_chunks::<32>().0.iter().zip(b.as_chunks::<32>().0) {
        sums = _mm512_add_epi32(sums, _mm512_madd_epi16(cast(a), cast(b)));
    }
    _mm512_reduce_add_epi32(sums)
}

#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn short_dot(query: &ShortQuery, features: &[u64]) -> Option<i32> {
    let words = |first: u32| cast(std::array::from_fn::<u32, LANES, _>(|lane| 2 * lane as u32 + first));
    let (mut sums, mut any_shared, terms) = (_mm512_setzero_si512(), 0, _mm512_set1_epi32(TERM_BITS as i32));
    for group in features.chunks(LANES) {
        // Each half ends at its last feature.
        let half = |first: usize, end: usize| {
            let (present, address) =
                ((0xff00_u32 >> (end - first)) as u8, group.as_ptr().wrapping_add(end).wrapping_sub(8));
            // SAFETY: only the lanes of the mask are read, and those are the features of `group` from `first` to `end`.
            (unsafe { _mm512_maskz_loadu_epi64(present, address.cast()) }, present)
        };
        let middle = group.len().min(8);
        let [(front, in_front), (back, in_back)] = [half(0, middle), half(middle, group.len())];
        let present = u16::from_le_bytes([in_front, in_back]);
        let (low, high) = (
            _mm512_permutex2var_epi32(front, words(0), back),
            _mm512_permutex2var_epi32(front, words(1), back),
        );
        // Until a lane meets its high half, it has a low half of another term.
        let mut own = _mm512_xor_si512(low, _mm512_set1_epi32(-1));
        for &[own_high, own_low] in query.halves() {
            own = _mm512_mask_set1_epi32(
                own,
                _mm512_cmpeq_epi32_mask(high, _mm512_set1_epi32(own_high as i32)),
                own_low as i32,
            );
        }
        let shared = _mm512_mask_testn_epi32_mask(present, _mm512_xor_si512(own, low), terms);
        sums = _mm512_add_epi32(sums, _mm512_maskz_madd_epi16(shared, own, _mm512_andnot_si512(terms, low)));
        any_shared |= shared;
    }
    (any_shared != 0).then(|| _mm512_reduce_add_epi32(sums))
}

#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn project_dense(planes: &[PlaneRow], vector: &[i16], out: &mut [[f32; LANES]]) {
    let pairs = vector.as_chunks::<2>().0;
    for (rows, out) in planes.chunks_exact(pairs.len()).zip(out) {
        let mut sums = _mm512_setzero_si512();
        for (row, &pair) in rows.iter().zip(pairs) {
            sums = _mm512_add_epi32(sums, _mm512_madd_epi16(cast(row.0), _mm512_set1_epi32(cast(pair))));
        }
        *out = cast(_mm512_cvtepi32_ps(sums));
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512vpopcntdq")]
pub(super) fn compare_codes(blocks: &[CodeBlock], queries: &[Code], rows: &mut [&mut [[u8; LANES]]]) {
    let (equal, unrelated) = (_mm512_set1_epi32(255), _mm512_set1_epi32(1));
    for (index, block) in blocks.iter().enumerate() {
        let words: [__m512i; 16] = cast(block.0);
        blocks.get(index + 2).into_iter().flat_map(|later| &later.0).for_each(super::prefetch);
        for (query, row) in queries.iter().zip(&mut *rows) {
            let mut nearness = equal;
            for (&words, &own) in words.iter().zip(query) {
                let differing = _mm512_xor_si512(words, _mm512_set1_epi32(own as i32));
                nearness = _mm512_sub_epi32(nearness, _mm512_popcnt_epi32(differing));
            }
            row[index] = cast(_mm512_cvtepi32_epi8(_mm512_max_epi32(nearness, unrelated)));
        }
    }
}

#[target_feature(enable = "avx512f,avx512bw")]
#[inline]
fn within_row(row: LaneRow, signs: LaneRow) -> LaneRow {
    let mut row = _mm512_mul_ps(cast(row), cast(signs));
    for (partners, signs) in PARTNERS {
        row = _mm512_add_ps(_mm512_permutexvar_ps(cast(partners), row), _mm512_mul_ps(row, cast(signs)));
    }
    cast(row)
}

#[target_feature(enable = "avx512f,avx512bw")]
#[inline]
fn between_rows(a: LaneRow, b: LaneRow) -> [LaneRow; 2] {
    cast([_mm512_add_ps(cast(a), cast(b)), _mm512_sub_ps(cast(a), cast(b))])
}

#[target_feature(enable = "avx512f,avx512bw")]
#[inline]
fn at_least_mask(lanes: [f32; LANES], least: f32) -> u32 {
    _mm512_cmp_ps_mask::<_CMP_GE_OQ>(cast(lanes), _mm512_set1_ps(least)).into()
}

/// Appends each of `postings`, a slot and a summary, whose bound is at least `least`. `bounds` gives those of a group of
/// summaries.
///
/// Lists are short, and which postings pass is unpredictable. So this uses masks, and branches on neither the
/// length of a group nor the result.
#[target_feature(enable = "avx512f,avx512bw,popcnt")]
#[inline]
fn append_bounded(postings: &[[u32; 2]], least: f32, out: &mut Vec<u64>, bounds: impl Fn(__m512i) -> __m512) {
    let odd_words = cast(std::array::from_fn::<u32, LANES, _>(|lane| 2 * lane as u32 + 1));
    // Permutation indices that pair each of eight slots with its bound, taking the bounds from lane `first`
    // on.
    let pairs = |first: usize| {
        cast(std::array::from_fn::<u32, LANES, _>(
            |at| if at % 2 == 0 { at } else { LANES + first + at / 2 } as u32,
        ))
    };
    let pairs = [pairs(0), pairs(8)];
    if postings.is_empty() {
        return;
    }
    // Groups begin at cache lines, so the first has some lanes before the list.
    let before = postings.as_ptr().addr() % 64 / 8;
    let (start, lanes) = (postings.as_ptr().wrapping_sub(before), before + postings.len());
    for group in (0..lanes).step_by(LANES) {
        let present =
            (u16::MAX >> (group + LANES).saturating_sub(lanes)) & (u16::MAX << before.saturating_sub(group));
        let half = |first: usize| {
            let address = start.wrapping_add(if group + first < lanes { group + first } else { group });
            // SAFETY: only the lanes of the mask are read. Those are from `before` to `lanes`, and so are postings.
            unsafe { _mm512_maskz_loadu_epi64((present >> first) as u8, address.cast()) }
        };
        let halves = [half(0), half(8)];
        // A search prefetches only the start of a list, and most end before the processor's own prefetching begins.
        [32, 40]
            .into_iter()
            .for_each(|ahead| super::prefetch_address(start.wrapping_add((group + ahead).min(lanes - 1))));
        let bounds = bounds(_mm512_permutex2var_epi32(halves[0], odd_words, halves[1]));
        let passed = present & at_least_mask(cast(bounds), least) as u16;
        for ((half, pairs), passed) in halves.into_iter().zip(pairs).zip(passed.to_le_bytes()) {
            let entries = _mm512_permutex2var_epi32(half, pairs, cast(bounds));
            let kept = out.len() + passed.count_ones() as usize;
            out.extend(cast::<_, [u64; 8]>(_mm512_maskz_compress_epi64(passed, entries)));
            out.truncate(kept);
        }
    }
}

#[target_feature(enable = "avx512f,avx512bw,popcnt")]
pub(super) fn bound(postings: &[BoundedPosting], query_bound: &QueryBound<'_>, out: &mut Vec<u64>) {
    append_bounded(cast_slice(postings), query_bound.least, out, |summaries| {
        let (missing, mut sums) =
            (_mm512_xor_si512(summaries, _mm512_set1_epi32(-1)), _mm512_set1_ps(query_bound.untested));
        for &(signature, weight) in query_bound.tested {
            let has = _mm512_testn_epi32_mask(missing, _mm512_set1_epi32(signature as i32));
            sums = _mm512_mask_add_ps(sums, has, sums, _mm512_set1_ps(weight));
        }
        let steps = _mm512_srli_epi32::<SIGNATURE_BITS>(summaries);
        let weights = _mm512_cvtepi32_ps(_mm512_srli_epi32::<STEP_BITS>(steps));
        let heaviest = _mm512_cvtepi32_ps(_mm512_and_si512(steps, _mm512_set1_epi32(STEPS as i32)));
        let last =
            _mm512_sub_ps(_mm512_mul_ps(heaviest, _mm512_set1_ps(LAST_SLOPE)), _mm512_set1_ps(LAST_OFFSET));
        let heaviest = _mm512_max_ps(heaviest, last);
        let own = _mm512_mul_ps(weights, _mm512_set1_ps(query_bound.weight));
        _mm512_mul_ps(_mm512_add_ps(own, _mm512_mul_ps(sums, heaviest)), _mm512_set1_ps(STEP))
    });
}

#[target_feature(enable = "avx512f,avx512bw,avx512vpopcntdq,popcnt")]
pub(super) fn sift_sets(postings: &[SetPosting], filter: &SetFilter, out: &mut Vec<u64>) {
    let all = |value: u32| _mm512_set1_epi32(value as i32);
    append_bounded(cast_slice(postings), filter.least, out, |summaries| {
        let sizes = _mm512_srli_epi32::<PARITY_BITS>(summaries);
        let flipped = _mm512_and_si512(_mm512_xor_si512(summaries, all(filter.parities)), all(PARITIES));
        let in_size = _mm512_abs_epi32(_mm512_sub_epi32(sizes, all(filter.size)));
        let differing = _mm512_cvtepi32_ps(_mm512_max_epi32(_mm512_popcnt_epi32(flipped), in_size));
        let sums = _mm512_cvtepi32_ps(_mm512_add_epi32(sizes, all(filter.size)));
        let is_known = _mm512_cmpneq_epi32_mask(sizes, all(filter.unknown_size));
        _mm512_mask_div_ps(
            _mm512_set1_ps(1.0),
            is_known,
            _mm512_sub_ps(sums, differing),
            _mm512_add_ps(sums, differing),
        )
    });
}

#[target_feature(enable = "avx512f,avx512bw,popcnt")]
pub(super) fn sift(postings: &[Posting], filter: &PostingFilter, out: &mut Vec<Posting>) -> usize {
    // Permutation indices that gather, from eight postings in two registers, the low halves of the signatures
    // and then the high halves.
    let halves = cast([0, 4, 8, 12, 16, 20, 24, 28, 1, 5, 9, 13, 17, 21, 25, 29u32]);
    // Permutation indices that gather the tags of those postings.
    let tags = cast([3, 7, 11, 15, 19, 23, 27, 31, 0, 0, 0, 0, 0, 0, 0, 0u32]);
    let needed: [__m512i; 2] = cast(filter.needed);
    let (groups, rest) = postings.as_chunks::<16>();
    let mut in_tables = 0;
    // Most lists are short, so the last, partial group is padded and takes the vector code too. The padding
    // never passes, because a zeroed posting is in no table.
    let mut padded = [Posting::zeroed(); 16];
    padded[..rest.len()].copy_from_slice(rest);
    for group in groups.iter().chain((!rest.is_empty()).then_some(&padded)) {
        let [a, b, c, d]: [__m512i; 4] = cast(*group);
        let (front, back) =
            (_mm512_permutex2var_epi32(a, halves, b), _mm512_permutex2var_epi32(c, halves, d));
        let low = _mm512_shuffle_i64x2::<0b01_00_01_00>(front, back);
        let high = _mm512_shuffle_i64x2::<0b11_10_11_10>(front, back);
        let tags = _mm512_shuffle_i64x2::<0b01_00_01_00>(
            _mm512_permutex2var_epi32(a, tags, b),
            _mm512_permutex2var_epi32(c, tags, d),
        );
        let mut masses = _mm512_set1_epi32(filter.base_mass as i32);
        for &(bits, mass) in &filter.terms {
            let missing = _mm512_or_si512(
                _mm512_andnot_si512(low, _mm512_set1_epi32(bits as i32)),
                _mm512_andnot_si512(high, _mm512_set1_epi32((bits >> 32) as i32)),
            );
            masses = _mm512_mask_add_epi32(
                masses,
                _mm512_testn_epi32_mask(missing, missing),
                masses,
                _mm512_set1_epi32(mass as i32),
            );
        }
        let needed = _mm512_permutex2var_epi32(needed[0], _mm512_srli_epi32::<24>(tags), needed[1]);
        let listed = _mm512_test_epi32_mask(tags, _mm512_set1_epi32(filter.tables as i32));
        in_tables += listed.count_ones() as usize;
        keep_passed(group, _mm512_mask_cmpge_epu32_mask(listed, masses, needed).into(), out);
    }
    in_tables
}

#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn add_where(bitmap: &[u64], change: i8, counts: &mut [[u8; COUNT_LANES]]) {
    for (&bits, counts) in bitmap.iter().zip(counts) {
        *counts = cast(_mm512_mask_add_epi8(cast(*counts), bits, cast(*counts), _mm512_set1_epi8(change)));
    }
}

#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn find_at_least(counts: &[[u8; COUNT_LANES]], least: u8) -> Option<usize> {
    for (chunk, &counts) in counts.iter().enumerate() {
        let found = _mm512_cmpge_epu8_mask(cast(counts), _mm512_set1_epi8(least as i8));
        if found != 0 {
            return Some(chunk * COUNT_LANES + found.trailing_zeros() as usize);
        }
    }
    None
}

#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn mask_at_least(
    counts: &[[u8; COUNT_LANES]],
    classes: &[[u8; COUNT_LANES]],
    least: [u8; CLASSES],
    masks: &mut [u64],
) {
    let least: __m512i = cast([least; 4]);
    for ((&counts, &classes), mask) in counts.iter().zip(classes).zip(masks) {
        *mask = _mm512_cmpge_epu8_mask(cast(counts), _mm512_shuffle_epi8(least, cast(classes)));
    }
}
