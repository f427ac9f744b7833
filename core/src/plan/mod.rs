//! What users ask of the index, and the complete plan that follows once the content is known.

mod forecast;
pub(crate) mod formulas;
mod grouping;
mod options;
mod probe;
mod retention;
mod saved;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::forecast::{Flow, Pair};
pub use self::grouping::Grouping;
pub use self::options::IndexOptions;
pub use self::probe::{Estimator, Flips, MissRate, Probe};
pub(crate) use self::probe::{Extent, Scheme, USUAL_MISS_RATE};
pub use self::retention::{ExpiryCause, Retention};
use crate::base::clock::{Clock, Tick};
use crate::base::score::{Metric, Score};
use crate::record::{Kind, Limits, Top};

crate::named_enum! {
    /// A family of locality-sensitive hash functions.
    Family {
        /// Each hash is one bit: the side of a random hyperplane on which the vector lies. It suits the
        /// cosine and angular metrics.
        Hyperplane = "hyperplane",
        /// Each hash is the record's first term in a random order of all terms. Under the cosine and angular
        /// metrics, heavier terms are likelier to be first. Dense vectors cannot use it.
        MinHash = "minhash",
    }
}

crate::named_enum! {
    /// How the index is divided among the workers.
    #[derive(Default)]
    Partition {
        /// By bucket, term or cell, each of which has a worker that owns it. With hash tables, a query goes
        /// only to the owners of the buckets that it visits. Lists of terms and cells are shared within a
        /// process, and one of its workers answers the query. On many processes, `dedup` asks only the owners
        /// of an item's rarest terms.
        #[default]
        Sketch = "sketch",
        /// By id. Each item goes to one worker, and each query goes to all workers.
        Id = "id",
    }
}

crate::named_enum! {
    /// What an index keeps of each item's content.
    #[derive(Default)]
    Storage {
        /// Its terms or its vector, so that scores are true similarities.
        #[default]
        Content = "content",
        /// Only a signature of its terms, whose size is fixed. Scores are then estimates of Jaccard similarity.
        Sketches = "sketches",
    }
}

impl Storage {
    /// The least radius of a search of signatures. Below it, matches cannot be told from chance at the target recall.
    #[doc(hidden)]
    pub const LEAST_RADIUS: f64 = 0.25;
}

/// The MinHashes in a signature, from which the keys of all tables are made too.
pub(crate) const SIGNATURE_HASHES: usize = 512;

/// The bits in a key, and so the most hyperplanes that a table can have.
pub(crate) const KEY_BITS: u8 = 32;

/// Tables are fitted on at most this many matches for each query. A term search for more is exact at any
/// depth, and a search of cells goes further.
pub(crate) const MOST_FITTED_MATCHES: usize = 100;

/// How a shard finds a query's candidates.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Search {
    /// Every live item.
    Exact,
    /// The items whose sign codes are near the query's.
    Codes,
    /// The items in the query's nearer cells whose centred codes are near the query's. There is one cell
    /// while there are fewer live items than `from`.
    Cells { from: u64 },
    /// The items that share enough of the query's rarer terms.
    Terms { depth: f64 },
    /// The items that share a bucket with the query.
    Buckets { family: Family, hashes: u8 },
}

/// Every setting of one index. All workers of a run follow the same plan.
///
/// A field without a comment means the same as the field of [`IndexOptions`] with its name.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub(crate) kind: Kind,
    pub(crate) metric: Metric,
    pub(crate) search: Search,
    /// The share of true matches that the search is to find.
    pub(crate) recall: f64,
    /// Copies per item. Without buckets they still decide how long the item lives.
    pub(crate) tables: u16,
    /// Queries score every live item until the stream has had more items than this.
    pub(crate) exact_until: u64,
    /// The least similarity for which the hash tables were chosen, unless the user has shaped them.
    #[serde(default)]
    pub(crate) radius: Option<f64>,
    pub(crate) probe: Probe,
    /// The cosine at which probe plans expect a query's neighbours.
    pub(crate) neighbour_cosine: f64,
    pub(crate) spread: Option<Flips>,
    pub(crate) reuse_hashes: bool,
    pub(crate) cache_near: bool,
    pub(crate) replicas: u8,
    pub(crate) estimator: Estimator,
    pub(crate) sample_size: u32,
    pub(crate) miss_rate: MissRate,
    pub(crate) drop_rate: f64,
    pub(crate) seed: u64,
    pub(crate) tick: Tick,
    pub(crate) retention: Retention,
    pub(crate) ignore_quality: bool,
    pub(crate) partition: Partition,
    pub(crate) insertion_factor: f64,
    pub(crate) interest_decay: f64,
    pub(crate) interest_horizon: Tick,
    /// Set under `dedup`: each item is first answered as a query with these limits, and then indexed.
    pub(crate) dedup: Option<Limits>,
    /// Whether, under `dedup`, a duplicate renews its best match as an interest would.
    pub(crate) refresh: bool,
    /// Set if each item is also put in a group, by its matches.
    #[serde(default)]
    pub(crate) grouping: Option<Grouping>,
    /// Whether every record has a [scope](crate::base::scope).
    #[serde(default)]
    pub(crate) is_scoped: bool,
    #[serde(default)]
    pub(crate) store: Storage,
}

impl Plan {
    /// The plan that gives this one's ideal answers: exact search that forgets nothing.
    pub fn ideal(&self) -> Self {
        Self {
            search: Search::Exact,
            tables: 1,
            exact_until: 0,
            radius: None,
            probe: Probe::Exact,
            spread: None,
            reuse_hashes: false,
            cache_near: false,
            replicas: 1,
            estimator: Estimator::Margin,
            miss_rate: MissRate::Fixed(0.0),
            drop_rate: 0.0,
            insertion_factor: 1.0,
            retention: Retention::None,
            ignore_quality: true,
            partition: Partition::Id,
            store: Storage::Content,
            ..self.clone()
        }
    }

    /// The plan for exact search over the items that this plan's retention keeps. Bucket retention cannot
    /// work without buckets, so for that it is [`Plan::ideal`].
    pub fn unhashed(&self) -> Self {
        if self.retention.bucket_capacity().is_some() {
            return self.ideal();
        }
        let Self { retention, tables, insertion_factor, ignore_quality, .. } = *self;
        Self { retention, tables, insertion_factor, ignore_quality, ..self.ideal() }
    }

    /// This plan, changed so that each item is first answered as a query against the items before it.
    pub fn deduplicating(self, limits: Limits, refresh: bool) -> Self {
        Self { dedup: Some(limits), refresh, ..self }
    }

    /// This deduplicating plan, with each item also put in a group, if there is a `grouping`.
    pub fn grouped(self, grouping: Option<Grouping>) -> Self {
        Self { grouping, ..self }
    }

    /// The limits with which each item is answered, if the plan is deduplicating.
    pub fn verdict_limits(&self) -> Option<Limits> {
        self.dedup
    }

    /// Whether items are stored with their content. If not, scores are estimates.
    pub fn keeps_content(&self) -> bool {
        self.store == Storage::Content
    }

    /// The share of the pairs at a radius that may be missed for a low estimate. The tables may miss as many.
    pub(crate) fn estimate_misses(&self) -> f64 {
        if self.keeps_content() { 0.0 } else { (1.0 - self.recall) / 2.0 }
    }

    /// How similarity is measured.
    pub fn metric(&self) -> Metric {
        self.metric
    }

    /// This plan, for records that have scopes. Cells would have the items of all scopes, so each gets a list of codes.
    pub fn scoped(self) -> Self {
        let (search, partition) =
            if self.has_cells() { (Search::Codes, Partition::Id) } else { (self.search, self.partition) };
        Self { is_scoped: true, search, partition, ..self }
    }

    /// A closeness below which no query has matches. Only under `dedup` is it known to be above 0.
    pub(crate) fn least_closeness(&self) -> f64 {
        self.dedup.map_or(0.0, |limits| self.metric.least_closeness(limits.least_score()))
    }

    /// Whether the stream is still so short that queries score every live item.
    pub(crate) fn is_small(&self, clock: Clock) -> bool {
        self.exact_until > 0 && clock.items() <= self.exact_until
    }

    /// Whether a query with these `limits` wants more distant matches than the tables were chosen to find. It
    /// then scores every live item.
    pub fn is_beyond_tables(&self, limits: Limits) -> bool {
        self.radius.is_some_and(|radius| limits.least_score() < Score::new(radius))
    }

    /// Whether a query with these `limits` finds only the items in the buckets that it visits.
    pub(crate) fn is_hashed(&self, limits: Limits, clock: Clock) -> bool {
        self.has_buckets() && !self.is_small(clock) && !self.is_beyond_tables(limits)
    }

    /// The depth of a term search for `top` matches, at this point of the stream. A depth of 1 is exact.
    pub(crate) fn depth(&self, top: Top, clock: Clock) -> f64 {
        match self.search {
            Search::Terms { depth } if top.get() <= MOST_FITTED_MATCHES && !self.is_small(clock) => depth,
            _ => 1.0,
        }
    }

    /// Whether every query finds all its matches among the live items.
    pub fn is_exact(&self) -> bool {
        matches!(self.search, Search::Exact | Search::Terms { depth: 1.0.. })
    }

    /// Whether this is the plan of `--exact`, which gives no special answers to floods either.
    pub fn is_exhaustive(&self) -> bool {
        self.search == Search::Exact
    }

    /// The number of hashes per table, or 0 if the plan has no hash tables.
    pub(crate) fn hashes(&self) -> u8 {
        if let Search::Buckets { hashes, .. } = self.search { hashes } else { 0 }
    }

    /// Whether `--spread` puts a copy in several buckets, each of which may evict it separately when it is
    /// full.
    pub(crate) fn may_lose_part_of_a_copy(&self) -> bool {
        self.spread.is_some() && self.retention.bucket_capacity().is_some()
    }

    /// Whether the plan searches through an inverted index.
    pub(crate) fn searches_terms(&self) -> bool {
        matches!(self.search, Search::Exact | Search::Terms { .. }) && !matches!(self.kind, Kind::Dense(_))
    }

    /// Whether the threads of a process can share one index, of whose lists each owns some.
    pub fn has_shared_lists(&self) -> bool {
        self.searches_terms() || self.has_cells()
    }

    /// Whether the threads of a process can share one shard.
    pub fn can_share_shard(&self) -> bool {
        self.partition == Partition::Sketch && self.has_shared_lists()
    }

    /// Whether the plan searches dense vectors through a codebook.
    pub(crate) fn has_cells(&self) -> bool {
        matches!(self.search, Search::Cells { .. })
    }

    /// The number of live items from which there may be several cells.
    pub(crate) fn cells_from(&self) -> u64 {
        if let Search::Cells { from } = self.search { from } else { u64::MAX }
    }

    /// Whether the plan searches through hash tables.
    pub fn has_buckets(&self) -> bool {
        matches!(self.search, Search::Buckets { .. })
    }
}

impl fmt::Display for Plan {
    /// Writes the plan as flags.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--metric {}", self.metric)?;
        match self.search {
            Search::Exact => write!(f, " --exact")?,
            Search::Codes | Search::Cells { .. } => {
                write!(f, " --family hyperplane --recall {}", self.recall)?
            }
            Search::Terms { depth } => write!(f, " --depth {depth}")?,
            Search::Buckets { family, hashes } => write!(f, " --family {family} --hashes {hashes}")?,
        }
        write!(f, " --tables {} --seed {} --partition {}", self.tables, self.seed, self.partition)?;
        write!(f, " --retention {} --tick {}", self.retention, self.tick)?;
        let selects = self.probe.scheme().is_some();
        let optional = [
            (self.probe != Probe::Auto && self.has_buckets()).then(|| format!("--probe {}", self.probe)),
            (self.search != Search::Exact && (self.exact_until > 0 || !self.has_buckets()))
                .then(|| format!("--exact-until {}", self.exact_until)),
            self.spread.map(|flips| format!("--spread {flips}")),
            self.reuse_hashes.then(|| "--reuse-hashes".into()),
            self.cache_near.then(|| "--cache-near".into()),
            (self.replicas > 1).then(|| format!("--replicas {}", self.replicas)),
            selects.then(|| format!("--estimator {} --miss-rate {}", self.estimator, self.miss_rate)),
            (self.estimator == Estimator::Sample).then(|| format!("--sample-size {}", self.sample_size)),
            self.ignore_quality.then(|| "--ignore-quality".into()),
            (!self.keeps_content()).then(|| format!("--store {}", self.store)),
        ];
        optional.into_iter().flatten().try_for_each(|flags| write!(f, " {flags}"))
    }
}
