//! Kernels on 256-bit registers. Loads are casts of whole arrays, so none can leave its slice.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{
    COUNT_LANES, Code, CodeBlock, LANES, Near, PlaneRow, Posting, Sieve, keep_near, keep_passed, portable,
};

super::lanewise::instantiate!(#[target_feature(enable = "avx2")]);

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

/// The number of set bits in each byte.
#[inline]
#[target_feature(enable = "avx2")]
fn byte_counts(bits: __m256i) -> __m256i {
    let nibble = _mm256_set1_epi8(0x0f);
    let low = _mm256_shuffle_epi8(cast(NIBBLE_BITS), _mm256_and_si256(bits, nibble));
    let high = _mm256_shuffle_epi8(cast(NIBBLE_BITS), _mm256_and_si256(_mm256_srli_epi16::<4>(bits), nibble));
    _mm256_add_epi8(low, high)
}

#[target_feature(enable = "avx2")]
pub(super) fn hamming_filter(blocks: &[CodeBlock], query: &Code, limit: u32, out: &mut Vec<Near>) {
    let zero = _mm256_setzero_si256();
    let too_far = _mm256_set1_epi64x(i64::from(limit) + 1);
    for (index, block) in blocks.iter().enumerate() {
        // A byte gains at most 8 from each of the 8 words, so it cannot overflow.
        let mut counts = [zero; 2];
        for (&words, &own) in block.0.iter().zip(query) {
            let (words, own): ([__m256i; 2], _) = (cast(words), _mm256_set1_epi64x(own as i64));
            counts[0] = _mm256_add_epi8(counts[0], byte_counts(_mm256_xor_si256(words[0], own)));
            counts[1] = _mm256_add_epi8(counts[1], byte_counts(_mm256_xor_si256(words[1], own)));
        }
        let distances = [_mm256_sad_epu8(counts[0], zero), _mm256_sad_epu8(counts[1], zero)];
        let nearer = _mm256_min_epi32(distances[0], distances[1]);
        if _mm256_movemask_epi8(_mm256_cmpgt_epi64(too_far, nearer)) != 0 {
            keep_near(index, cast(distances), limit, out);
        }
    }
}

#[target_feature(enable = "avx2,popcnt")]
pub(super) fn sift(postings: &[Posting], sieve: &Sieve, out: &mut Vec<Posting>) -> usize {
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
        let mut masses = _mm256_set1_epi32(sieve.base_mass as i32);
        for &(bits, mass) in &sieve.terms {
            let missing = _mm256_or_si256(
                _mm256_andnot_si256(low, _mm256_set1_epi32(bits as i32)),
                _mm256_andnot_si256(high, _mm256_set1_epi32((bits >> 32) as i32)),
            );
            masses = _mm256_add_epi32(
                masses,
                _mm256_and_si256(_mm256_cmpeq_epi32(missing, zero), _mm256_set1_epi32(mass as i32)),
            );
        }
        let needed = cast(group.map(|posting| sieve.needed[posting.level()]));
        let enough = lane_bits(_mm256_cmpeq_epi32(_mm256_max_epu32(masses, needed), masses));
        let listed = 0xff
            ^ lane_bits(_mm256_cmpeq_epi32(
                _mm256_and_si256(tags, _mm256_set1_epi32(sieve.tables as i32)),
                zero,
            ));
        in_tables += listed.count_ones() as usize;
        keep_passed(group, listed & enough, out);
    }
    in_tables + portable::sift(rest, sieve, out)
}

#[target_feature(enable = "avx2")]
pub(super) fn add_where(bitmap: &[u64], change: i8, counts: &mut [[u8; COUNT_LANES]]) {
    // Each lane gets the byte of the bitmap that has its bit, and then tests that bit.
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
    let reaching =
        |counts| _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_max_epu8(counts, least), counts)) as u32;
    for (chunk, &counts) in counts.iter().enumerate() {
        let [low, high]: [__m256i; 2] = cast(counts);
        if reaching(_mm256_max_epu8(low, high)) != 0 {
            let found = u64::from(reaching(high)) << 32 | u64::from(reaching(low));
            return Some(chunk * COUNT_LANES + found.trailing_zeros() as usize);
        }
    }
    None
}
