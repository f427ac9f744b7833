//! The read-only parts of an index, which all threads of a process share.

use std::sync::Arc;

pub use super::placement::ClusterLayout;
use super::placement::Placement;
use super::{Bucket, Sketch, Sketcher};
use crate::base::budget::Budget;
use crate::item::encode::Encoder;
use crate::item::rng::KeyedRng;
use crate::item::signature::Allowance;
use crate::item::vector::Vector;
use crate::kernels::Kernels;
use crate::plan::Plan;
use crate::record::Kind;
use crate::text::{Analysis, AnalysisVersion, TermWeights};

/// A plan with its hash functions, term weights and placement.
pub struct Model {
    pub(crate) plan: Plan,
    pub(crate) kernels: Kernels,
    pub(crate) layout: ClusterLayout,
    pub(crate) placement: Placement,
    pub(crate) budget: Arc<Budget>,
    /// Set if only signatures are stored.
    pub(crate) allowance: Option<Allowance>,
    shard_threads: usize,
    weights: Arc<TermWeights>,
    sketcher: Option<Sketcher>,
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
        // Replicas that outnumber the processes must be on different threads of one, which then cannot share.
        let is_shared = plan.can_share_shard() && usize::from(plan.replicas) <= layout.processes;
        let shard_threads = if is_shared { layout.threads } else { 1 };
        // Texts that are compared by such shingles are long. The settings decide that, and not a sample, so that the
        // same flags give the same buckets. Version 1 keeps those of the first release.
        let Analysis { version, shingles, .. } = *weights.analysis();
        let is_long = plan.kind == Kind::Text && shingles.get() >= 3 && version != AnalysisVersion::One;
        Self {
            sketcher: Sketcher::new(&plan, kernels)
                .map(|sketcher| if is_long { sketcher.for_long_items(plan.seed) } else { sketcher }),
            placement: Placement::new(
                &plan,
                &weights,
                ClusterLayout { threads: layout.threads / shard_threads, ..layout },
            ),
            allowance: (!plan.keeps_content()).then(|| Allowance::missing(plan.estimate_misses())),
            shard_threads,
            plan,
            kernels,
            layout,
            budget,
            weights,
        }
    }

    /// The plan that the model was built from.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The number of workers, over all processes.
    pub fn workers(&self) -> usize {
        self.layout.workers()
    }

    /// The number of workers that share each shard: one, or all of a process.
    pub fn shard_threads(&self) -> usize {
        self.shard_threads
    }

    /// The processes, and the workers of each.
    pub fn layout(&self) -> ClusterLayout {
        self.layout
    }

    /// The number of shards, over all processes.
    pub fn shards(&self) -> usize {
        self.workers() / self.shard_threads
    }

    /// Whether a query's matches may be on several shards.
    pub(crate) fn is_divided(&self) -> bool {
        self.placement.zones() > 1
    }

    /// The worker that owns the store of `shard`. It is the last of the shard's, since worker 0 also feeds
    /// the dataflow.
    pub fn store_owner(&self, shard: usize) -> usize {
        (shard + 1) * self.shard_threads - 1
    }

    pub(crate) fn weights(&self) -> &Arc<TermWeights> {
        &self.weights
    }

    pub(crate) fn encoder(&self) -> Encoder {
        /// The encoders' caches of words together take up to one part in this many of the index's memory.
        const CACHE_PARTS: usize = 32;
        let cache_bytes = self.budget.allowance() / CACHE_PARTS / self.layout.threads;
        Encoder::new(self.plan.metric, Arc::clone(&self.weights), cache_bytes)
            .for_plan(&self.plan, self.kernels)
    }

    /// Replaces `sketch` with the sketch of `vector`. It is empty if the plan hashes nothing.
    pub(crate) fn sketch(&self, vector: Vector<'_>, sketch: &mut Sketch) {
        sketch.buckets.clear();
        if let Some(sketcher) = &self.sketcher {
            sketcher.sketch(vector, sketch);
        }
    }

    /// Adds to the `sketch` of an item the further buckets that `--spread` puts it in.
    pub(crate) fn spread(&self, vector: Vector<'_>, sketch: &mut Sketch) {
        let Some(flips) = self.plan.spread else { return };
        let rng = KeyedRng::of_content(self.plan.seed, vector);
        for table in 0..sketch.buckets.len() {
            let flipped = flips.of(sketch.buckets[table], sketch, rng);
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
