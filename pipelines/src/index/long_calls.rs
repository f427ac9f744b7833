//! What the Python package needs besides the public methods: to cut a long call into several without changing its
//! effect, and to give ids back as they came. This is internal to streamlsh.

use streamlsh_core::record::{self, Kind};

use super::{Content, Index, Item, all_or_nothing};
use crate::Error;
use crate::fit::Fit;

/// What an index has learnt from a sample, with the sample's first item.
pub struct LearntSample(Fit, record::Content);

#[doc(hidden)]
impl Index {
    /// Fails as [`Index::add`] would, and adds nothing.
    pub fn check_items(&self, items: impl IntoIterator<Item = Item>) -> Result<(), Error> {
        all_or_nothing(self.check(items, |checks, item, _| checks.item(item))).map(drop)
    }

    /// Learns from as much of `sample` as a first call would. `None` if the index is fitted already.
    pub fn learn_from(&self, sample: impl IntoIterator<Item = Content>) -> Option<LearntSample> {
        if self.header.index.is_some() {
            return None;
        }
        let usable = sample.into_iter().filter_map(|content| content.0.ok());
        let fit = Fit::of(&self.job, self.fit.frequencies().clone(), usable);
        let first_item = fit.first_item()?.clone();
        Some(LearntSample(fit, first_item))
    }

    /// Fits the index to what it has just learnt.
    pub fn start_from(&mut self, LearntSample(fit, first_item): LearntSample) -> Result<(), Error> {
        self.start(fit, &first_item)
    }

    /// The kind of the items, once there has been one.
    pub fn kind(&self) -> Option<Kind> {
        self.header.kind
    }

    /// Whether the items are sets, or are to be compared as sets.
    pub fn has_sets(&self) -> bool {
        self.kind().map_or(self.job.index.compares_sets(), |kind| kind == Kind::Set)
    }

    /// The id for the next item that has none: the count of items so far, unless a live item's id may be that.
    pub fn next_position(&self) -> u128 {
        self.worker.unused_number().max(self.header.items.into())
    }

    /// Whether the first ids were integers.
    pub fn has_integer_ids(&self) -> bool {
        self.header.has_integer_ids
    }

    /// Notes whether the ids of the next call are integers, if that is the first.
    pub fn note_integer_ids(&mut self, are_integers: bool) {
        if self.header.items == 0 {
            self.header.has_integer_ids = are_integers;
        }
    }
}
