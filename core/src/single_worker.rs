//! The whole search dataflow of one worker, as plain calls. It has no timely, and starts no threads.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;

use crate::base::stats::Stats;
use crate::item::OriginalItem;
use crate::message::batch::Batch;
use crate::message::checkpoint::Snapshot;
use crate::record::Limits;
use crate::route::Router;
use crate::route::probe::SelectionStats;
use crate::shard::interests::{CatalogueOp, InterestTracker, ItemVersion, interest_events};
use crate::shard::{RunShares, Shard, ShardResults, Stopwatch, one_after_another};
use crate::sketch::model::Model;

/// A router and the only shard, with an interest tracker before them if the stream has interests.
///
/// A batch passes through the same code as in a dataflow, so the answers are the same.
pub struct SingleWorker {
    model: Arc<Model>,
    /// The interest tracker, and a map in place of the catalogue that a dataflow keeps in differential.
    interests: Option<(InterestTracker, HashMap<ItemVersion, Arc<OriginalItem>>)>,
    selection: SelectionStats,
    router: Router,
    shard: Shard,
    run_shares: RunShares,
}

impl SingleWorker {
    /// An empty index that works on the calling thread. The `model` must have one shard.
    pub fn new(model: Arc<Model>, tracks_interests: bool) -> Self {
        Self::with_threads(model, tracks_interests, one_after_another, || Duration::ZERO)
    }

    /// Like [`Self::new`], but `run_shares` does the work of the shard's threads, where the `stopwatch` shows
    /// that there is enough.
    pub fn with_threads(
        model: Arc<Model>,
        tracks_interests: bool,
        run_shares: RunShares,
        stopwatch: Stopwatch,
    ) -> Self {
        assert_eq!(model.shards(), 1, "the other shards would be missing");
        let selection = SelectionStats::new(&model);
        Self {
            interests: tracks_interests.then(|| (InterestTracker::new(Arc::clone(&model)), HashMap::new())),
            router: Router::new(Arc::clone(&model), selection.clone()),
            shard: Shard::new(Arc::clone(&model), stopwatch),
            run_shares,
            selection,
            model,
        }
    }

    /// Has each later item answered with these `limits` before it is indexed, as under `dedup`. With `None`,
    /// later items are only indexed.
    ///
    /// A [deduplicating](crate::plan::Plan::deduplicating) plan lists its items only as far as its own limits
    /// need, so it must not be given wider ones.
    pub fn ask_items(&mut self, limits: Option<Limits>) {
        self.router.ask_items(limits);
    }

    /// Applies the next batch of the stream.
    pub fn apply(&mut self, mut batch: Batch) -> ShardResults {
        self.resolve_interests(&mut batch);
        let shard_batch = self.router.route(&batch).next();
        shard_batch.map(|shard_batch| self.shard.apply_with(shard_batch, self.run_shares)).unwrap_or_default()
    }

    /// Turns each interest of `batch` that changes its item into a renewal, with that item's content.
    fn resolve_interests(&mut self, batch: &mut Batch) {
        let Some((tracker, catalogue)) = &mut self.interests else { return };
        for operation in tracker.apply(interest_events(batch, self.model.plan(), 0, 1).into_iter().flatten())
        {
            match operation {
                CatalogueOp::Keep(version, Some(original)) => {
                    catalogue.insert(version, original);
                }
                CatalogueOp::Keep(version, None) => {
                    catalogue.remove(&version);
                }
                CatalogueOp::Fetch(version, address, renewal) => {
                    batch.renew(address.index as usize, renewal, Arc::clone(&catalogue[&version]));
                }
            }
        }
    }

    /// The state as it was at the last [`Save`](crate::message::batch::Operation::Save), in the order of a
    /// checkpoint.
    pub fn take_snapshot(&mut self) -> Snapshot {
        let tracked = self.interests.as_mut().and_then(|(tracker, _)| tracker.take_snapshot());
        let parts = [tracked, self.selection.take_snapshot(), self.shard.take_snapshot()];
        Box::new(parts.into_iter().flatten().flatten())
    }

    /// What the index holds, and the work that it has done.
    pub fn stats(&self) -> Stats {
        let tracked = self.interests.as_ref().map(|(tracker, _)| tracker.stats());
        [self.shard.local_stats()].into_iter().chain(tracked).sum()
    }
}
