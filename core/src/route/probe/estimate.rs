//! Estimates, for shard selection, the chance that each bucket of a table holds a query's answer.

use hashbrown::HashSet;

use super::ProbeContext;
use super::margins::{Margins, ScoredBucket};
use crate::plan::{Estimator, KEY_BITS};
use crate::sketch::Bucket;

/// One query's estimates.
pub(super) struct Estimates<'a> {
    context: &'a ProbeContext<'a>,
    margins: &'a mut Margins,
    /// The buckets of all tables that the sample voted for, likeliest first. Empty without a sample.
    votes: Vec<ScoredBucket>,
}

impl<'a> Estimates<'a> {
    pub(super) fn new(context: &'a ProbeContext<'a>, margins: &'a mut Margins) -> Self {
        let votes = context.selection.sample().map(|mut sample| sample.votes(context)).unwrap_or_default();
        Self { context, margins, votes }
    }

    /// The `count` likeliest buckets of `table`, or all if it has fewer.
    pub(super) fn likeliest(&mut self, table: u16, count: usize) -> Vec<ScoredBucket> {
        let ProbeContext { model, sketch, .. } = self.context;
        let own = [sketch.buckets[usize::from(table)]];
        let by_margin = self.margins.likeliest(&own, sketch, model.plan.neighbour_cosine);
        match model.plan.estimator {
            Estimator::Margin => by_margin.take(count).collect(),
            Estimator::Uniform => {
                let (bits, rng) = (model.plan.hashes(), self.context.rng());
                let (shards, (offset, stride)) = (1u64 << bits, rng.order(table));
                // An odd stride reaches every key once.
                let key = |turn: u64| {
                    (offset.wrapping_add(turn.wrapping_mul(stride | 1)) as u32) << (KEY_BITS - bits)
                };
                (0..shards)
                    .take(count)
                    .map(|turn| (Bucket { table, key: key(turn) }, 1.0 / shards as f64))
                    .collect()
            }
            Estimator::Sample => {
                let voted = self.votes.iter().copied().filter(|(bucket, _)| bucket.table == table);
                // The buckets that got no vote follow, in order of margin.
                let (others, mut seen) = (by_margin.map(|(bucket, _)| (bucket, 0.0)), HashSet::new());
                voted.chain(others).filter(|(bucket, _)| seen.insert(bucket.key)).take(count).collect()
            }
        }
    }
}
