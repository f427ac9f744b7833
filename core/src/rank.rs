//! Top-m selection: once on each shard, and once more over the shards' lists.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use serde::{Deserialize, Serialize};

use crate::clock::Clock;
use crate::item::Item;
use crate::kernels::Kernels;
use crate::record::{Id, Limits, Top};
use crate::score::{Metric, Score};
use crate::time::Time;
use crate::vector::{SparseProbe, Vector};

/// One item of an answer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Match {
    /// The item's id.
    pub id: Id,
    /// Its true similarity to the query.
    pub score: Score,
    /// Its time, if it has one.
    pub time: Option<Time>,
    /// Its `meta`, as a JSON object.
    pub meta: Option<Box<str>>,
}

/// The best matches for one query, from one shard or from all.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ranked {
    /// The query's position among the queries of its batch.
    pub query: u32,
    /// The most matches that the query wants.
    pub top: Top,
    /// Best first.
    pub matches: Vec<Match>,
}

/// Sorts better matches first: the higher score, then the later time, then the smaller id.
fn order<T: Ord>(score: Score, time: T, id: &[u8]) -> impl Ord {
    (Reverse(score), Reverse(time), id)
}

/// Joins the shards' lists into one for each query, in the order of the queries.
pub fn merge(mut lists: Vec<Ranked>) -> Vec<Ranked> {
    lists.sort_by_key(|list| list.query);
    lists.dedup_by(|other, list| {
        let same_query = other.query == list.query;
        if same_query {
            list.matches.append(&mut other.matches);
        }
        same_query
    });
    for Ranked { matches, top, .. } in &mut lists {
        matches.sort_by(|a, b| {
            order(a.score, a.time, a.id.as_bytes()).cmp(&order(b.score, b.time, b.id.as_bytes()))
        });
        // An item that collided with the query on two shards comes from both.
        matches.dedup_by(|a, b| a.id == b.id);
        matches.truncate(top.get());
    }
    lists
}

struct Hit<'a>(Score, &'a Item);

impl Ord for Hit<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        // Most pairs differ in score, which spares reading their items.
        other.0.cmp(&self.0).then_with(|| {
            order(self.0, self.1.time(), self.1.id()).cmp(&order(other.0, other.1.time(), other.1.id()))
        })
    }
}

impl PartialOrd for Hit<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Hit<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Hit<'_> {}

/// One shard's search for one query: scores candidates, applies the radii and keeps the best.
pub(crate) struct Ranking<'a> {
    query: &'a Item,
    probe: Option<SparseProbe<'a>>,
    limits: Limits,
    metric: Metric,
    kernels: Kernels,
    clock: Clock,
    least_score: Score,
    floor: f64,
    /// The worst of the best is on top.
    best: BinaryHeap<Hit<'a>>,
}

impl<'a> Ranking<'a> {
    pub(crate) fn new(
        query: &'a Item,
        limits: Limits,
        metric: Metric,
        kernels: Kernels,
        clock: Clock,
    ) -> Self {
        let probe = match query.vector() {
            Vector::Sparse(features) => Some(SparseProbe::new(features)),
            Vector::Dense(_) => None,
        };
        let least_score = Score::new(limits.min_similarity.unwrap_or(-1.0));
        let floor = metric.least_closeness(least_score);
        Self { query, probe, limits, metric, kernels, clock, least_score, floor, best: BinaryHeap::new() }
    }

    pub(crate) fn query(&self) -> &'a Item {
        self.query
    }

    /// A closeness below which nothing can enter the answer any more. It only rises.
    #[inline]
    pub(crate) fn floor(&self) -> f64 {
        self.floor
    }

    /// Whether an item that shares no term with the query could still enter the answer.
    pub(crate) fn wants_strangers(&self) -> bool {
        self.metric == Metric::Angular && self.floor <= 0.0
    }

    /// The closeness of an item whose dot product with the query is known.
    #[inline]
    pub(crate) fn closeness_from(&self, dot: i32, squared_length: u32) -> f64 {
        self.metric.closeness(dot, (self.query.squared_length(), squared_length))
    }

    /// The closeness of `item`, or `None` if it cannot be a match at all.
    #[inline]
    pub(crate) fn closeness(&self, item: &Item) -> Option<f64> {
        let dot = match (item.vector(), &self.probe) {
            (Vector::Sparse(features), Some(probe)) => {
                probe.dot(features).or((self.metric == Metric::Angular).then_some(0))?
            }
            (Vector::Dense(values), None) => match self.query.vector() {
                Vector::Dense(own) if own.len() == values.len() => self.kernels.dot(own, values),
                _ => return None,
            },
            _ => return None,
        };
        Some(self.closeness_from(dot, item.squared_length()))
    }

    /// Scores `item` and offers it.
    #[inline]
    pub(crate) fn consider(&mut self, item: &'a Item) {
        if let Some(closeness) = self.closeness(item).filter(|&closeness| closeness >= self.floor) {
            self.offer(item, closeness);
        }
    }

    /// Keeps `item` if it is inside the radii and among the best. No item may be offered twice.
    pub(crate) fn offer(&mut self, item: &'a Item, closeness: f64) {
        let hit = Hit(self.metric.score(closeness), item);
        if hit.0 < self.least_score || !self.is_inside_radii(item) {
            return;
        }
        if self.best.len() < self.limits.top.get() {
            self.best.push(hit);
        } else if let Some(mut worst) = self.best.peek_mut().filter(|worst| hit < **worst) {
            *worst = hit;
        } else {
            return;
        }
        if let Some(worst) = self.best.peek().filter(|_| self.best.len() == self.limits.top.get()) {
            self.floor = self.metric.least_closeness(worst.0);
        }
    }

    fn is_inside_radii(&self, item: &Item) -> bool {
        // A late query meets items from after its own time, which it must not see.
        let asked = self.query.time();
        item.time() <= asked
            && self.limits.max_age.is_none_or(|radius| asked.since(self.clock.birth(item.time())) <= radius)
            && self.limits.min_quality.is_none_or(|radius| item.quality() >= radius)
    }

    pub(crate) fn into_matches(self) -> Vec<Match> {
        let describe = |Hit(score, item): Hit<'_>| Match {
            id: Id::from_utf8_lossy(item.id()),
            score,
            time: item.time().real(),
            meta: item.meta().map(Box::from),
        };
        self.best.into_sorted_vec().into_iter().map(describe).collect()
    }
}
