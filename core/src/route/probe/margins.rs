//! Lists buckets in order of the chance that they hold a neighbour, from the query's *margins*: its distances
//! to the hyperplanes.
//!
//! A neighbour at angle θ is across a hyperplane with probability Φ(-x cot θ), where x is the query's margin
//! from it. Planes are independent, so a bucket's chance is a product over its bits. Sets of flips are listed
//! cheapest first, by the shift and expand steps of Lv et al. (VLDB 2007).

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::f64::consts::SQRT_2;

use super::{ProbeContext, ProbePlan, Visit};
use crate::sketch::{Bucket, Sketch};

/// A lower bound on the chance of crossing a hyperplane, which keeps the cost of a flip finite.
const LEAST_CHANCE: f64 = 1e-12;

/// A bucket, and the chance that a neighbour is in it.
pub(super) type ScoredBucket = (Bucket, f64);

/// A bucket in the heap, waiting to be listed.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// The cost, -ln(chance), as the bits of an `f64`. It is not negative, so the bits sort as the cost does.
    cost: u64,
    bucket: Bucket,
    /// How many of the table's cheapest flips have been considered. The last of those is applied in `bucket`.
    depth: usize,
    /// The index in [`Margins::flips`] at which the flips of this bucket's table start.
    start: usize,
}

/// Reusable buffers for listing buckets by their margins.
#[derive(Default)]
pub(super) struct Margins {
    /// Each table's bits with the cost of flipping them, cheapest first.
    flips: Vec<(f64, u8)>,
    frontier: BinaryHeap<Reverse<Candidate>>,
}

impl Margins {
    /// Lists every bucket of each table that has a bucket in `own`, likeliest first, for neighbours at this
    /// `cosine`.
    pub(super) fn likeliest(
        &mut self,
        own: &[Bucket],
        sketch: &Sketch,
        cosine: f64,
    ) -> impl Iterator<Item = ScoredBucket> + use<'_> {
        let Self { flips, frontier } = self;
        let steepness = cosine / (1.0 - cosine * cosine).sqrt() / SQRT_2;
        flips.clear();
        frontier.clear();
        for &bucket in own {
            let (start, mut cost) = (flips.len(), 0.0);
            for (bit, margin) in sketch.margins(bucket.table) {
                let crosses = (0.5 * libm::erfc(f64::from(margin) * steepness)).max(LEAST_CHANCE);
                cost -= libm::log(1.0 - crosses);
                flips.push((libm::log((1.0 - crosses) / crosses), bit));
            }
            flips[start..].sort_by(|a, b| a.0.total_cmp(&b.0));
            frontier.push(Reverse(Candidate { cost: cost.to_bits(), bucket, depth: 0, start }));
        }
        let bits = flips.len() / own.len().max(1);
        std::iter::from_fn(move || {
            let Reverse(Candidate { cost, bucket, depth, start }) = frontier.pop()?;
            let (cost, flips) = (f64::from_bits(cost), &flips[start..start + bits]);
            if let Some(&(next_cost, next)) = flips.get(depth) {
                let expanded = (cost + next_cost, bucket.flipped(next));
                let shifted = flips[..depth]
                    .last()
                    .map(|&(last_cost, last)| (cost + (next_cost - last_cost), expanded.1.flipped(last)));
                for (cost, bucket) in [expanded].into_iter().chain(shifted) {
                    frontier.push(Reverse(Candidate {
                        cost: cost.to_bits(),
                        bucket,
                        depth: depth + 1,
                        start,
                    }));
                }
            }
            Some((bucket, libm::exp(-cost)))
        })
    }
}

/// The plan `best:N`: the likeliest buckets of all tables.
pub(super) struct BestBuckets {
    count: usize,
    margins: Margins,
}

impl BestBuckets {
    pub(super) fn new(count: u32) -> Self {
        Self { count: count as usize, margins: Margins::default() }
    }
}

impl ProbePlan for BestBuckets {
    fn visit(&mut self, ProbeContext { model, sketch, .. }: &ProbeContext<'_>, visits: &mut Vec<Visit>) {
        let likeliest = self.margins.likeliest(&sketch.buckets, sketch, model.plan.neighbour_cosine);
        visits.extend(likeliest.take(self.count).map(|(bucket, _)| Visit::from(bucket)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bucket_comes_once_in_order_of_its_chance() {
        // At 45 degrees, margins of 0, 1 and 2 are crossed with the normal tails 0.5, 0.1587 and 0.0228.
        let sketch = Sketch::of_projections(&[[2.0, -1.0, 0.0], [-1.0, -1.0, -1.0]]);
        let tails = [[0.022_750, 0.158_655, 0.5], [0.158_655; 3]];
        let found: Vec<_> = Margins::default().likeliest(&sketch.buckets, &sketch, 0.5f64.sqrt()).collect();
        assert!(found.is_sorted_by(|a, b| a.1 >= b.1));
        assert_eq!(
            found.iter().map(|(bucket, _)| bucket).collect::<std::collections::BTreeSet<_>>().len(),
            16
        );
        for (Bucket { table, key }, chance) in found {
            let differing = key ^ sketch.buckets[usize::from(table)].key;
            let factor =
                |(bit, tail): (usize, &f64)| if differing << bit >> 31 == 1 { *tail } else { 1.0 - tail };
            let expected: f64 = tails[usize::from(table)].iter().enumerate().map(factor).product();
            assert!((chance - expected).abs() < 1e-5, "table {table}, key {key:x}: {chance}, not {expected}");
        }
    }
}
