//! The index as a user describes it, and the checks that refuse settings which are out of range or contradict
//! each other.

use std::str::FromStr;

use super::formulas::halves_of;
use super::{
    Estimator, Extent, Family, Flips, KEY_BITS, MissRate, Partition, Probe, Retention, SIGNATURE_HASHES,
    Storage,
};
use crate::base::clock::Tick;
use crate::base::score::Metric;
use crate::record::Limits;
use crate::{Invalid, invalid, or_unset};

const MAX_TABLES: u16 = 1024;
const MAX_HASHES: u8 = 64;
/// The greatest N in a probe plan such as `best:N`.
const MAX_VISITS: u32 = 65_536;

/// The most shards that shard selection may have to choose among for one query.
const MAX_CHOICES: u32 = 1 << 18;

/// The settings of an index. Each field matches the command-line flag of the same name.
///
/// Start from [`IndexOptions::default`] and set the fields that you need. The search method, and whatever
/// else is left unset, is chosen to meet `recall`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct IndexOptions {
    /// How similarity is measured. If unset, it is Jaccard for sets and under [`Storage::Sketches`], and otherwise
    /// cosine.
    pub metric: Option<Metric>,
    /// The share of true matches that a search should find, above 0 and below 1. The default is 0.95. To find
    /// them all, set `exact`.
    pub recall: f64,
    /// The family of hash functions. If unset, it follows from the content and the other settings.
    pub family: Option<Family>,
    /// The number of hashes in each table's key, k: up to 32 for hyperplanes, or 64 for MinHash. More hashes
    /// make smaller buckets, which are faster to search and find fewer matches.
    pub hashes: Option<u8>,
    /// The number of tables, L, and so of copies of each item: from 1 to 1,024. More tables find more matches
    /// and take more memory.
    pub tables: Option<u16>,
    /// Asks for a term search, which uses an inverted index and no hashing, and says how thorough it is. The
    /// depth is above 0 and at most 1. At 1, the default, the search is exact; below 1 it skips the query's
    /// commonest terms, whatever `recall` is.
    pub depth: Option<f64>,
    /// Queries score every live item until the stream has had more items than this. If unset it is 2,048, or
    /// 0 if a setting such as `hashes` or `probe` asks for buckets.
    pub exact_until: Option<u64>,
    /// Which buckets a query visits.
    pub probe: Probe,
    /// Also index each item in this many neighbouring buckets of each table. It needs hyperplanes.
    pub spread: Option<Flips>,
    /// Build each table's key from a pair of shared half-keys, which takes fewer hash functions. `hashes`
    /// must then be even, and `tables` must be R(R-1)/2 for some number R of half-keys.
    pub reuse_hashes: bool,
    /// Also keep each bucket on the workers that own the buckets one bit away from it, so that a query asks
    /// fewer workers. It needs hyperplanes and [`Partition::Sketch`].
    pub cache_near: bool,
    /// The number of shards that hold each bucket, or without hash tables each item. The default is 1.
    pub replicas: u8,
    /// How shard selection estimates which shards hold a query's matches. If unset, it is
    /// [`Estimator::Margin`].
    pub estimator: Option<Estimator>,
    /// The most items that [`Estimator::Sample`] keeps. If unset, it is 20,000.
    pub sample_size: Option<u32>,
    /// The chance of a missed reply that shard selection plans for. If unset, it is 0.1.
    pub miss_rate: Option<MissRate>,
    /// For experiments: lose each shard's reply with this probability.
    #[doc(hidden)]
    pub drop_rate: f64,
    /// Find every match among the live items, with no hashing.
    pub exact: bool,
    /// The seed of every random choice. The default is 0.
    pub seed: u64,
    /// The unit of age for [`Retention::Smooth`] and for popularity. The default is one hour.
    pub tick: Tick,
    /// When the copies of items are forgotten. The default is [`Retention::Auto`].
    pub retention: Retention,
    /// Put every item in every table. Otherwise an item enters each table with a probability equal to its
    /// quality.
    pub ignore_quality: bool,
    /// How the index is divided among the workers. If unset, it is [`Partition::Sketch`], or under
    /// [`Storage::Sketches`] by id. An exact search of
    /// dense vectors, and a code scan of sparse ones, always use [`Partition::Id`].
    pub partition: Option<Partition>,
    /// An interest puts its item back in each table with this probability times the item's quality. It is
    /// from 0 to 1, and 0.95 by default. DynaPop calls it u.
    pub insertion_factor: f64,
    /// The share of an item's popularity that remains after one tick. It is at least 0 and below 1, and 0.95
    /// by default. DynaPop calls it alpha.
    pub interest_decay: f64,
    /// How long after its arrival or last interest a forgotten item can still be revived by an interest. If
    /// unset, it is 100 ticks.
    pub interest_horizon: Option<Tick>,
    /// What is kept of each item. The default is its content.
    pub store: Storage,
}

impl Default for IndexOptions {
    fn default() -> Self {
        Self {
            metric: None,
            recall: 0.95,
            family: None,
            hashes: None,
            tables: None,
            depth: None,
            exact_until: None,
            probe: Probe::default(),
            spread: None,
            reuse_hashes: false,
            cache_near: false,
            replicas: 1,
            estimator: None,
            sample_size: None,
            miss_rate: None,
            drop_rate: 0.0,
            exact: false,
            seed: 0,
            tick: Tick::default(),
            retention: Retention::Auto,
            ignore_quality: false,
            partition: None,
            insertion_factor: 0.95,
            interest_decay: 0.95,
            interest_horizon: None,
            store: Storage::default(),
        }
    }
}

impl IndexOptions {
    /// Whether items are stored whole, and not as signatures.
    #[doc(hidden)]
    pub fn keeps_content(&self) -> bool {
        self.store == Storage::Content
    }

    /// Refuses the settings that are wrong whatever the data is.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Invalid> {
        self.retention.check(self.tick.checked()?)?;
        let by_bucket = self.retention.bucket_capacity().is_some();
        first_mistake(&[
            (
                !(self.recall > 0.0 && self.recall < 1.0),
                "--recall must be above 0 and below 1; for 1, use --exact",
            ),
            (!(0.0..=1.0).contains(&self.insertion_factor), "--insertion-factor must be from 0 to 1"),
            (!(0.0..1.0).contains(&self.interest_decay), "--interest-decay must be at least 0 and below 1"),
            (
                self.depth.is_some_and(|depth| !(depth > 0.0 && depth <= 1.0)),
                "--depth must be above 0 and at most 1",
            ),
            (
                self.depth.is_some() && (self.family.is_some() || self.has_shape()),
                "--depth is that of a term search, which has no --family, --hashes or buckets",
            ),
            (
                self.metric == Some(Metric::Containment)
                    && (self.family.is_some()
                        || self.has_shape()
                        || self.depth.is_some_and(|depth| depth < 1.0)),
                "--metric containment is an exact term search, which has no --family, --hashes, --depth or buckets",
            ),
            (self.exact && by_bucket, "--retention bucket:N needs buckets, and --exact has none"),
            (
                by_bucket && self.partition == Some(Partition::Id),
                "--retention bucket:N needs --partition sketch, which keeps a bucket whole",
            ),
            (
                self.tables.is_some_and(|tables| !(1..=MAX_TABLES).contains(&tables)),
                &format!("--tables must be from 1 to {MAX_TABLES}"),
            ),
        ])?;
        self.check_store()?;
        self.check_probing()?;
        self.check_selection()?;
        self.check_family(self.family.or(self.bitwise_flag().map(|_| Family::Hyperplane)), self.metric)
    }

    /// Lists every setting as its flag and the text of its value.
    #[doc(hidden)]
    pub fn settings(&self) -> Vec<(String, String)> {
        let Self {
            metric,
            recall,
            family,
            hashes,
            tables,
            depth,
            exact_until,
            probe,
            spread,
            reuse_hashes,
            cache_near,
            replicas,
            estimator,
            sample_size,
            miss_rate,
            drop_rate,
            exact,
            seed,
            tick,
            retention,
            ignore_quality,
            partition,
            insertion_factor,
            interest_decay,
            interest_horizon,
            store,
        } = *self;
        crate::settings! {
            "--metric": or_unset(metric),
            "--recall": recall,
            "--family": or_unset(family),
            "--hashes": or_unset(hashes),
            "--tables": or_unset(tables),
            "--depth": or_unset(depth),
            "--exact-until": or_unset(exact_until),
            "--probe": probe,
            "--spread": or_unset(spread),
            "--reuse-hashes": reuse_hashes,
            "--cache-near": cache_near,
            "--replicas": replicas,
            "--estimator": or_unset(estimator),
            "--sample-size": or_unset(sample_size),
            "--miss-rate": or_unset(miss_rate),
            "--drop-rate": drop_rate,
            "--exact": exact,
            "--seed": seed,
            "--tick": tick,
            "--retention": retention,
            "--ignore-quality": ignore_quality,
            "--partition": or_unset(partition),
            "--insertion-factor": insertion_factor,
            "--interest-decay": interest_decay,
            "--interest-horizon": or_unset(interest_horizon),
            "--store": store,
        }
    }

    /// The options whose [`Self::settings`] are among these. Any that are missing have their defaults.
    #[doc(hidden)]
    pub fn from_settings(settings: &[(String, String)]) -> Self {
        fn value<T: FromStr>(settings: &[(String, String)], flag: &str) -> Option<T> {
            settings.iter().find(|(other, _)| other == flag)?.1.parse().ok()
        }
        let default = Self::default();
        Self {
            metric: value(settings, "--metric"),
            recall: value(settings, "--recall").unwrap_or(default.recall),
            family: value(settings, "--family"),
            hashes: value(settings, "--hashes"),
            tables: value(settings, "--tables"),
            depth: value(settings, "--depth"),
            exact_until: value(settings, "--exact-until"),
            probe: value(settings, "--probe").unwrap_or(default.probe),
            spread: value(settings, "--spread"),
            reuse_hashes: value(settings, "--reuse-hashes").unwrap_or(default.reuse_hashes),
            cache_near: value(settings, "--cache-near").unwrap_or(default.cache_near),
            replicas: value(settings, "--replicas").unwrap_or(default.replicas),
            estimator: value(settings, "--estimator"),
            sample_size: value(settings, "--sample-size"),
            miss_rate: value(settings, "--miss-rate"),
            drop_rate: value(settings, "--drop-rate").unwrap_or(default.drop_rate),
            exact: value(settings, "--exact").unwrap_or(default.exact),
            seed: value(settings, "--seed").unwrap_or(default.seed),
            tick: value(settings, "--tick").unwrap_or(default.tick),
            retention: value(settings, "--retention").unwrap_or(default.retention),
            ignore_quality: value(settings, "--ignore-quality").unwrap_or(default.ignore_quality),
            partition: value(settings, "--partition"),
            insertion_factor: value(settings, "--insertion-factor").unwrap_or(default.insertion_factor),
            interest_decay: value(settings, "--interest-decay").unwrap_or(default.interest_decay),
            interest_horizon: value(settings, "--interest-horizon"),
            store: value(settings, "--store").unwrap_or(default.store),
        }
    }

    /// Whether the settings alone show that items are compared as sets of terms.
    #[doc(hidden)]
    pub fn compares_sets(&self) -> bool {
        self.metric.map_or(!self.keeps_content(), Metric::is_of_sets)
    }

    /// Refuses `limits` whose radius these settings cannot serve.
    #[doc(hidden)]
    pub fn check_radius(&self, limits: Limits) -> Result<(), Invalid> {
        let least = Storage::LEAST_RADIUS;
        first_mistake(&[(
            !self.keeps_content() && limits.min_similarity.is_some_and(|radius| radius < least),
            &format!(
                "--store sketches cannot tell such distant pairs from chance: give a --min-similarity of {least} or more"
            ),
        )])
    }

    fn check_store(&self) -> Result<(), Invalid> {
        if self.keeps_content() {
            return Ok(());
        }
        let hashes = usize::from(self.hashes.unwrap_or(1)) * usize::from(self.tables.unwrap_or(1));
        first_mistake(&[
            (
                self.metric.is_some_and(|metric| metric != Metric::Jaccard),
                "--store sketches estimates Jaccard similarity, so it can have no other --metric",
            ),
            (
                self.exact || self.depth.is_some(),
                "--exact and --depth need the items' terms, which --store sketches does not keep",
            ),
            (
                self.family == Some(Family::Hyperplane) || self.bitwise_flag().is_some() || self.reuse_hashes,
                "--store sketches has MinHash tables of its own, without hyperplanes, flips or --reuse-hashes",
            ),
            (
                hashes > SIGNATURE_HASHES,
                &format!("under --store sketches, --hashes times --tables can be at most {SIGNATURE_HASHES}"),
            ),
        ])
    }

    fn check_probing(&self) -> Result<(), Invalid> {
        let probe = self.probe;
        let visits = if let Extent::Visits(count) = probe.extent() { count } else { 1 };
        let hashed_flag = self.bitwise_flag().or(self.reuse_hashes.then(|| "--reuse-hashes".into()));
        first_mistake(&[
            (
                self.exact && hashed_flag.is_some(),
                &format!("{} needs buckets, and --exact has none", hashed_flag.unwrap_or_default()),
            ),
            (
                !(1..=MAX_VISITS).contains(&visits),
                &format!("--probe {probe}: N must be from 1 to {MAX_VISITS}"),
            ),
            (self.most_flips() > KEY_BITS, &format!("F in --probe or --spread can be at most {KEY_BITS}")),
            (
                self.hashes.is_some_and(|hashes| hashes < self.most_flips()),
                "a key has only --hashes bits, so F in --probe or --spread cannot be more",
            ),
            (
                self.reuse_hashes && self.hashes.is_some_and(|hashes| hashes % 2 == 1),
                "--reuse-hashes makes each key of two halves, so --hashes must be even",
            ),
            (
                self.reuse_hashes && self.tables.is_some_and(|tables| halves_of(tables).is_none()),
                "--reuse-hashes makes a table of each pair of R half-keys, so --tables must be R(R-1)/2: \
                 1, 3, 6, 10, 15, 21, 28, ...",
            ),
            (
                self.cache_near && (probe == Probe::Exact || probe.scheme().is_some()),
                &format!(
                    "--cache-near serves near buckets, which --probe {probe} never asks a neighbour for"
                ),
            ),
            (
                self.cache_near && self.partition == Some(Partition::Id),
                "--cache-near needs --partition sketch, under which buckets have owners",
            ),
        ])
    }

    fn check_selection(&self) -> Result<(), Invalid> {
        let (probe, scheme) = (self.probe, self.probe.scheme());
        let budget =
            if let (Extent::Visits(budget), Some(_)) = (probe.extent(), scheme) { budget } else { 0 };
        let choices = budget.saturating_mul(self.tables.unwrap_or(1).max(self.replicas.into()).into());
        first_mistake(&[
            (self.replicas == 0, "--replicas must be at least 1"),
            (!(0.0..=1.0).contains(&self.drop_rate), "--drop-rate must be from 0 to 1"),
            (
                matches!(self.miss_rate, Some(MissRate::Fixed(rate)) if !(0.0..1.0).contains(&rate)),
                "--miss-rate must be at least 0 and below 1, or auto",
            ),
            (
                scheme.is_none() && (self.estimator.is_some() || self.miss_rate.is_some()),
                "--estimator and --miss-rate are inputs of shard selection, such as --probe r-smart-red:N",
            ),
            (
                self.sample_size.is_some() && self.estimator != Some(Estimator::Sample),
                "--sample-size is for --estimator sample",
            ),
            (
                choices > MAX_CHOICES,
                &format!("--probe {probe}: N times --tables, or --replicas, can be at most {MAX_CHOICES}"),
            ),
            (self.sample_size == Some(0), "--sample-size must be at least 1"),
            (
                scheme.is_some() && self.partition == Some(Partition::Id),
                &format!("--probe {probe} needs --partition sketch: its shards are buckets"),
            ),
            (
                scheme.is_some_and(|scheme| scheme.replicates()) && self.replicas < 2,
                &format!("--probe {probe} chooses among replicas, so it needs --replicas 2 or more"),
            ),
            (
                scheme.is_some_and(|scheme| scheme.repartitions()) && self.tables == Some(1),
                &format!(
                    "--probe {probe} chooses among independent partitions, so it needs --tables 2 or more"
                ),
            ),
        ])
    }

    /// Refuses the settings that contradict this `family` or `metric`, where those are known.
    pub(crate) fn check_family(&self, family: Option<Family>, metric: Option<Metric>) -> Result<(), Invalid> {
        let most = if family == Some(Family::Hyperplane) { KEY_BITS } else { MAX_HASHES };
        let bitwise = self.bitwise_flag();
        first_mistake(&[
            (
                self.hashes.is_some_and(|hashes| !(1..=most).contains(&hashes)),
                &format!(
                    "--hashes must be from 1 to {KEY_BITS} for hyperplanes, or to {MAX_HASHES} for MinHash"
                ),
            ),
            (
                bitwise.is_some()
                    && (family == Some(Family::MinHash) || metric.is_some_and(Metric::is_of_sets)),
                &format!(
                    "{} needs --family hyperplane, and so --metric cosine or angular: a MinHash key has no near buckets",
                    bitwise.unwrap_or_default()
                ),
            ),
            (
                family == Some(Family::Hyperplane) && metric.is_some_and(Metric::is_of_sets),
                "hyperplanes hash angles, not Jaccard similarity: use --family minhash or --metric cosine",
            ),
        ])
    }

    /// Whether the user has asked for buckets, by giving the number of hashes, a probe plan, or a setting
    /// that needs buckets.
    pub(crate) fn has_shape(&self) -> bool {
        self.hashes.is_some() || self.probe != Probe::Auto || self.needs_buckets()
    }

    /// Whether some setting works only with hash tables.
    pub(crate) fn needs_buckets(&self) -> bool {
        self.bitwise_flag().is_some() || self.reuse_hashes || self.retention.bucket_capacity().is_some()
    }

    /// Whether some setting works only on content that has terms, which dense vectors do not.
    pub(crate) fn needs_terms(&self) -> bool {
        self.metric.is_some_and(Metric::is_of_sets)
            || self.family == Some(Family::MinHash)
            || self.depth.is_some()
    }

    /// The first flag given that works on the single bits of a key, and so needs hyperplanes.
    pub(crate) fn bitwise_flag(&self) -> Option<String> {
        let probe = (self.probe.extent() != Extent::Own).then(|| format!("--probe {}", self.probe));
        probe
            .or(self.spread.map(|flips| format!("--spread {flips}")))
            .or(self.cache_near.then(|| "--cache-near".into()))
    }

    /// The most bits of a key that the probe plan or `spread` flips. A key must have at least that many.
    pub(crate) fn most_flips(&self) -> u8 {
        let of_query = if let Extent::Flips(count) = self.probe.extent() { count } else { 0 };
        of_query.max(self.spread.map_or(0, Flips::count))
    }
}

/// Fails with the message of the first mistake whose condition is true.
fn first_mistake(mistakes: &[(bool, &str)]) -> Result<(), Invalid> {
    match mistakes.iter().find(|&&(is_made, _)| is_made) {
        Some((_, message)) => Err(invalid!("{message}")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_option_is_read_back_from_its_setting() {
        let values = "angular 0.9 minhash 3 7 0.5 11 best:4 distance:2 true true 2 sample 9 auto 0.25 true 5 \
                      100items half-life:36h true id 0.5 0.75 2d sketches";
        let defaults = IndexOptions::default().settings();
        let settings: Vec<_> = defaults
            .iter()
            .zip(values.split(' '))
            .map(|((flag, _), value)| (flag.clone(), value.into()))
            .collect();
        assert_eq!(IndexOptions::from_settings(&settings).settings(), settings);
        assert_eq!(IndexOptions::from_settings(&defaults), IndexOptions::default());
    }
}
