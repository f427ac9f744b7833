//! Settles what a user has left unset.

use super::{Family, IndexOptions, Partition, Plan, Search};
use crate::formulas::{Shape, success_probability};
use crate::probe::survey::USUAL_MISS_RATE;
use crate::probe::{Flips, MissRate, Probe};
use crate::record::Kind;
use crate::score::{Metric, angular};
use crate::sketch::{KEY_BITS, halves_of};
use crate::{Invalid, invalid};

/// Stream-LSH's L. Fewer would make Smooth forget an item in a few abrupt steps.
const USUAL_TABLES: u16 = 15;

/// At the usual decay, popularity has fallen below 1% of its last value by then.
const USUAL_HORIZON_TICKS: u32 = 100;

/// The most tables and MinHashes chosen without being asked for: more cost much and gain little.
const MAX_CHOSEN_TABLES: u16 = 128;
const MAX_CHOSEN_MINHASHES: u8 = 8;

/// With no radius, the recall target holds for pairs this close (cosine, or Jaccard).
const TOP_M_COSINE: f64 = 0.42;
const TOP_M_JACCARD: f64 = TOP_M_COSINE * TOP_M_COSINE;

/// Up to this many items, scoring them all costs about what a hashed search of a large index does.
const SMALL_STREAM: u64 = 2048;

/// The thesis's 32 shards, and its three partitions.
const SELECTION_HASHES: u8 = 5;
const SELECTION_PARTITIONS: u16 = 3;

const USUAL_SAMPLE_SIZE: u32 = 20_000;

/// What the first items show of a stream.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    /// The kind of the first item.
    pub kind: Kind,
    /// Whether a sparse weight was negative.
    pub signed: bool,
}

impl IndexOptions {
    /// Settles what was left unset, for content like `sample` and queries with this `radius`.
    pub fn plan(&self, sample: Sample, radius: Option<f64>) -> Result<Plan, Invalid> {
        self.check()?;
        let dense = matches!(sample.kind, Kind::Dense(_));
        let metric =
            self.metric.unwrap_or(if sample.kind == Kind::Set { Metric::Jaccard } else { Metric::Cosine });
        if dense && (metric == Metric::Jaccard || self.family == Some(Family::MinHash)) {
            return Err(invalid!(
                "--metric jaccard and --family minhash need terms, but the items are dense vectors"
            ));
        }
        let by_bits = self.bitwise_flag().is_some();
        let by_angle = dense || by_bits || (sample.signed && metric != Metric::Jaccard);
        let family = self.family.unwrap_or(if by_angle { Family::Hyperplane } else { Family::MinHash });
        self.check_family(Some(family), Some(metric))?;

        let probe = if self.cache_near && self.probe == Probe::Auto { Probe::Near } else { self.probe };
        let has_shape = self.hashes.is_some() || self.reuse_hashes || by_bits || probe != Probe::Auto;
        let free_hand = !has_shape && self.retention.bucket_capacity().is_none();
        let closeness = closeness(metric, radius);
        let (search, tables) = if self.exact {
            (Search::Exact, self.tables.unwrap_or(USUAL_TABLES))
        } else if free_hand && family == Family::Hyperplane {
            (Search::Codes { recall: self.recall }, self.tables.unwrap_or(USUAL_TABLES))
        } else {
            let (hashes, tables) =
                self.shape(family, probe, collision_probability(family, metric, closeness));
            (Search::Buckets { family, hashes }, tables)
        };
        let expected_misses = if self.drop_rate > 0.0 { self.drop_rate.min(0.99) } else { USUAL_MISS_RATE };
        Ok(Plan {
            kind: sample.kind,
            metric,
            search,
            tables,
            exact_until: if free_hand && !self.exact { SMALL_STREAM } else { 0 },
            probe,
            neighbour_cosine: closeness.min(0.99),
            spread: self.spread,
            reuse_hashes: self.reuse_hashes,
            cache_near: self.cache_near,
            replicas: self.replicas,
            estimator: self.estimator.unwrap_or_default(),
            sample_size: self.sample_size.unwrap_or(USUAL_SAMPLE_SIZE),
            miss_rate: self.miss_rate.unwrap_or(MissRate::Fixed(expected_misses)),
            drop_rate: self.drop_rate,
            seed: self.seed,
            tick: self.tick,
            retention: self.retention,
            ignore_quality: self.ignore_quality,
            insertion_factor: self.insertion_factor,
            interest_decay: self.interest_decay,
            interest_horizon: self.interest_horizon.unwrap_or(self.tick.times(USUAL_HORIZON_TICKS)),
            dedup: None,
            refresh: false,
            // With no buckets to own, every query must reach every item.
            partition: if matches!(search, Search::Buckets { .. }) { self.partition } else { Partition::Id },
        })
    }

    /// The most hashes, then the fewest tables, that meet the target for pairs of this `collision`.
    fn shape(&self, family: Family, probe: Probe, collision: f64) -> (u8, u16) {
        let step = if self.reuse_hashes { 2 } else { 1 };
        let least = self.most_flips().max(1).next_multiple_of(step);
        if let Some(scheme) = probe.scheme() {
            let tables = if scheme.repartitions() { SELECTION_PARTITIONS } else { 1 };
            let hashes = SELECTION_HASHES.next_multiple_of(step).max(least);
            return (self.hashes.unwrap_or(hashes), self.tables.unwrap_or(tables));
        }
        let meets = |hashes: u8, tables: u16| {
            let shape = Shape {
                hashes,
                tables,
                probe,
                spread: self.spread.map_or(0, Flips::count),
                reuses: self.reuse_hashes,
            };
            success_probability(shape, collision, 1.0) >= self.recall
        };
        let most = if family == Family::Hyperplane { KEY_BITS } else { MAX_CHOSEN_MINHASHES };
        let hashes = self.hashes.unwrap_or_else(|| {
            let mut choices = (least..=most).step_by(step.into());
            choices.rfind(|&hashes| meets(hashes, self.tables.unwrap_or(USUAL_TABLES))).unwrap_or(least)
        });
        let tables = self.tables.unwrap_or_else(|| {
            let choices = (USUAL_TABLES..=MAX_CHOSEN_TABLES)
                .filter(|&tables| !self.reuse_hashes || halves_of(tables).is_some());
            choices.clone().find(|&tables| meets(hashes, tables)).or(choices.max()).unwrap_or(USUAL_TABLES)
        });
        (hashes, tables)
    }
}

/// How close the pairs are for which the target must hold.
fn closeness(metric: Metric, radius: Option<f64>) -> f64 {
    let top_m = if metric == Metric::Jaccard { TOP_M_JACCARD } else { TOP_M_COSINE };
    // A radius wider than that of top-m would ask for endless tables.
    radius.map_or(top_m, |radius| metric.closeness_at(radius).max(top_m / 2.0))
}

/// The chance that one hash agrees on such a pair.
fn collision_probability(family: Family, metric: Metric, closeness: f64) -> f64 {
    match (family, metric) {
        (Family::Hyperplane, _) => angular(closeness),
        (Family::MinHash, Metric::Jaccard) => closeness,
        // The worst case when shared terms weigh alike on both sides: one text inside the other.
        (Family::MinHash, _) => closeness * closeness,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(options: &IndexOptions, kind: Kind, radius: Option<f64>) -> Plan {
        options.plan(Sample { kind, signed: false }, radius).unwrap()
    }

    #[test]
    fn a_radius_gets_the_most_hashes_that_meet_the_target() {
        // 1 - (1 - 0.7^k)^15 is 0.984 for k = 4 and 0.937 for k = 5.
        let plan = plan(&IndexOptions::default(), Kind::Set, Some(0.7));
        assert_eq!((plan.search, plan.tables), (Search::Buckets { family: Family::MinHash, hashes: 4 }, 15));
    }

    #[test]
    fn given_hashes_get_the_fewest_tables_that_meet_the_target() {
        // ln(0.05) / ln(1 - 0.8^10) is 26.4.
        let options =
            IndexOptions { hashes: Some(10), metric: Some(Metric::Angular), ..IndexOptions::default() };
        assert_eq!(plan(&options, Kind::Dense(8), Some(0.8)).tables, 27);
    }

    #[test]
    fn dense_vectors_and_signed_weights_are_searched_by_code() {
        for sample in
            [Sample { kind: Kind::Dense(8), signed: false }, Sample { kind: Kind::Sparse, signed: true }]
        {
            assert_eq!(
                IndexOptions::default().plan(sample, None).unwrap().search,
                Search::Codes { recall: 0.95 }
            );
        }
    }
}
