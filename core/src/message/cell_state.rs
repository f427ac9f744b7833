//! The codebook of an index of dense vectors, and how far its next review has come. This is a stored format:
//! names may be added, but never changed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::clock::MAX_COUNT;
use crate::sketch::codebook::Codebook;

/// The number of items from one *milestone* to the next. Only at these does a review go on to its next stage.
pub(crate) const MILESTONE_ITEMS: u64 = 512;

/// What a review of the codebook has found.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum ReviewOutcome {
    Keep {
        live_items: u64,
    },
    /// The codebook is outdated, and training another takes a sample of this `size`.
    Resample {
        live_items: u64,
        size: u64,
    },
    Replace(Arc<Codebook>),
}

/// A stage between two reviews. `O` holds the outcome.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum ReviewStage<O> {
    /// A sample of about this size is to be taken, if there are still as many live items.
    Waiting {
        live_items: u64,
        sample_size: u64,
    },
    Reviewing(O),
    /// The lists of this codebook are being filled.
    Relisting(Arc<Codebook>),
}

impl<O> ReviewStage<O> {
    pub(crate) fn map<P>(self, map: impl FnOnce(O) -> P) -> ReviewStage<P> {
        match self {
            Self::Waiting { live_items, sample_size } => ReviewStage::Waiting { live_items, sample_size },
            Self::Reviewing(outcome) => ReviewStage::Reviewing(map(outcome)),
            Self::Relisting(codebook) => ReviewStage::Relisting(codebook),
        }
    }
}

/// All that a checkpoint holds of the cells. Each item's cell and code follow from it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CellState {
    pub(crate) codebook: Arc<Codebook>,
    /// The next milestone at or after this number of items ends the stage.
    pub(crate) due: u64,
    pub(crate) stage: ReviewStage<ReviewOutcome>,
}

impl CellState {
    fn codebooks(&self) -> impl Iterator<Item = &Codebook> {
        let next = match &self.stage {
            ReviewStage::Reviewing(ReviewOutcome::Replace(next)) | ReviewStage::Relisting(next) => Some(next),
            _ => None,
        };
        [&self.codebook].into_iter().chain(next).map(Arc::as_ref)
    }

    /// Whether an index of vectors of this `dimension` could have had this state.
    pub(crate) fn fits(&self, dimension: usize) -> bool {
        self.codebooks().all(|codebook| codebook.fits(dimension) && codebook.live_items < MAX_COUNT)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.codebooks().map(|codebook| size_of_val(&codebook.centroids[..])).sum()
    }
}
