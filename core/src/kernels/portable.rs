//! Kernels for any processor, and the reference for the others.

use super::{Code, CodeBlock, LANES, Near, PlaneRow, Posting, Sieve, keep_near};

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

pub(super) fn hamming_filter(blocks: &[CodeBlock], query: &Code, limit: u32, out: &mut Vec<Near>) {
    for (index, block) in blocks.iter().enumerate() {
        let mut distances = [0; CodeBlock::CODES];
        for (words, own) in block.0.iter().zip(query) {
            for (distance, word) in distances.iter_mut().zip(words) {
                *distance += u64::from((word ^ own).count_ones());
            }
        }
        keep_near(index, distances, limit, out);
    }
}

pub(super) fn sift(postings: &[Posting], sieve: &Sieve, out: &mut Vec<Posting>) -> usize {
    out.extend(postings.iter().filter(|posting| sieve.passes(posting)));
    postings.iter().filter(|posting| posting.tag & sieve.tables != 0).count()
}
