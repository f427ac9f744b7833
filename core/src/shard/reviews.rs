//! Keeps the codebook of dense vectors up to date, at the same places of the stream on every shard.
//!
//! ```text
//! sample --(review, on another thread)--> outcome due --(fill the next lists)--> switch --> sample ...
//! ```
//!
//! Each of these steps waits for a *milestone*, which is every so many items. The shards send each other
//! their samples, so that all review the same one and come to the same codebook. A review has until its
//! outcome is due, and the stream waits for it only if the items come faster than that.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::base::hash;
use crate::index::candidates::cells::{CellFinder, RELISTED_PER_ITEM};
use crate::index::store::Store;
use crate::index::store::saved::SampledItem;
use crate::message::cell_state::{CellState, ReviewOutcome, ReviewStage};
use crate::sketch::cells::CellSketcher;
use crate::sketch::codebook::Codebook;
use crate::sketch::model::Model;
use crate::tune::codebook::{SMALL_SAMPLE, Trainer};

/// A codebook is reviewed when the stream has had one new item for this many live ones, but at least
/// [`LEAST_NEW_ITEMS`].
const LIVE_PER_NEW_ITEM: u64 = 8;
const LEAST_NEW_ITEMS: u64 = 8192;

/// One shard's part of the sample for a review.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ShardSample {
    /// The number of items in the stream when it was taken.
    position: u64,
    live_items: u64,
    items: Vec<SampledItem>,
}

/// A review to run, on any thread. It may take a second.
pub struct Review {
    model: Arc<Model>,
    cells: Arc<CellSketcher>,
    parts: Vec<ShardSample>,
    outcome: Arc<OnceLock<ReviewOutcome>>,
}

impl Review {
    /// Runs the review, and leaves the outcome where its shard will look for it.
    pub fn run(self) {
        let plan = &self.model.plan;
        let live_items =
            self.parts.iter().map(|part| part.live_items).sum::<u64>() / u64::from(plan.replicas);
        let mut sample: Vec<_> = self.parts.into_iter().flat_map(|part| part.items).collect();
        sample.sort_unstable_by_key(|sampled| priority(sampled.serial));
        sample.dedup_by_key(|sampled| sampled.serial);
        let trainer = Trainer { plan, current: &self.cells, live_items, sample: &sample };
        let wanted = trainer.wanted_sample().min(live_items as usize);
        let outcome = if !trainer.is_outdated() {
            ReviewOutcome::Keep { live_items }
        } else if sample.len() < wanted / 2 {
            ReviewOutcome::Resample { live_items, size: wanted as u64 }
        } else {
            let sample = &sample[..wanted.min(sample.len())];
            ReviewOutcome::Replace(Trainer { sample, ..trainer }.train().into())
        };
        self.outcome.get_or_init(|| outcome);
    }
}

/// A sample takes the items whose priorities are lowest.
fn priority(serial: u64) -> u64 {
    hash::mix(serial)
}

/// One shard's side of the reviews.
pub(super) struct Reviews {
    model: Arc<Model>,
    /// The next milestone at or after this number of items ends the `stage`.
    due: u64,
    stage: ReviewStage<Arc<OnceLock<ReviewOutcome>>>,
    /// The parts of the samples that are not yet whole, by position. Another shard may be ahead of this one.
    parts: BTreeMap<u64, Vec<ShardSample>>,
    /// This shard's latest sample, until it has been taken for the others.
    pub(super) outgoing: Option<ShardSample>,
    /// The position of the latest sample, until its review has been taken.
    sampled_at: Option<u64>,
}

impl Reviews {
    pub(super) fn new(model: &Arc<Model>) -> Self {
        let stage = ReviewStage::Waiting { live_items: 0, sample_size: SMALL_SAMPLE as u64 };
        Self {
            model: Arc::clone(model),
            due: 0,
            stage,
            parts: BTreeMap::new(),
            outgoing: None,
            sampled_at: None,
        }
    }

    /// Whether a milestone after this many `items` ends the stage.
    pub(super) fn is_due(&self, items: u64) -> bool {
        items >= self.due
    }

    /// Whether a review has been begun and has no outcome yet. Until it has, the stage can neither end nor be
    /// saved.
    pub(super) fn is_reviewing(&self) -> bool {
        matches!(&self.stage, ReviewStage::Reviewing(outcome) if outcome.get().is_none())
    }

    /// Whether the stage ends with a switch, before which the next lists must be complete.
    pub(super) fn is_relisting(&self) -> bool {
        matches!(self.stage, ReviewStage::Relisting(_))
    }

    /// Ends the stage, at a milestone after this many `items`.
    pub(super) fn end_stage(&mut self, items: u64, finder: &mut CellFinder, store: &Store) {
        let waiting = |live_items| ReviewStage::Waiting { live_items, sample_size: SMALL_SAMPLE as u64 };
        let (stage, length) = match &self.stage {
            &ReviewStage::Waiting { live_items, sample_size } => {
                self.take_sample(items, sample_size as f64 / live_items.max(1) as f64, store);
                // A review takes about as long for each sampled item as one worker takes to index one.
                (ReviewStage::Reviewing(Arc::default()), sample_size.min(live_items).min(items))
            }
            ReviewStage::Reviewing(outcome) => match *outcome.get().expect("the shard waits for the outcome")
            {
                ReviewOutcome::Keep { live_items } => {
                    (waiting(live_items), LEAST_NEW_ITEMS.max(live_items / LIVE_PER_NEW_ITEM))
                }
                ReviewOutcome::Resample { live_items, size } => {
                    (ReviewStage::Waiting { live_items, sample_size: size }, 0)
                }
                ReviewOutcome::Replace(ref codebook) => {
                    finder.prepare(self.cells(codebook));
                    (
                        ReviewStage::Relisting(Arc::clone(codebook)),
                        codebook.live_items / RELISTED_PER_ITEM as u64,
                    )
                }
            },
            ReviewStage::Relisting(codebook) => {
                finder.switch();
                (waiting(codebook.live_items), 0)
            }
        };
        (self.stage, self.due) = (stage, items.saturating_add(length));
    }

    fn cells(&self, codebook: &Arc<Codebook>) -> Arc<CellSketcher> {
        CellSketcher::new(&self.model.plan, self.model.kernels, Arc::clone(codebook)).into()
    }

    /// Samples this `share` of the live items.
    fn take_sample(&mut self, position: u64, share: f64, store: &Store) {
        let cut_off = (share * u64::MAX as f64) as u64;
        let items = store.sample(|serial| priority(serial) <= cut_off);
        let sample = ShardSample { position, live_items: store.len() as u64, items };
        self.outgoing = (self.model.shards() > 1).then(|| sample.clone());
        self.sampled_at = Some(position);
        self.add_sample(sample);
    }

    pub(super) fn add_sample(&mut self, sample: ShardSample) {
        self.parts.entry(sample.position).or_default().push(sample);
    }

    /// Takes the review of the latest sample, once all shards' parts have come.
    pub(super) fn take_review(&mut self, cells: &Arc<CellSketcher>) -> Option<Review> {
        let (ReviewStage::Reviewing(outcome), position) = (&self.stage, self.sampled_at?) else {
            return None;
        };
        if self.parts.get(&position)?.len() < self.model.shards() {
            return None;
        }
        self.sampled_at = None;
        let (model, parts) = (Arc::clone(&self.model), self.parts.remove(&position)?);
        Some(Review { model, cells: Arc::clone(cells), parts, outcome: Arc::clone(outcome) })
    }

    /// The state for a checkpoint. Any review must have its outcome.
    pub(super) fn save(&self, finder: &CellFinder) -> CellState {
        let stage =
            self.stage.clone().map(|outcome| outcome.get().expect("the shard waits for the outcome").clone());
        CellState { codebook: Arc::clone(&finder.cells().codebook), due: self.due, stage }
    }

    /// Goes on from a checkpoint. The `finder` must have no items yet.
    pub(super) fn restore(&mut self, CellState { codebook, due, stage }: CellState, finder: &mut CellFinder) {
        finder.reset(self.cells(&codebook));
        if let ReviewStage::Relisting(next) = &stage {
            finder.prepare(self.cells(next));
        }
        (self.due, self.stage) = (due, stage.map(|outcome| Arc::new(outcome.into())));
    }
}
