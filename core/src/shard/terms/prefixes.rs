//! The term search for short items, by [`crate::walk::ordered`].
//!
//! An item's [`Clue`] in the list of a term bounds its cosine with any query that it first meets there.
//! So a list is read from end to end with no other access to memory, and needs no other list.

use std::sync::Arc;

use smallvec::SmallVec;

use super::postings::Postings;
use super::shortlist::Shortlist;
use crate::kernels::{Clue, Inquiry, Kernels, prefetch};
use crate::plan::Plan;
use crate::rank::Ranking;
use crate::shard::finder::Finder;
use crate::shard::store::{Slot, Store};
use crate::sketch::Bucket;
use crate::text::TermWeights;
use crate::walk::ordered::{Order, ROUNDING, Reach};

/// The floor is read again after this many clues.
const STRETCH: usize = 512;

/// A query's later terms past these are taken to be shared, untested.
const MOST_TESTED: usize = 16;

pub(super) struct Prefixes {
    postings: Postings<[Clue; 2]>,
    weights: Arc<TermWeights>,
    kernels: Kernels,
    /// An item is listed under the terms from which it has this rest. Only `dedup` knows the radius of all its queries.
    least_rest: f32,
    order: Order,
    /// The signature and squared weight of each of a query's terms.
    masses: Vec<(u32, f32)>,
    shortlist: Shortlist,
}

impl Prefixes {
    pub(super) fn new(plan: &Plan, weights: Arc<TermWeights>, kernels: Kernels) -> Self {
        let floor = plan.dedup.map_or(0.0, |limits| plan.metric.least_closeness(limits.least_score()));
        let (least_rest, postings) = (Reach::whole(plan.metric).least_rest(floor), Postings::new());
        let (order, masses, shortlist) = Default::default();
        Self { postings, weights, kernels, least_rest, order, masses, shortlist }
    }
}

impl Finder for Prefixes {
    fn insert(&mut self, slot: Slot, _: &[Bucket], store: &mut Store) {
        let Some(item) = store.get(slot) else { return };
        self.order.make(item, &self.weights);
        let mut later = 0;
        for stop in self.order.stops.iter().rev() {
            if stop.rest >= self.least_rest {
                self.postings.add(stop.term, Clue::new(slot, stop.weight, stop.beyond, later));
            }
            later |= Clue::signature(stop.term.short());
        }
    }

    fn search<'a>(&mut self, _: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        let Self { postings, weights, kernels, order, masses, shortlist, .. } = self;
        order.make(ranking.query(), weights);
        let (lists, metric) = (postings.lists(), ranking.metric());
        let reach = Reach::new(ranking.query(), ranking.depth(), metric, weights);
        let prefix = order.prefix(reach.least_rest(ranking.floor()));
        prefix.iter().for_each(|stop| lists.prefetch(&stop.term));
        masses.clear();
        masses
            .extend(order.stops.iter().map(|stop| (Clue::signature(stop.term.short()), stop.weight.powi(2))));
        let mut shortest_first: SmallVec<[(usize, &[Clue]); 16]> = prefix
            .iter()
            .enumerate()
            .filter_map(|(at, stop)| Some((at, &lists.get(&stop.term)?[..])))
            .collect();
        shortest_first.iter().filter_map(|(_, list)| list.last()).for_each(prefetch);
        shortest_first.sort_unstable_by_key(|&(at, list)| (list.len(), at));

        let least = |floor: f64| (metric.least_cosine(floor.max(0.0)) as f32 - ROUNDING).max(0.0);
        let score = |shortlist: &mut Shortlist, ranking: &mut Ranking<'a>| {
            let least = least(ranking.floor()).to_bits();
            shortlist.score(least, store, ranking, |item, closeness| reach.counts(order, item, closeness));
        };
        let mut read = 0;
        shortlist.begin(ranking);
        for (at, list) in shortest_first {
            let (stop, last) = (order.stops[at], (at + MOST_TESTED).min(masses.len() - 1));
            let (tested, untested) = (&masses[at + 1..=last], order.stops[last].beyond.powi(2));
            // Newest first: ties go to the newer item, so the older ones are then turned away.
            for stretch in list.rchunks(STRETCH) {
                if shortlist.is_due_before(stretch.len()) {
                    score(shortlist, ranking);
                }
                if stop.rest < reach.least_rest(ranking.floor()) {
                    break;
                }
                let inquiry =
                    Inquiry { weight: stop.weight, tested, untested, least: least(ranking.floor()) };
                kernels.bound(stretch, &inquiry, &mut shortlist.promising);
                read += stretch.len();
            }
        }
        shortlist.finish(|shortlist| score(shortlist, ranking));
        // At such a floor, every item that shares a term has been scored.
        if ranking.wants_strangers() {
            for (_, item) in store.listed().filter(|&(slot, _)| !shortlist.has_scored(slot)) {
                ranking.offer(item, 0.0);
                read += 1;
            }
        }
        read
    }

    fn sweep_part(&mut self, part: usize, store: &Store) {
        self.postings.sweep_part(part, |clue| store.is_live(clue.slot()));
    }

    fn bytes(&self) -> usize {
        self.postings.bytes()
    }
}
