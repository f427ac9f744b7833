//! Tail-tolerant shard selection: how to spend a budget of requests when any reply may be missed.
//!
//! In this module a *shard* is one replica of one bucket. The thesis has two kinds of redundancy: Replication
//! asks several replicas of one table's buckets, and Repartition asks the buckets of several tables.

use smallvec::SmallVec;

use super::estimate::Estimates;
use super::margins::Margins;
use super::{ProbeContext, ProbePlan, Visit};
use crate::plan::Scheme;
use crate::sketch::Bucket;

/// A bucket with the chance that it holds the answer, and its replicas with their miss rates, lowest first.
struct ReplicatedBucket {
    bucket: Bucket,
    chance: f64,
    replicas: SmallVec<[(f64, u8); 4]>,
}

/// The `nth` replica of a bucket, and what it adds to the chance of success once those before it are asked.
struct BucketReplica<'a> {
    replicated: &'a ReplicatedBucket,
    nth: usize,
    gain: f64,
}

/// Every replica of every bucket, bucket by bucket, with its gain.
fn shards(buckets: &[ReplicatedBucket]) -> impl Iterator<Item = BucketReplica<'_>> {
    buckets.iter().flat_map(|replicated| {
        replicated.replicas.iter().enumerate().scan(replicated.chance, move |unfound, (nth, &(miss, _))| {
            let gain = *unfound * (1.0 - miss);
            *unfound *= miss;
            Some(BucketReplica { replicated, nth, gain })
        })
    })
}

/// The `budget` shards with the highest gains. A bucket's gains fall from each replica to the next, so this
/// greedy choice is optimal.
fn highest_gains<'a>(
    shards: impl Iterator<Item = BucketReplica<'a>>,
    budget: usize,
) -> Vec<BucketReplica<'a>> {
    let mut shards: Vec<_> = shards.collect();
    shards.sort_by(|a, b| b.gain.total_cmp(&a.gain).then(a.nth.cmp(&b.nth)));
    shards.truncate(budget);
    shards
}

/// Chooses up to `budget` shards among the `buckets` of one table, as `scheme` does.
fn choose(scheme: Scheme, buckets: &[ReplicatedBucket], budget: usize) -> Vec<BucketReplica<'_>> {
    match scheme {
        Scheme::RFullRed => shards(buckets).take(budget).collect(),
        Scheme::RSmartRed => highest_gains(shards(buckets), budget),
        Scheme::NoRed | Scheme::PTop | Scheme::PSmartRed => {
            highest_gains(shards(buckets).filter(|shard| shard.nth == 0), budget)
        }
    }
}

/// A scheme, with the number of requests that it may spend on each query.
pub(super) struct Selection {
    scheme: Scheme,
    budget: usize,
    margins: Margins,
}

impl Selection {
    pub(super) fn new(scheme: Scheme, budget: u32) -> Self {
        Self { scheme, budget: budget as usize, margins: Margins::default() }
    }
}

impl ProbePlan for Selection {
    fn visit(&mut self, context: &ProbeContext<'_>, visits: &mut Vec<Visit>) {
        let Self { scheme, budget, .. } = *self;
        let model = context.model;
        let (tables, replicas) = (model.plan.tables, model.plan.replicas);
        let rng = context.rng();
        let miss_rates = context.selection.miss_rates(model);
        let mut estimates = Estimates::new(context, &mut self.margins);
        let mut quotas = vec![0; tables.into()];
        match scheme {
            Scheme::PTop => (0..budget).for_each(|turn| quotas[turn % usize::from(tables)] += 1),
            Scheme::PSmartRed => {
                let mean = miss_rates.iter().sum::<f64>() / miss_rates.len() as f64;
                let as_if_replicated = |(bucket, chance)| ReplicatedBucket {
                    bucket,
                    chance,
                    replicas: SmallVec::from_elem((mean, 0), tables.into()),
                };
                let first: Vec<_> =
                    estimates.likeliest(0, budget).into_iter().map(as_if_replicated).collect();
                for shard in choose(Scheme::RSmartRed, &first, budget) {
                    quotas[shard.nth] += 1;
                }
            }
            // The other schemes spend the whole budget in one table, which is chosen at random.
            _ => quotas[rng.table(tables)] = budget,
        }
        let with_replicas = |(bucket, chance)| {
            let miss_rate = |replica| miss_rates[model.placement.replica(bucket, replica)];
            let mut replicas: SmallVec<[_; 4]> =
                rng.replicas(replicas).map(|replica| (miss_rate(replica), replica)).collect();
            replicas.sort_by(|a, b| a.0.total_cmp(&b.0));
            ReplicatedBucket { bucket, chance, replicas }
        };
        for (table, quota) in (0..).zip(quotas).filter(|&(_, quota)| quota > 0) {
            // Consider twice the quota, in case the likeliest buckets are on workers that often miss.
            let buckets: Vec<_> =
                estimates.likeliest(table, 2 * quota).into_iter().map(with_replicas).collect();
            let visit = |BucketReplica { replicated, nth, .. }| Visit {
                bucket: replicated.bucket,
                replica: Some(replicated.replicas[nth].1),
                nth: nth as u8,
            };
            visits.extend(choose(scheme, &buckets, quota).into_iter().map(visit));
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn bucket(key: u32, chance: f64, miss_rates: &[f64]) -> ReplicatedBucket {
        ReplicatedBucket {
            bucket: Bucket { table: 0, key },
            chance,
            replicas: miss_rates.iter().copied().zip(0..).collect(),
        }
    }

    /// The chance that the answer's bucket is asked, and that not all of those asked miss.
    fn success(buckets: &[ReplicatedBucket], is_asked: impl Fn(u32, usize) -> bool) -> f64 {
        let all_miss = |replicated: &ReplicatedBucket| {
            let asked = replicated
                .replicas
                .iter()
                .enumerate()
                .filter(|&(nth, _)| is_asked(replicated.bucket.key, nth));
            asked.map(|(_, &(miss, _))| miss).product::<f64>()
        };
        buckets.iter().map(|replicated| replicated.chance * (1.0 - all_miss(replicated))).sum()
    }

    fn success_of(scheme: Scheme, buckets: &[ReplicatedBucket], budget: usize) -> f64 {
        let chosen = choose(scheme, buckets, budget);
        assert_eq!(chosen.len(), budget);
        success(buckets, |key, nth| {
            chosen.iter().any(|shard| (shard.replicated.bucket.key, shard.nth) == (key, nth))
        })
    }

    #[test]
    fn table_3_1_of_the_thesis() {
        for (miss, [two_replicas, two_shards]) in [(0.05, [0.798, 0.855]), (0.2, [0.768, 0.72])] {
            let buckets: Vec<_> = (0..)
                .zip([0.8, 0.1, 0.05, 0.03, 0.02])
                .map(|(key, chance)| bucket(key, chance, &[miss; 2]))
                .collect();
            for (scheme, expected) in [
                (Scheme::RFullRed, two_replicas),
                (Scheme::NoRed, two_shards),
                (Scheme::RSmartRed, f64::max(two_replicas, two_shards)),
            ] {
                assert!((success_of(scheme, &buckets, 2) - expected).abs() < 1e-9, "{scheme:?} at {miss}");
            }
        }
    }

    #[test]
    fn no_other_selection_beats_r_smart_red_even_with_uneven_miss_rates() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for _ in 0..200 {
            let random_bucket = |key| {
                let mut miss_rates: [f64; 3] = rng.random();
                miss_rates.sort_by(f64::total_cmp);
                bucket(key, rng.random::<f64>().powi(3) / 3.0, &miss_rates)
            };
            let buckets: Vec<_> = (0..3).map(random_bucket).collect();
            let budget = rng.random_range(1..9);
            let subsets = (0u32..1 << 9).filter(|subset| subset.count_ones() as usize == budget);
            let best =
                subsets.map(|subset| success(&buckets, |key, nth| subset >> (3 * key) >> nth & 1 == 1));
            assert!(
                (success_of(Scheme::RSmartRed, &buckets, budget) - best.fold(0.0, f64::max)).abs() < 1e-12
            );
        }
    }
}
