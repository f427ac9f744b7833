//! Predicts recall and size by the papers' formulas, from a description of a stream and without any data.

use serde::Serialize;
use streamlsh_core::plan::{ExpiryCause, Flow, Pair};
use streamlsh_core::record::Kind;
use streamlsh_core::tune::ItemSample;

use crate::job::memory;
use crate::{Error, Family, Job, Metric, Probe};

/// What a shard keeps for an item besides its content: its header, id and slot.
const BYTES_PER_ITEM: f64 = 56.0;
/// The memory of a copy's entry in its bucket.
const BYTES_PER_COPY: f64 = 6.0;
/// The further memory for each copy under a policy that expires copies one by one.
const BYTES_PER_LIFETIME: f64 = 11.0;
/// The memory of a bucket that needs a list of its own, besides its entries.
const BYTES_PER_LIST: f64 = 48.0;

/// A query and an item that it should find, and the stream that they are in.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Scenario {
    /// The similarity of the query and the item, by the job's metric. Index parameters that are left unset
    /// are chosen for it.
    pub similarity: Option<f64>,
    /// The item's age in ticks. If unset, it is 0, or infinite if `popularity` is above 0.
    pub age: Option<f64>,
    /// The item's quality, from 0 to 1.
    pub quality: f64,
    /// The share of ticks with an interest in the item.
    pub popularity: f64,
    /// The number of items per tick.
    pub rate: Option<f64>,
    /// The mean quality of the stream's items. If unset, it is `quality`.
    pub mean_quality: Option<f64>,
    /// The size of an item's content: 8 bytes a term, or 2 a dimension.
    pub item_bytes: u32,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            similarity: None,
            age: None,
            quality: 1.0,
            popularity: 0.0,
            rate: None,
            mean_quality: None,
            item_bytes: 64,
        }
    }
}

/// What the formulas predict. A figure is `None` if the scenario lacks an input for it, or if the index grows
/// for ever.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Forecast {
    /// The index's settings, as flags.
    pub index: String,
    /// The chance that the query finds the item.
    pub success_probability: Option<f64>,
    /// The mean of that chance over all pairs that are at least as similar and at most as old.
    pub cumulative_success_probability: Option<f64>,
    /// The expected number of live copies.
    pub expected_entries: Option<f64>,
    /// The expected number of items with a live copy.
    pub expected_live_items: Option<f64>,
    /// The memory of those items and copies.
    pub expected_bytes: Option<f64>,
    /// The number of items, each with all its copies, that the job's memory has room for.
    pub capacity: u64,
}

/// Applies the formulas to the job's index. Unless the job asks for exact search or sets a depth, the index
/// is taken to use hash tables.
pub fn forecast(job: &Job, scenario: Scenario) -> Result<Forecast, Error> {
    let Scenario { similarity, age, quality, popularity, rate, mean_quality, item_bytes } = scenario;
    let shares = [quality, popularity, mean_quality.unwrap_or(0.0)];
    if !shares.iter().all(|share| (0.0..=1.0).contains(share)) {
        return Err(Error::Usage("--quality, --mean-quality and --popularity must be from 0 to 1".into()));
    }
    if !age.is_none_or(|age| age >= 0.0) || !rate.is_none_or(|rate| rate > 0.0 && rate.is_finite()) {
        return Err(Error::Usage("--age must be at least 0, and --rate above 0".into()));
    }
    let (mut index, mut limits) = (job.index.clone(), job.read.limits);
    let similarity = similarity.or(limits.min_similarity);
    limits.min_similarity = limits.min_similarity.or(similarity);
    limits.check()?;
    memory::check(job, 0)?;
    if popularity > 0.0 && index.retention.cause() != ExpiryCause::Chance {
        return Err(Error::Usage(
            "--popularity has a formula only under --retention smooth:P or half-life:D".into(),
        ));
    }
    if index.depth.is_some_and(|depth| depth < 1.0) && !index.exact {
        return Err(Error::Usage("--depth has no formula: give --items to measure it".into()));
    }
    let is_of_sets =
        index.compares_sets() || (index.metric.is_none() && index.family == Some(Family::MinHash));
    let least = if is_of_sets || index.metric == Some(Metric::Angular) { 0.0 } else { -1.0 };
    if similarity.is_some_and(|similarity| !(least..=1.0).contains(&similarity)) {
        return Err(Error::Usage(format!("--similarity must be from {least} to 1")));
    }
    if !index.exact && index.depth.is_none() {
        index.family.get_or_insert(if is_of_sets { Family::MinHash } else { Family::Hyperplane });
        if index.probe == Probe::Auto && !index.cache_near {
            index.probe = Probe::Exact;
        }
    }
    let plan = index.plan(&ItemSample::of_kind(if is_of_sets { Kind::Set } else { Kind::Sparse }), limits)?;

    let flow = rate.map(|rate| Flow { rate, quality: mean_quality.unwrap_or(quality) });
    let default_age = if popularity > 0.0 { f64::INFINITY } else { 0.0 };
    let pair = similarity.map(|similarity| Pair {
        similarity,
        age: age.unwrap_or(default_age),
        quality,
        interest: popularity,
    });
    let success_probability = pair.and_then(|pair| plan.success_probability(pair, flow));
    if pair.is_some() && success_probability.is_none() {
        let policy = index.retention;
        return Err(Error::Usage(format!(
            "the formula for --retention {policy} needs --rate, a --tick of time, and for buckets hyperplanes"
        )));
    }
    let has_lifetimes = matches!(index.retention.cause(), ExpiryCause::Chance | ExpiryCause::FullTable);
    let per_copy = BYTES_PER_COPY + if has_lifetimes { BYTES_PER_LIFETIME } else { 0.0 };
    let per_item = BYTES_PER_ITEM + f64::from(item_bytes);
    let bytes = |(entries, items): (f64, f64)| {
        entries * per_copy + items * per_item + plan.expected_lists(entries) * BYTES_PER_LIST
    };
    let room = memory::allowance(job, 0) as f64;
    let at_most = room / per_item;
    let cached = plan.cache_factor(job.layout().workers());
    let size =
        flow.and_then(|flow| plan.expected_size(flow)).map(|(entries, items)| (cached * entries, items));
    if size.is_some_and(|size| bytes(size) > room) {
        tracing::warn!(
            "such an index does not fit --memory {}, and would forget sooner than this says",
            memory::size(job.memory)
        );
    }
    Ok(Forecast {
        index: plan.to_string(),
        success_probability,
        cumulative_success_probability: pair.and_then(|pair| plan.cumulative_success_probability(pair, flow)),
        expected_entries: size.map(|(entries, _)| entries),
        expected_live_items: size.map(|(_, items)| items),
        expected_bytes: size.map(bytes),
        capacity: (at_most * room / bytes((at_most * cached * plan.copies_per_item(), at_most))) as u64,
    })
}
