//! Kernels for any processor, and the reference for the others.

use std::array::from_fn;

use super::bounded::{self, BoundedPosting, QueryBound};
use super::rotation::{LaneRow, PARTNERS};
use super::set_filter::{self, SetFilter, SetPosting};
pub(super) use super::short_dot::short_dot;
use super::{CLASSES, COUNT_LANES, Code, CodeBlock, LANES, PlaneRow, Posting, PostingFilter, nearness};

super::lanewise::instantiate!();

fn product(a: i16, b: i16) -> i32 {
    i32::from(a) * i32::from(b)
}

pub(super) fn dot(a: &[i16], b: &[i16]) -> i32 {
    a.iter().zip(b).fold(0, |sum, (&a, &b)| sum.wrapping_add(product(a, b)))
}

pub(super) fn project_dense(planes: &[PlaneRow], vector: &[i16], out: &mut [[f32; LANES]]) {
    let pairs = vector.as_chunks::<2>().0;
    for (rows, out) in planes.chunks_exact(pairs.len()).zip(out) {
        let mut sums = [0i32; LANES];
        for (row, pair) in rows.iter().zip(pairs) {
            for (sum, plane) in sums.iter_mut().zip(row.0.as_chunks::<2>().0) {
                *sum = sum.wrapping_add(product(plane[0], pair[0]).wrapping_add(product(plane[1], pair[1])));
            }
        }
        *out = sums.map(|sum| sum as f32);
    }
}

pub(super) fn compare_codes(blocks: &[CodeBlock], queries: &[Code], rows: &mut [&mut [[u8; LANES]]]) {
    for (index, block) in blocks.iter().enumerate() {
        for (query, row) in queries.iter().zip(&mut *rows) {
            let mut differing = [0; LANES];
            for (words, own) in block.0.iter().zip(query) {
                for lane in 0..LANES {
                    differing[lane] += (words[lane] ^ own).count_ones();
                }
            }
            row[index] = differing.map(nearness);
        }
    }
}

/// See [`super::rotation::RotationSteps::within`].
#[inline]
pub(super) fn within_row(row: LaneRow, signs: LaneRow) -> LaneRow {
    let mut row: LaneRow = from_fn(|lane| row[lane] * signs[lane]);
    for (partners, signs) in PARTNERS {
        row = from_fn(|lane| row[partners[lane] as usize] + row[lane] * signs[lane]);
    }
    row
}

/// The sum and the difference of two rows.
#[inline]
pub(super) fn between_rows(a: LaneRow, b: LaneRow) -> [LaneRow; 2] {
    [from_fn(|lane| a[lane] + b[lane]), from_fn(|lane| a[lane] - b[lane])]
}

pub(super) fn bound(postings: &[BoundedPosting], query_bound: &QueryBound<'_>, out: &mut Vec<u64>) {
    bounded::append_bounded(
        postings,
        query_bound.least,
        out,
        |group| bounded::bounds(group, query_bound),
        at_least_mask,
    );
}

pub(super) fn sift_sets(postings: &[SetPosting], filter: &SetFilter, out: &mut Vec<u64>) {
    bounded::append_bounded(
        postings,
        filter.least,
        out,
        |group| set_filter::bounds(group, filter),
        at_least_mask,
    );
}

/// A bit for each lane that is at least `least`.
fn at_least_mask(lanes: [f32; LANES], least: f32) -> u32 {
    (0..LANES).fold(0, |bits, lane| bits | u32::from(lanes[lane] >= least) << lane)
}

pub(super) fn sift(postings: &[Posting], filter: &PostingFilter, out: &mut Vec<Posting>) -> usize {
    out.extend(postings.iter().filter(|posting| filter.passes(posting)));
    postings.iter().filter(|posting| posting.tag & filter.tables != 0).count()
}

pub(super) fn add_where(bitmap: &[u64], change: i8, counts: &mut [[u8; COUNT_LANES]]) {
    // `MASKS[byte]` expands each bit of `byte` to a byte of zeros or ones. With it, the loop below becomes
    // vector code on any processor.
    const MASKS: [[u8; 8]; 256] = {
        let (mut masks, mut at) = ([[0; 8]; 256], 0);
        while at < 256 * 8 {
            masks[at / 8][at % 8] = ((at / 8) >> (at % 8) & 1) as u8 * u8::MAX;
            at += 1;
        }
        masks
    };
    for (bits, counts) in bitmap.iter().zip(counts) {
        let masks = bits.to_le_bytes().map(|byte| MASKS[usize::from(byte)]);
        for (count, mask) in counts.iter_mut().zip(masks.as_flattened()) {
            *count = count.wrapping_add(mask & change as u8);
        }
    }
}

pub(super) fn find_at_least(counts: &[[u8; COUNT_LANES]], least: u8) -> Option<usize> {
    let chunk =
        counts.iter().position(|counts| counts.iter().fold(0, |most, &count| count.max(most)) >= least)?;
    Some(chunk * COUNT_LANES + counts[chunk].iter().position(|&count| count >= least)?)
}

pub(super) fn mask_at_least(
    counts: &[[u8; COUNT_LANES]],
    classes: &[[u8; COUNT_LANES]],
    least: [u8; CLASSES],
    masks: &mut [u64],
) {
    for ((&counts, &classes), mask) in counts.iter().zip(classes).zip(masks) {
        let passes = |at: usize| u64::from(counts[at] >= least[usize::from(classes[at]) % CLASSES]) << at;
        *mask = (0..COUNT_LANES).map(passes).fold(0, |mask, bit| mask | bit);
    }
}
