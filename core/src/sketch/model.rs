//! What the threads of a process share of an index.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use super::placement::ClusterLayout;
use super::placement::Placement;
use super::{Bucket, Sketch, Sketcher};
use crate::base::budget::Budget;
use crate::base::hash::KeyedRng;
use crate::item::encode::Encoder;
use crate::item::vector::Vector;
use crate::kernels::Kernels;
use crate::message::checkpoint::Snapshot;
use crate::plan::Plan;
use crate::route::probe::MissRate;
use crate::route::probe::selection_stats::SelectionStats;
use crate::text::TermWeights;

/// A plan with its hash functions, term weights and placement.
pub struct Model {
    pub(crate) plan: Plan,
    pub(crate) kernels: Kernels,
    pub(crate) layout: ClusterLayout,
    pub(crate) placement: Placement,
    pub(crate) budget: Arc<Budget>,
    weights: Arc<TermWeights>,
    sketcher: Option<Sketcher>,
    selection_stats: Option<Mutex<SelectionStats>>,
}

impl Model {
    /// Draws the hash functions of `plan`.
    pub fn new(
        plan: Plan,
        weights: Arc<TermWeights>,
        kernels: Kernels,
        layout: ClusterLayout,
        budget: Arc<Budget>,
    ) -> Self {
        Self {
            sketcher: Sketcher::new(&plan, kernels),
            placement: Placement::new(&plan, layout),
            selection_stats: SelectionStats::new(&plan, &weights, layout.workers()).map(Mutex::new),
            plan,
            kernels,
            layout,
            budget,
            weights,
        }
    }

    /// The plan that it follows.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The workers of all processes.
    pub fn workers(&self) -> usize {
        self.layout.workers()
    }

    /// Whether routing learns from the stream, so that one worker must route every batch, in order.
    pub fn routes_in_order(&self) -> bool {
        self.selection_stats.is_some()
    }

    /// Tells `--miss-rate auto` of a reply from each of these workers, or that each was missed.
    pub fn note_replies(&self, workers: impl IntoIterator<Item = usize>, are_missed: bool) {
        if let Some(mut selection_stats) = self.selection_stats() {
            workers.into_iter().for_each(|worker| selection_stats.note_reply(worker, are_missed));
        }
    }

    /// Tells it that every worker has kept up with the stream, which simulated drops would belie.
    pub fn note_all_on_time(&self) {
        self.note_replies((0..self.layout.workers()).filter(|_| self.plan.drop_rate == 0.0), false);
    }

    /// That of the sample for shard selection, if there is one and it has been saved.
    pub fn take_snapshot(&self) -> Option<Snapshot> {
        self.selection_stats()?.sample.as_mut()?.snapshot.take()
    }

    pub(crate) fn selection_stats(&self) -> Option<MutexGuard<'_, SelectionStats>> {
        self.selection_stats
            .as_ref()
            .map(|selection_stats| selection_stats.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// By worker.
    pub(crate) fn miss_rates(&self) -> Vec<f64> {
        match self.plan.miss_rate {
            MissRate::Fixed(rate) => vec![rate; self.layout.workers()],
            MissRate::Auto => self
                .selection_stats()
                .and_then(|selection_stats| selection_stats.miss_rates.clone())
                .unwrap_or_default(),
        }
    }

    pub(crate) fn weights(&self) -> &Arc<TermWeights> {
        &self.weights
    }

    pub(crate) fn encoder(&self) -> Encoder {
        Encoder::new(self.plan.metric, Arc::clone(&self.weights))
    }

    /// Replaces `sketch` with that of `vector`, which under exact search is empty.
    pub(crate) fn sketch(&self, vector: Vector<'_>, sketch: &mut Sketch) {
        sketch.buckets.clear();
        if let Some(sketcher) = &self.sketcher {
            sketcher.sketch(vector, sketch);
        }
    }

    /// Adds to the `sketch` of an item the further buckets that `--spread` puts it in.
    pub(crate) fn spread(&self, vector: Vector<'_>, sketch: &mut Sketch) {
        let Some(flips) = self.plan.spread else { return };
        let draws = KeyedRng::of_content(self.plan.seed, vector);
        for table in 0..sketch.buckets.len() {
            let flipped = flips.of(sketch.buckets[table], sketch, draws);
            sketch.buckets.extend(flipped);
        }
    }

    /// All the buckets of an item with this `vector`.
    pub(crate) fn buckets_of_item(&self, vector: Vector<'_>) -> Vec<Bucket> {
        let mut sketch = Sketch::default();
        self.sketch(vector, &mut sketch);
        self.spread(vector, &mut sketch);
        sketch.buckets
    }
}
