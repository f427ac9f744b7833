//! What users ask of the index, and the complete plan that follows once the content is known.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::clock::{Clock, Tick};
use crate::formulas::success_probability;
use crate::record::{Kind, Limits};
use crate::retention::Retention;
use crate::score::{Metric, angular};
use crate::sketch::KEY_BITS;
use crate::{Invalid, invalid};

const MAX_TABLES: u16 = 1024;
const MAX_HASHES: u8 = 64;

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

crate::named_enum! {
    /// A family of locality-sensitive hash functions.
    Family {
        /// The side of a random hyperplane.
        Hyperplane = "hyperplane",
        /// The first term in a random order, weighted under cosine and angular.
        MinHash = "minhash",
    }
}

crate::named_enum! {
    /// Which buckets a query visits.
    #[derive(Default)]
    Probe {
        /// Whatever meets the recall target.
        #[default]
        Auto = "auto",
        /// The query's own bucket in each table.
        Exact = "exact",
    }
}

crate::named_enum! {
    /// What decides an item's workers.
    #[derive(Default)]
    Partition {
        /// Each copy goes to the owner of its bucket, and so does each probe.
        #[default]
        Sketch = "sketch",
        /// Each item goes to one worker, and each query to all.
        Id = "id",
    }
}

/// The index as a user describes it. What is left unset is chosen.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct IndexOptions {
    /// Jaccard for sets and cosine for the rest, if unset.
    pub metric: Option<Metric>,
    /// The share of true matches to find.
    pub recall: f64,
    /// The hash family.
    pub family: Option<Family>,
    /// Hashes per table, k.
    pub hashes: Option<u8>,
    /// Tables, L.
    pub tables: Option<u16>,
    /// Which buckets a query visits.
    pub probe: Probe,
    /// Score every live item.
    pub exact: bool,
    /// The seed of every random choice.
    pub seed: u64,
    /// The unit of age for Smooth.
    pub tick: Tick,
    /// When copies are forgotten.
    pub retention: Retention,
    /// Index every copy, whatever the item's quality.
    pub ignore_quality: bool,
    /// What decides an item's workers.
    pub partition: Partition,
    /// DynaPop's u: an interest puts an item back in each table with this times its quality.
    pub insertion_factor: f64,
    /// The share of popularity that lasts a tick, alpha.
    pub interest_decay: f64,
    /// How long after its arrival or last interest an item with no copy can be revived; 100 ticks if unset.
    pub interest_horizon: Option<Tick>,
}

impl Default for IndexOptions {
    fn default() -> Self {
        Self {
            metric: None,
            recall: 0.95,
            family: None,
            hashes: None,
            tables: None,
            probe: Probe::default(),
            exact: false,
            seed: 0,
            tick: Tick::default(),
            retention: Retention::None,
            ignore_quality: false,
            partition: Partition::default(),
            insertion_factor: 0.95,
            interest_decay: 0.95,
            interest_horizon: None,
        }
    }
}

/// What the first items show of a stream.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    /// The kind of the first item.
    pub kind: Kind,
    /// Whether a sparse weight was negative.
    pub signed: bool,
}

/// How a shard finds a query's candidates.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Search {
    /// Every live item.
    Exact,
    /// The items whose sign codes are near the query's.
    Codes { recall: f64 },
    /// The items that share a bucket with the query.
    Buckets { family: Family, hashes: u8 },
}

/// Every setting of one index. All workers of a run follow the same plan.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub(crate) kind: Kind,
    pub(crate) metric: Metric,
    pub(crate) search: Search,
    /// Copies per item. Without buckets they still decide how long the item lives.
    pub(crate) tables: u16,
    /// Queries score every live item until the stream has had more items than this.
    pub(crate) exact_until: u64,
    pub(crate) seed: u64,
    pub(crate) tick: Tick,
    pub(crate) retention: Retention,
    pub(crate) ignore_quality: bool,
    pub(crate) partition: Partition,
    pub(crate) insertion_factor: f64,
    pub(crate) interest_decay: f64,
    pub(crate) interest_horizon: Tick,
    /// The limits with which each item is first asked as a query, if it is.
    pub(crate) dedup: Option<Limits>,
    /// Whether an item's best match is then renewed.
    pub(crate) refresh: bool,
}

impl IndexOptions {
    /// Finds the mistakes that need no look at the data.
    pub fn check(&self) -> Result<(), Invalid> {
        self.retention.check(self.tick.checked()?)?;
        let by_bucket = self.retention.bucket_capacity().is_some();
        let mistakes = [
            (
                !(self.recall > 0.0 && self.recall < 1.0),
                "--recall must be above 0 and below 1; for 1, use --exact",
            ),
            (!(0.0..=1.0).contains(&self.insertion_factor), "--insertion-factor must be from 0 to 1"),
            (!(0.0..1.0).contains(&self.interest_decay), "--interest-decay must be at least 0 and below 1"),
            (self.exact && by_bucket, "--retention bucket:N needs buckets, and --exact has none"),
            (
                by_bucket && self.partition == Partition::Id,
                "--retention bucket:N needs --partition sketch, which keeps a bucket whole",
            ),
        ];
        if let Some((_, message)) = mistakes.into_iter().find(|&(made, _)| made) {
            return Err(invalid!("{message}"));
        }
        if self.tables.is_some_and(|tables| !(1..=MAX_TABLES).contains(&tables)) {
            return Err(invalid!("--tables must be from 1 to {MAX_TABLES}"));
        }
        self.check_family(self.family, self.metric)
    }

    fn check_family(&self, family: Option<Family>, metric: Option<Metric>) -> Result<(), Invalid> {
        let most = if family == Some(Family::Hyperplane) { KEY_BITS } else { MAX_HASHES };
        if self.hashes.is_some_and(|hashes| !(1..=most).contains(&hashes)) {
            return Err(invalid!(
                "--hashes must be from 1 to {KEY_BITS} for hyperplanes, or to {MAX_HASHES} for MinHash"
            ));
        }
        if (family, metric) == (Some(Family::Hyperplane), Some(Metric::Jaccard)) {
            return Err(invalid!(
                "hyperplanes hash angles, not Jaccard similarity: use --family minhash or --metric cosine"
            ));
        }
        Ok(())
    }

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
        let by_angle = dense || (sample.signed && metric != Metric::Jaccard);
        let family = self.family.unwrap_or(if by_angle { Family::Hyperplane } else { Family::MinHash });
        self.check_family(Some(family), Some(metric))?;

        let free_hand =
            self.hashes.is_none() && self.probe == Probe::Auto && self.retention.bucket_capacity().is_none();
        let (search, tables) = if self.exact {
            (Search::Exact, self.tables.unwrap_or(USUAL_TABLES))
        } else if free_hand && family == Family::Hyperplane {
            (Search::Codes { recall: self.recall }, self.tables.unwrap_or(USUAL_TABLES))
        } else {
            let (hashes, tables) = self.shape(family, collision_probability(family, metric, radius));
            (Search::Buckets { family, hashes }, tables)
        };
        Ok(Plan {
            kind: sample.kind,
            metric,
            search,
            tables,
            exact_until: if free_hand && !self.exact { SMALL_STREAM } else { 0 },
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
    fn shape(&self, family: Family, collision: f64) -> (u8, u16) {
        let meets = |hashes: u8, tables| {
            success_probability(libm::pow(collision, hashes.into()), tables) >= self.recall
        };
        let most = if family == Family::Hyperplane { KEY_BITS } else { MAX_CHOSEN_MINHASHES };
        let hashes = self.hashes.unwrap_or_else(|| {
            (1..=most).rfind(|&hashes| meets(hashes, self.tables.unwrap_or(USUAL_TABLES))).unwrap_or(1)
        });
        let tables = self.tables.unwrap_or_else(|| {
            (USUAL_TABLES..MAX_CHOSEN_TABLES)
                .find(|&tables| meets(hashes, tables))
                .unwrap_or(MAX_CHOSEN_TABLES)
        });
        (hashes, tables)
    }
}

/// The chance that one hash agrees on a pair at the radius.
fn collision_probability(family: Family, metric: Metric, radius: Option<f64>) -> f64 {
    let top_m = if metric == Metric::Jaccard { TOP_M_JACCARD } else { TOP_M_COSINE };
    // A radius wider than that of top-m would ask for endless tables.
    let closeness = radius.map_or(top_m, |radius| metric.closeness_at(radius).max(top_m / 2.0));
    match (family, metric) {
        (Family::Hyperplane, _) => angular(closeness),
        (Family::MinHash, Metric::Jaccard) => closeness,
        // The worst case when shared terms weigh alike on both sides: one text inside the other.
        (Family::MinHash, _) => closeness * closeness,
    }
}

impl Plan {
    /// The plan that gives this one's ideal answers: exact search that forgets nothing.
    pub fn ideal(&self) -> Self {
        Self {
            search: Search::Exact,
            tables: 1,
            exact_until: 0,
            insertion_factor: 1.0,
            retention: Retention::None,
            ignore_quality: true,
            partition: Partition::Id,
            ..self.clone()
        }
    }

    /// This plan, with each item answered against those before it.
    pub fn deduplicating(self, limits: Limits, refresh: bool) -> Self {
        Self { dedup: Some(limits), refresh, ..self }
    }

    /// Whether queries still score every live item.
    pub(crate) fn is_small(&self, clock: Clock) -> bool {
        self.exact_until > 0 && clock.items() <= self.exact_until
    }

    pub(crate) fn has_buckets(&self) -> bool {
        matches!(self.search, Search::Buckets { .. })
    }
}

impl fmt::Display for Plan {
    /// Writes the plan as flags.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--metric {}", self.metric)?;
        match self.search {
            Search::Exact => write!(f, " --exact")?,
            Search::Codes { recall } => write!(f, " --family hyperplane --recall {recall}")?,
            Search::Buckets { family, hashes } => write!(f, " --family {family} --hashes {hashes}")?,
        }
        write!(f, " --tables {} --seed {} --partition {}", self.tables, self.seed, self.partition)?;
        write!(f, " --retention {} --tick {}", self.retention, self.tick)?;
        f.write_str(if self.ignore_quality { " --ignore-quality" } else { "" })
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
