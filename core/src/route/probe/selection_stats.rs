//! What shard selection learns from the stream: a sample of the items, and how often each worker's reply is
//! missed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::sample::SelectionSample;
use crate::message::checkpoint::Snapshot;
use crate::plan::{Estimator, MissRate, USUAL_MISS_RATE};
use crate::sketch::model::Model;

/// The weight of a worker's latest request in the moving average of its misses. A stalled worker shows within
/// about ten queries.
const LEARNING_RATE: f64 = 1.0 / 16.0;

/// The statistics of one index. Clones share them, so that the routers of a process all see the same.
///
/// Only those of process 0 are used: see [`SelectionStats::learns`].
#[derive(Clone)]
pub struct SelectionStats {
    /// The sampled items from which shard selection estimates where matches are. Only under
    /// `--estimator sample`.
    sample: Option<Arc<Mutex<SelectionSample>>>,
    /// Each worker's miss rate. Set under `--miss-rate auto`.
    miss_rates: Option<Arc<Mutex<Vec<f64>>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SelectionStats {
    /// The statistics of a stream that has not begun. Most plans need none, and pay nothing.
    pub fn new(model: &Model) -> Self {
        let plan = &model.plan;
        let sample = || Mutex::new(SelectionSample::new(plan, model.weights())).into();
        let miss_rates = || Mutex::new(vec![USUAL_MISS_RATE; model.workers()]).into();
        Self {
            sample: (plan.estimator == Estimator::Sample).then(sample),
            miss_rates: (plan.miss_rate == MissRate::Auto).then(miss_rates),
        }
    }

    /// Whether routing learns from the stream. If so, worker 0 must route every batch, in order.
    pub fn learns(&self) -> bool {
        self.sample.is_some() || self.miss_rates.is_some()
    }

    /// Tells `--miss-rate auto` that each of these workers has replied, or that each reply was missed.
    pub fn note_replies(&self, workers: impl IntoIterator<Item = usize>, are_missed: bool) {
        let Some(mut rates) = self.miss_rates.as_deref().map(lock) else { return };
        for worker in workers {
            rates[worker] += LEARNING_RATE * (f64::from(are_missed) - rates[worker]);
        }
    }

    /// Counts a reply from every worker, since all have kept up with the stream. Under `--drop-rate`
    /// it does nothing, or it would hide the simulated misses.
    pub fn note_all_on_time(&self, model: &Model) {
        if model.plan.drop_rate == 0.0 {
            self.note_replies(0..model.workers(), false);
        }
    }

    /// Takes the snapshot that the last `Save` made of the sample, if the plan keeps a sample.
    pub fn take_snapshot(&self) -> Option<Snapshot> {
        self.sample()?.snapshot.take()
    }

    pub(crate) fn sample(&self) -> Option<MutexGuard<'_, SelectionSample>> {
        self.sample.as_deref().map(lock)
    }

    /// The chance that each worker's reply is missed: as given, or as learnt so far.
    pub(super) fn miss_rates(&self, model: &Model) -> Vec<f64> {
        match model.plan.miss_rate {
            MissRate::Fixed(rate) => vec![rate; model.workers()],
            MissRate::Auto => self.miss_rates.as_deref().map(|rates| lock(rates).clone()).unwrap_or_default(),
        }
    }
}
