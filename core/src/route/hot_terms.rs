//! Finds the terms whose lists are too long for one shard, and splits them.
//!
//! A term that is in the prefixes of a share s of the items makes each of s of the queries read a list of s
//! of the items, so its work grows with the square of s. Terms are ordered by the first items, and a later
//! one, such as today's date in a log, can seem rare and yet be in every prefix.

use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::term_zones::TermZones;
use crate::base::hash;
use crate::item::encode::Encoder;
use crate::item::{Attributes, Item};
use crate::message::batch::{Batch, BatchRecord, Operation};
use crate::message::checkpoint::StateEntry;
use crate::message::term_splits::TermSplits;
use crate::record::Term;
use crate::sketch::model::Model;

/// One item in this many is sampled.
const STRIDE: u64 = 8;
/// The splits are reviewed after each time that this many items have been sampled.
const SAMPLE: usize = 2048;
/// A term that fewer sampled items have is never hot, since chance could explain its count.
const LEAST_HOT_COUNT: usize = 16;
/// No part of a list should have more than this share of a shard's mean work.
const MOST_WORK: f64 = 0.5;

/// All terms are split once there are this many hot ones, which bounds what each batch carries.
const MOST_SPLIT_TERMS: usize = 1024;
/// They also are once a query visits this share of the zones. The copies of an item then buy too little.
const MOST_VISITED: f64 = 0.75;
/// And they are once this share of the process's memory is used, since copies would crowd other items out.
const MOST_MEMORY: f64 = 0.5;

/// The prefixes of the sampled items of one parcel.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PrefixSample {
    /// The terms of each item's prefix.
    prefixes: Vec<Vec<Term>>,
}

/// Samples the parcels that one worker routes.
pub struct PrefixSampler {
    encoder: Encoder,
    term_zones: TermZones,
    /// The number of items that the worker has had, with those that were restored.
    items: u64,
}

impl PrefixSampler {
    /// `None` unless the shards of `model` hold items by their terms.
    pub fn new(model: &Arc<Model>) -> Option<Self> {
        Some(Self { term_zones: TermZones::new(model)?, encoder: model.encoder(), items: 0 })
    }

    /// Samples the items of `batch`.
    pub fn sample(&mut self, batch: &Batch) -> PrefixSample {
        /// Only an item that is far longer than the usual has a longer prefix.
        const MOST_COUNTED_TERMS: usize = 64;
        let prefix_of = |record: &BatchRecord| {
            let item = self.sampled_item(record)?;
            Some(
                self.term_zones
                    .prefix(&item)
                    .iter()
                    .take(MOST_COUNTED_TERMS)
                    .map(|entry| entry.term)
                    .collect(),
            )
        };
        PrefixSample { prefixes: batch.records.iter().filter_map(prefix_of).collect() }
    }

    /// The item of a record, if it has one that is in the sample.
    fn sampled_item(&mut self, BatchRecord { id, operation, .. }: &BatchRecord) -> Option<Item> {
        match operation {
            Operation::Insert { content, .. } => self
                .next_is_sampled()
                .then(|| Item::new("", Attributes::default(), self.encoder.encode_for(id, content))),
            Operation::Restore(state_entry) => match &**state_entry {
                StateEntry::Item(saved) => self.next_is_sampled().then(|| saved.item.clone()),
                _ => None,
            },
            _ => None,
        }
    }

    /// Moves on to the next item, and says whether it is in the sample. Hashing the count keeps the sample
    /// from following any period of the stream.
    fn next_is_sampled(&mut self) -> bool {
        self.items += 1;
        hash::mix(self.items).is_multiple_of(STRIDE)
    }
}

/// Takes the samples of each batch in turn, and decides the splits by which all its parcels are routed.
pub struct HotTerms {
    model: Arc<Model>,
    splits: Arc<TermSplits>,
    /// The number of sampled items that have each term in their prefixes.
    counts: HashMap<Term, usize>,
    sampled: usize,
}

impl HotTerms {
    /// Starts with no term split.
    pub fn new(model: &Arc<Model>) -> Self {
        Self { model: Arc::clone(model), splits: Arc::default(), counts: HashMap::new(), sampled: 0 }
    }

    /// The splits for the next batch, whose parcels have these `samples`.
    pub fn split(&mut self, samples: impl IntoIterator<Item = PrefixSample>) -> Arc<TermSplits> {
        let budget = &self.model.budget;
        if budget.used() as f64 > MOST_MEMORY * budget.allowance() as f64 {
            self.splits = Arc::new(TermSplits::All);
        }
        for prefix in samples.into_iter().flat_map(|sample| sample.prefixes) {
            prefix.into_iter().for_each(|term| *self.counts.entry(term).or_default() += 1);
            self.sampled += 1;
            if self.sampled == SAMPLE {
                self.review();
                self.sampled = 0;
                self.counts.clear();
            }
        }
        Arc::clone(&self.splits)
    }

    /// Widens the splits of the terms that are hot in the sample.
    fn review(&mut self) {
        let (splits, zones) = (Arc::make_mut(&mut self.splits), self.model.placement.zones());
        let TermSplits::Some(parts) = splits else { return };
        let pairs = |count: usize| (count * (count - 1)) as f64;
        let most_pairs = MOST_WORK * self.counts.values().copied().map(pairs).sum::<f64>() / zones as f64;
        let mut requests = 0;
        for (&term, &count) in &self.counts {
            let needed = ((pairs(count) / most_pairs).ceil() as usize).min(zones);
            if count >= LEAST_HOT_COUNT && needed > 1 {
                parts.entry(term).and_modify(|parts| *parts = needed.max(*parts)).or_insert(needed);
            }
            requests += count * parts.get(&term).unwrap_or(&1);
        }
        if parts.len() > MOST_SPLIT_TERMS || requests as f64 > MOST_VISITED * (zones * SAMPLE) as f64 {
            *splits = TermSplits::All;
        }
    }
}
