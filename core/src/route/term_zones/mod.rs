//! The zones of an item or a query, if the shards hold items by their terms.
//!
//! Two items that are within the radius of `dedup` share a term of both their *prefixes*: see
//! [`crate::index::candidates::walk::ordered`]. So an item goes to the zones of its prefix, and so does a
//! query. Each shard searches all that it holds, and the merge drops the matches that several have found.
//! Answers are therefore those of one index, wherever the items are.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::base::hash;
use crate::index::candidates::walk::ordered::{OrderedTerm, Reach, TermOrder};
use crate::item::Item;
use crate::message::batch::Batch;
use crate::message::term_splits::TermSplits;
use crate::record::Question;
use crate::sketch::model::Model;
use crate::sketch::placement::ShardKey;

/// Finds the zones of prefixes. It keeps its buffers between records.
pub(super) struct TermZones {
    model: Arc<Model>,
    /// The closeness of the most distant pair that is sure to meet.
    least_closeness: f64,
    splits: Arc<TermSplits>,
    order: TermOrder,
    zones: Vec<usize>,
}

impl TermZones {
    /// `None` unless the shards of `model` hold items by their terms.
    pub(super) fn new(model: &Arc<Model>) -> Option<Self> {
        (model.placement.key == ShardKey::Terms).then(|| Self {
            model: Arc::clone(model),
            least_closeness: model.plan.least_closeness(),
            splits: Arc::default(),
            order: TermOrder::default(),
            zones: Vec::new(),
        })
    }

    /// Goes by the splits of `batch` from now on.
    pub(super) fn follow(&mut self, batch: &Batch) {
        self.splits = batch.term_splits.clone().unwrap_or_default();
    }

    /// The prefix of `item`. It goes by the fitted rarities, which are the same on all shards.
    pub(super) fn prefix(&mut self, item: &Item) -> &[OrderedTerm] {
        self.order.make(item, |term| [self.model.weights().rarity(term); 2]);
        self.order.prefix(Reach::whole(self.model.plan.metric).least_rest(self.least_closeness))
    }

    /// The distinct zones that hold `item`. Of a split term's zones it needs one, and prefers one that it
    /// has.
    pub(super) fn of_item(&mut self, item: &Item) -> &[usize] {
        let (length, placement) = (self.prefix(item).len(), self.model.placement);
        self.zones.clear();
        if let TermSplits::Some(parts) = &*self.splits {
            let terms = self.order.terms[..length].iter().map(|entry| entry.term);
            for is_split in [false, true] {
                for term in terms.clone().filter(|term| parts.contains_key(term) == is_split) {
                    let parts = parts.get(&term).copied().unwrap_or(1);
                    if !placement.zones_of_term(term, parts).any(|zone| self.zones.contains(&zone)) {
                        let part = if is_split { hash::share_of(item.name(), parts) } else { 0 };
                        self.zones.extend(placement.zones_of_term(term, parts).nth(part));
                    }
                }
            }
        }
        if self.zones.is_empty() {
            self.zones.push(placement.zone_of_id(item.name()));
        }
        &self.zones
    }

    /// The distinct zones in which `query` may have matches. `None` stands for all.
    pub(super) fn of_query(&mut self, query: &Item, question: &Question) -> Option<&[usize]> {
        let (length, Model { plan, placement, .. }) = (self.prefix(query).len(), &*self.model);
        let TermSplits::Some(parts) = &*self.splits else { return None };
        if plan.metric.least_closeness(question.limits.least_score()) < self.least_closeness {
            return None;
        }
        self.zones.clear();
        for &OrderedTerm { term, .. } in &self.order.terms[..length] {
            self.zones.extend(placement.zones_of_term(term, parts.get(&term).copied().unwrap_or(1)));
        }
        self.zones.sort_unstable();
        self.zones.dedup();
        Some(&self.zones)
    }
}
