//! The first items of a stream, on which a plan is fitted.

use std::sync::Arc;

use crate::base::budget::Budget;
use crate::kernels::Kernels;
use crate::plan::Plan;
use crate::record::{Content, Kind};
use crate::sketch::model::{ClusterLayout, Model};
use crate::text::{Frequencies, TermWeights};

/// The first items of a stream, on which a plan is fitted.
#[derive(Debug, Clone)]
pub struct ItemSample {
    /// The kind of the first item.
    pub kind: Kind,
    /// Some of the first items, perhaps none.
    pub contents: Vec<Content>,
    /// The weights that the run will use.
    pub weights: Arc<TermWeights>,
}

impl ItemSample {
    /// The most `contents` that are worth collecting.
    pub const ITEMS: usize = 4096;

    /// A sample with no items, which tells only the kind of content.
    pub fn of_kind(kind: Kind) -> Self {
        Self { kind, contents: Vec::new(), weights: TermWeights::new(&Frequencies::default(), false).into() }
    }

    /// A model for one worker, to try `plan` with. Only a shard would evict to keep to its budget, which here just keeps
    /// caches small.
    pub(super) fn model(&self, plan: Plan) -> Model {
        let layout = ClusterLayout { processes: 1, threads: 1 };
        Model::new(plan, Arc::clone(&self.weights), Kernels::default(), layout, Budget::new(0))
    }
}
