//! The top k. Scores are compared as exact fractions, so that a tie is one under every method.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use serde::{Deserialize, Serialize};

use super::objects::{ObjectNumber, Objects, WindowQuery};
use super::{FollowMetric, FollowOptions};
use crate::base::score::Score;

/// One object of an answer.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ObjectMatch {
    /// The object's position in [`Objects`].
    pub object: u32,
    /// The object's true similarity to the window, even under a method that estimates.
    pub score: f64,
}

impl ObjectMatch {
    /// Identifies the object and its score as it is printed. It uses the object's id, since a later run may
    /// have the objects in other positions.
    pub(super) fn fingerprint(&self, objects: &Objects) -> [u64; 2] {
        [
            crate::base::hash::of_text(objects.id(self.object)),
            (self.score * f64::from(Score::SCALE)).round() as u64,
        ]
    }
}

/// An object with its overlap, and a fraction that orders objects as their scores do. The better sorts first.
#[derive(Debug, Clone, Copy)]
pub(super) struct ObjectHit {
    numerator: u32,
    denominator: u32,
    pub(super) object: ObjectNumber,
    pub(super) overlap: u32,
}

// This is not the `MatchOrder` of a search. Scores are exact here, not rounded, and objects have no time:
// a tie goes to the object that was read first, whatever its id.
impl Ord for ObjectHit {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let scaled = |a: &Self, b: &Self| u64::from(a.numerator) * u64::from(b.denominator);
        scaled(other, self).cmp(&scaled(self, other)).then(self.object.cmp(&other.object))
    }
}

impl PartialOrd for ObjectHit {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ObjectHit {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for ObjectHit {}

/// The bar while the top k is not full. Any object that shares something with the window beats it.
const NOTHING: ObjectHit = ObjectHit { numerator: 0, denominator: 1, object: 0, overlap: 0 };

/// The best objects so far for one window.
pub(super) struct BestObjects {
    /// A heap with the worst hit on top.
    hits: BinaryHeap<ObjectHit>,
    /// The hit that an object must beat to enter the top k.
    bar: ObjectHit,
    top: usize,
    metric: FollowMetric,
    window_size: u32,
}

impl Default for BestObjects {
    fn default() -> Self {
        Self {
            hits: BinaryHeap::new(),
            bar: NOTHING,
            top: 1,
            metric: FollowMetric::default(),
            window_size: 0,
        }
    }
}

impl BestObjects {
    /// Starts the search for a window of `window_size` tokens.
    pub(super) fn reset(&mut self, options: &FollowOptions, window_size: u32) {
        self.hits.clear();
        (self.bar, self.top, self.metric, self.window_size) =
            (NOTHING, options.top.get(), options.metric, window_size);
    }

    /// The hit for an object of this `size` and `overlap`. An overlap is at most the window's size, a `u16`,
    /// so its square fits in a `u32`.
    #[inline]
    pub(super) fn hit(&self, object: ObjectNumber, size: u32, overlap: u32) -> ObjectHit {
        let (numerator, denominator) = match self.metric {
            FollowMetric::Jaccard | FollowMetric::Dice => (overlap, size + self.window_size),
            FollowMetric::Overlap => (overlap, 1),
            FollowMetric::Cosine => (overlap * overlap, size),
        };
        ObjectHit { numerator, denominator, object, overlap }
    }

    /// Whether `hit` would enter the top k.
    #[inline]
    pub(super) fn would_take(&self, hit: ObjectHit) -> bool {
        hit < self.bar
    }

    /// Whether `hit` is among the best so far, or would be.
    #[inline]
    pub(super) fn reaches(&self, hit: ObjectHit) -> bool {
        hit.overlap > 0 && hit <= self.bar
    }

    /// Adds `hit` if it is among the best so far. No object may be offered twice in one search.
    #[inline]
    pub(super) fn offer(&mut self, hit: ObjectHit) {
        if self.would_take(hit) {
            self.take_in(hit);
        }
    }

    fn take_in(&mut self, hit: ObjectHit) {
        if self.hits.len() < self.top {
            self.hits.push(hit);
        } else if let Some(mut worst) = self.hits.peek_mut() {
            *worst = hit;
        }
        if self.hits.len() == self.top
            && let Some(&worst) = self.hits.peek()
        {
            self.bar = worst;
        }
    }

    /// Replaces estimated overlaps with true ones.
    pub(super) fn rescore(&mut self, objects: &Objects, query: &WindowQuery) {
        self.bar = NOTHING;
        for ObjectHit { object, .. } in std::mem::take(&mut self.hits) {
            let elements = objects.get(object);
            let shared = elements.iter().filter(|element| query.elements.binary_search(element).is_ok());
            self.offer(self.hit(object, elements.len() as u32, shared.count() as u32));
        }
    }

    /// Removes and returns the hits, best first.
    pub(super) fn take_hits(&mut self) -> Vec<ObjectHit> {
        let mut hits: Vec<_> = self.hits.drain().collect();
        hits.sort_unstable();
        hits
    }

    /// Removes the hits and returns them as matches, best first.
    pub(super) fn take(&mut self) -> Vec<ObjectMatch> {
        self.take_hits()
            .into_iter()
            .map(|hit| ObjectMatch { object: hit.object, score: self.score(hit) })
            .collect()
    }

    pub(super) fn score(&self, ObjectHit { overlap, denominator, .. }: ObjectHit) -> f64 {
        let (overlap, denominator) = (f64::from(overlap), f64::from(denominator));
        match self.metric {
            FollowMetric::Jaccard => overlap / (denominator - overlap),
            FollowMetric::Dice => 2.0 * overlap / denominator,
            FollowMetric::Overlap => overlap,
            FollowMetric::Cosine => overlap / (denominator * f64::from(self.window_size)).sqrt(),
        }
    }
}
