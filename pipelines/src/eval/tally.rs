//! Records every ideal match and which indexes found it. Recall within any radius is computed from that.

use std::collections::HashSet;
use std::time::Duration;

use serde::Serialize;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::plan::{Flow, Pair, Plan};

use crate::Limits;
use crate::search::quality::Quality;

/// A set of the indexes of a trial, with one bit for each.
pub(super) type IndexSet = u64;

/// The radii of [`Curves::by_top`].
const TOPS: [f64; 10] = [1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0, 500.0, 1000.0];
/// The radii of [`Curves::by_popularity`].
const POPULARITIES: [f64; 8] = [0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5];
/// The number of radii in [`Curves::by_age`].
const AGE_STEPS: u32 = 10;

/// Recall within one radius, over the queries that have an ideal match there.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// The radius.
    pub at: f64,
    /// The measured recall.
    pub recall: f64,
    /// The recall that the formulas predict, if they apply.
    pub predicted: Option<f64>,
    /// The number of queries that have an ideal match within the radius.
    pub queries: u64,
}

/// Recall as a function of each kind of radius. The curves by age, quality and popularity are empty if every
/// ideal match has the default value.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Curves {
    /// Recall of the ideal matches whose score is at least [`Point::at`].
    pub by_similarity: Vec<Point>,
    /// Recall of the ideal matches that are at most [`Point::at`] seconds old.
    pub by_age: Vec<Point>,
    /// Recall of the ideal matches whose quality is at least [`Point::at`].
    pub by_quality: Vec<Point>,
    /// Recall of the ideal matches whose popularity is at least [`Point::at`].
    pub by_popularity: Vec<Point>,
    /// Recall of each query's best m ideal matches, where m is [`Point::at`].
    pub by_top: Vec<Point>,
}

/// One match of an ideal answer.
struct IdealMatch {
    /// The match's position in the answer, from 1.
    rank: u32,
    score: f64,
    item_time: Option<Time>,
    /// The item's age in seconds when the query was asked, or zero if it has no time.
    age: f64,
    quality: f32,
    popularity: f32,
    found_by: IndexSet,
}

/// The ideal matches of all queries so far, and how well each index answered them.
#[derive(Default)]
pub(super) struct Tally {
    /// The recall and NCS of each index.
    qualities: Vec<Quality>,
    /// The time and the ideal matches of each query that has any.
    queries: Vec<(Time, Vec<IdealMatch>)>,
}

impl Tally {
    /// Adds a query's matches under each plan. The last plan's are the ideal ones.
    pub(super) fn add(&mut self, asked: Time, by_plan: &[Vec<Match>]) {
        let Some((ideal, found)) = by_plan.split_last() else { return };
        if ideal.is_empty() {
            return;
        }
        self.qualities.resize(found.len(), Quality::default());
        for (quality, found) in self.qualities.iter_mut().zip(found) {
            quality.add(found, ideal, |found| (&found.id, found.score.value()));
        }
        let ids: Vec<HashSet<_>> =
            found.iter().map(|found| found.iter().map(|found| &found.id).collect()).collect();
        let note = |(rank, ideal): (u32, &Match)| IdealMatch {
            rank,
            score: ideal.score.value(),
            item_time: ideal.time,
            age: ideal.time.map_or(0.0, |item_time| Duration::from(asked.since(item_time)).as_secs_f64()),
            quality: ideal.quality,
            popularity: ideal.popularity,
            found_by: ids
                .iter()
                .rev()
                .fold(0, |found_by, ids| found_by << 1 | IndexSet::from(ids.contains(&ideal.id))),
        };
        self.queries.push((asked, (1..).zip(ideal).map(note).collect()));
    }

    /// The number of queries that have an ideal match.
    pub(super) fn evaluated(&self) -> u64 {
        self.queries.len() as u64
    }

    pub(super) fn quality(&self, index: usize) -> Quality {
        self.qualities.get(index).copied().unwrap_or_default()
    }

    /// The recall of an index on the even-numbered queries if `half` is 0, or the odd-numbered ones if it is
    /// 1.
    pub(super) fn recall_on_half(&self, index: usize, half: usize) -> Option<f64> {
        let recall = |(_, ideal): &(_, Vec<IdealMatch>)| {
            mean(ideal.iter().map(|ideal| (ideal.found_by >> index & 1) as f64))
        };
        mean(self.queries.iter().skip(half).step_by(2).filter_map(recall))
    }

    /// Returns the overall predicted recall of an index, and its curves. Predictions are made from `basis`:
    /// the index's plan, and the stream's final clock and flow. There are none without it, or if the plan has
    /// no formula.
    pub(super) fn curves(
        &self,
        index: usize,
        limits: Limits,
        basis: Option<(&Plan, Clock, Flow)>,
    ) -> (Option<f64>, Curves) {
        let predict = |asked: Time, ideal: &IdealMatch| {
            let (plan, clock, flow) = basis?;
            let age = if plan.forgets() { plan.age(clock, ideal.item_time, asked)? } else { 0.0 };
            let pair = Pair {
                similarity: ideal.score,
                age,
                quality: ideal.quality.into(),
                interest: ideal.popularity.into(),
            };
            plan.success_probability(pair, Some(flow))
        };
        // For each query, the chance of finding each of its ideal matches. `None` if any cannot be predicted.
        let chances: Option<Vec<Vec<f64>>> = self
            .queries
            .iter()
            .map(|(asked, ideal)| ideal.iter().map(|ideal| predict(*asked, ideal)).collect())
            .collect();
        let point = |at: f64, is_within: &dyn Fn(&IdealMatch, f64) -> bool| {
            let per_query = |value: &dyn Fn(usize, &IdealMatch) -> f64| -> Vec<f64> {
                let within = |(query, (_, ideal)): (usize, &(_, Vec<IdealMatch>))| {
                    mean(ideal.iter().filter(|ideal| is_within(ideal, at)).map(|ideal| value(query, ideal)))
                };
                self.queries.iter().enumerate().filter_map(within).collect()
            };
            let recalls = per_query(&|_, ideal| (ideal.found_by >> index & 1) as f64);
            let predicted = chances
                .as_ref()
                .map(|chances| per_query(&|query, ideal| chances[query][ideal.rank as usize - 1]));
            let queries = recalls.len() as u64;
            Some(Point { at, recall: mean(recalls)?, predicted: predicted.and_then(mean), queries })
        };
        let all = || self.queries.iter().flat_map(|(_, ideal)| ideal);
        let curve = |radii: &mut dyn Iterator<Item = f64>,
                     varies: bool,
                     is_within: &dyn Fn(&IdealMatch, f64) -> bool| {
            if varies { radii.filter_map(|at| point(at, is_within)).collect() } else { Vec::new() }
        };
        let weakest = all().map(|ideal| ideal.score).fold(1.0, f64::min);
        let oldest = all().map(|ideal| ideal.age).fold(0.0, f64::max);
        let widest = limits.max_age.map_or(oldest, |radius| Duration::from(radius).as_secs_f64());
        let longest = all().map(|ideal| f64::from(ideal.rank)).fold(0.0, f64::max);
        let mut similarities = (0..20).map(|step| f64::from(step) / 20.0).filter(|&at| at > weakest - 0.05);
        let mut ages = (1..=AGE_STEPS).map(|step| widest * f64::from(step) / f64::from(AGE_STEPS));
        let mut qualities = (0..10).map(|step| f64::from(step) / 10.0);
        let curves = Curves {
            by_similarity: curve(&mut similarities, true, &|ideal, at| ideal.score >= at),
            by_age: curve(&mut ages, oldest > 0.0, &|ideal, at| ideal.age <= at),
            by_quality: curve(&mut qualities, all().any(|ideal| ideal.quality < 1.0), &|ideal, at| {
                ideal.quality >= at as f32
            }),
            by_popularity: curve(
                &mut POPULARITIES.into_iter(),
                all().any(|ideal| ideal.popularity > 0.0),
                &|ideal, at| ideal.popularity >= at as f32,
            ),
            by_top: curve(&mut TOPS.into_iter().filter(|&top| top <= longest), true, &|ideal, at| {
                f64::from(ideal.rank) <= at
            }),
        };
        (point(0.0, &|_, _| true).and_then(|whole| whole.predicted), curves)
    }
}

fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.into_iter().fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    (count > 0.0).then(|| sum / count)
}
