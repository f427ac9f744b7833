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
    /// Its position among the objects.
    pub object: u32,
    /// Its true similarity to the window.
    pub score: f64,
}

impl ObjectMatch {
    /// Of the object and the score, as far as the score is written. It goes by id, since a later
    /// run may have the objects in other positions.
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

/// Only an object that shares something with the window beats this.
const NOTHING: ObjectHit = ObjectHit { numerator: 0, denominator: 1, object: 0, overlap: 0 };

pub(super) struct BestObjects {
    /// The worst is on top.
    hits: BinaryHeap<ObjectHit>,
    /// What an object must beat to enter.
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
    pub(super) fn reset(&mut self, options: &FollowOptions, window_size: u32) {
        self.hits.clear();
        (self.bar, self.top, self.metric, self.window_size) =
            (NOTHING, options.top.get(), options.metric, window_size);
    }

    /// An overlap is at most the window's 16 bits, so its square fits.
    #[inline]
    pub(super) fn hit(&self, object: ObjectNumber, size: u32, overlap: u32) -> ObjectHit {
        let (numerator, denominator) = match self.metric {
            FollowMetric::Jaccard | FollowMetric::Dice => (overlap, size + self.window_size),
            FollowMetric::Overlap => (overlap, 1),
            FollowMetric::Cosine => (overlap * overlap, size),
        };
        ObjectHit { numerator, denominator, object, overlap }
    }

    #[inline]
    pub(super) fn would_take(&self, hit: ObjectHit) -> bool {
        hit < self.bar
    }

    /// Whether `hit` is among the best so far, or would be.
    #[inline]
    pub(super) fn reaches(&self, hit: ObjectHit) -> bool {
        hit.overlap > 0 && hit <= self.bar
    }

    /// No object may be offered twice.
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

    /// Best first.
    pub(super) fn take_hits(&mut self) -> Vec<ObjectHit> {
        let mut hits: Vec<_> = self.hits.drain().collect();
        hits.sort_unstable();
        hits
    }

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
