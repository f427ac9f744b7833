//! Top-m selection: once on each shard, and once more over the shards' lists.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Clock;
use crate::hash;
use crate::item::Item;
use crate::kernels::Kernels;
use crate::model::Model;
use crate::plan::Plan;
use crate::popularity::Popularity;
use crate::record::{Id, Question, Top};
use crate::score::{Metric, Score};
use crate::time::Time;
use crate::vector::{SparseProbe, Vector};

/// One item of an answer. Better matches sort first.
#[derive(Debug, Clone, Serialize, Deserialize)]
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
    /// Its quality, which is not part of an answer and so makes no two matches differ.
    pub quality: f32,
    /// Its popularity, likewise.
    pub popularity: f32,
}

impl Match {
    /// A hash of all that an answer shows of it.
    pub fn fingerprint(&self) -> u64 {
        let time = self.time.unwrap_or(Time::START).nanos() as u64;
        hash::of_sequence([
            hash::of_text(&self.id),
            self.score.value().to_bits(),
            time,
            hash::of_text(self.meta.as_deref().unwrap_or("")),
        ])
    }

    pub(crate) fn new(item: &Item, score: Score, plan: &Plan, clock: Clock) -> Self {
        Self {
            id: item.name().into(),
            score,
            time: item.time().real(),
            meta: item.meta().map(Box::from),
            quality: item.quality(),
            popularity: popularity(item, plan, clock) as f32,
        }
    }
}

impl Ord for Match {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_merit = order(self.score, self.time, self.id.as_bytes()).cmp(&order(
            other.score,
            other.time,
            other.id.as_bytes(),
        ));
        by_merit.then_with(|| self.meta.cmp(&other.meta))
    }
}

impl PartialEq for Match {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Match {}

impl PartialOrd for Match {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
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
    /// For a lookup, the item.
    pub item: Option<Item>,
    /// For an audit, the time that the shards took.
    pub effort: Duration,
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
            list.item = list.item.take().or(other.item.take());
            list.effort += other.effort;
        }
        same_query
    });
    for Ranked { matches, top, .. } in &mut lists {
        matches.sort();
        // An item that collided with the query on two shards comes from both.
        matches.dedup_by(|a, b| a.id == b.id);
        matches.truncate(top.get());
    }
    lists
}

pub(crate) struct Hit<'a> {
    pub(crate) score: Score,
    pub(crate) closeness: f64,
    pub(crate) item: &'a Item,
}

impl Ord for Hit<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        // Most pairs differ in score, which spares reading their items.
        let merit = |&Hit { score, item, .. }: &Self| order(score, item.time(), item.id());
        other.score.cmp(&self.score).then_with(|| merit(self).cmp(&merit(other)))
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
    question: &'a Question,
    asked: Time,
    plan: &'a Plan,
    metric: Metric,
    kernels: Kernels,
    clock: Clock,
    least_score: Score,
    floor: f64,
    depth: f64,
    /// The worst of the best is on top.
    best: BinaryHeap<Hit<'a>>,
    /// The groups of identical items that were close enough, yet to be expanded.
    stand_ins: Vec<(&'a Item, f64)>,
}

impl<'a> Ranking<'a> {
    pub(crate) fn new(query: &'a Item, question: &'a Question, model: &'a Model, clock: Clock) -> Self {
        let (plan, metric, kernels) = (&model.plan, model.plan.metric, model.kernels);
        let asked = if question.is_current { clock.now() } else { query.time() };
        let probe = match query.vector() {
            Vector::Sparse(features) => Some(SparseProbe::new(features)),
            Vector::Dense(_) => None,
        };
        let least_score = question.limits.least_score();
        let floor = metric.least_closeness(least_score);
        Self {
            query,
            probe,
            question,
            asked,
            plan,
            metric,
            kernels,
            clock,
            least_score,
            floor,
            depth: plan.depth(question.limits.top, clock),
            best: BinaryHeap::new(),
            stand_ins: Vec::new(),
        }
    }

    pub(crate) fn at_full_depth(self) -> Self {
        Self { depth: 1.0, ..self }
    }

    /// How far a term search is to go.
    pub(crate) fn depth(&self) -> f64 {
        self.depth
    }

    pub(crate) fn top(&self) -> usize {
        self.question.limits.top.get()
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
        Some(self.metric.closeness(dot, (self.query.squared_length(), item.squared_length())))
    }

    /// Scores `item` and offers it.
    #[inline]
    pub(crate) fn consider(&mut self, item: &'a Item) {
        if let Some(closeness) = self.closeness(item).filter(|&closeness| closeness >= self.floor) {
            self.offer(item, closeness);
        }
    }

    /// Keeps `item` if the question admits it and it is among the best. None may be offered twice.
    pub(crate) fn offer(&mut self, item: &'a Item, closeness: f64) {
        if item.is_stand_in() {
            return self.stand_ins.push((item, closeness));
        }
        let hit = Hit { score: self.metric.score(closeness), closeness, item };
        if !self.would_rank(&hit) || !admits(self.question, item, self.asked, self.plan, self.clock) {
            return;
        }
        if self.is_full() {
            self.best.pop();
        }
        self.best.push(hit);
        if let Some(worst) = self.best.peek().filter(|_| self.is_full()) {
            self.floor = self.metric.least_closeness(worst.score);
        }
    }

    fn is_full(&self) -> bool {
        self.best.len() >= self.question.limits.top.get()
    }

    fn would_rank(&self, hit: &Hit<'a>) -> bool {
        hit.score >= self.least_score
            && !(self.is_full() && self.best.peek().is_some_and(|worst| worst < hit))
    }

    /// False if neither `item` nor any that it beats in a tie could enter the answer.
    pub(crate) fn has_room_for(&self, item: &'a Item, closeness: f64) -> bool {
        self.would_rank(&Hit { score: self.metric.score(closeness), closeness, item })
            && is_young(self.question, item, self.asked, self.clock)
    }

    pub(crate) fn metric(&self) -> Metric {
        self.metric
    }

    pub(crate) fn asked(&self) -> Time {
        self.asked
    }

    pub(crate) fn take_stand_in(&mut self) -> Option<(&'a Item, f64)> {
        self.stand_ins.pop()
    }

    /// The best, in no order.
    pub(crate) fn into_hits(self) -> impl Iterator<Item = Hit<'a>> {
        self.best.into_iter()
    }

    pub(crate) fn into_matches(self) -> Vec<Match> {
        self.best
            .into_sorted_vec()
            .into_iter()
            .map(|hit| Match::new(hit.item, hit.score, self.plan, self.clock))
            .collect()
    }
}

fn popularity(item: &Item, plan: &Plan, clock: Clock) -> f64 {
    item.popularity()
        .map_or(0.0, |last| Popularity::at(Some(last), clock.tick(plan.tick), plan.interest_decay))
}

fn is_young(question: &Question, item: &Item, asked: Time, clock: Clock) -> bool {
    question.limits.max_age.is_none_or(|radius| asked.since(clock.birth(item.time())) <= radius)
}

/// Whether `item` meets all of `question` that does not depend on its score.
pub(crate) fn admits(question: &Question, item: &Item, asked: Time, plan: &Plan, clock: Clock) -> bool {
    /// Radii are inclusive, and 1 - 0.9 is not quite 0.1.
    const ROUNDING: f64 = 1e-9;
    // A late query meets items from after its own time, which it must not see.
    item.time() <= asked
        && is_young(question, item, asked, clock)
        && question.limits.min_quality.is_none_or(|radius| item.quality() >= radius)
        && question
            .limits
            .min_popularity
            .is_none_or(|radius| popularity(item, plan, clock) >= radius * (1.0 - ROUNDING))
        && question.like.as_ref().is_none_or(|like| like.as_bytes() != item.id())
        && question.filter.passes(item.meta())
}
