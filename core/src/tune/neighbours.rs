//! Measures, on the first items of a stream, how hard the true matches of its queries are to find.
//!
//! Some of the items are used as queries in an exact search of the others. That sizes the hash tables which a user
//! asks for without giving a radius.

use super::ItemSample;
use crate::base::clock::Clock;
use crate::base::score::angular;
use crate::base::time::Time;
use crate::index::LocalIndex;
use crate::item::{Attributes, Item};
use crate::plan::{Family, MOST_FITTED_MATCHES, Plan, Search};
use crate::record::{Limits, Question, Top};
use crate::sketch::Sketch;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;

/// The most items that are used as queries.
const QUERIES: usize = 400;

/// With fewer queries that have a match, a sample says too little.
const LEAST_QUERIES: usize = 100;

/// The number of MinHashes from which a pair's collision probability is estimated.
const TRIAL_HASHES: u16 = 256;

/// Each query's true matches, with their closeness.
pub(super) struct Neighbours {
    model: Model,
    queries: Vec<(Item, Vec<(Item, f64)>)>,
}

/// A value for each pair of a query and a match, with the weight that the pair has in the mean recall.
pub(super) type WeightedValues = Vec<(f64, f64)>;

impl Neighbours {
    /// Finds the true matches in `sample`. `None` if too few of its queries have a match.
    pub(super) fn find(plan: &Plan, sample: &ItemSample, limits: Limits) -> Option<Self> {
        let model = sample.model(plan.ideal());
        let mut index = LocalIndex::of_items(&model);
        let mut encoder = model.encoder();
        let clock = Clock::default();
        let mut items = Vec::new();
        for (number, content) in sample.contents.iter().enumerate() {
            let id = number.to_string();
            items.push(Item::new(&id, Attributes::default(), encoder.encode(content)));
            index.insert(
                items[number].clone(),
                &Arrival::first(&model.plan, &id, Time::START, 1.0, clock),
                &[],
            );
        }
        index.flush();
        let top = limits.top.min(Top::of(MOST_FITTED_MATCHES));
        let limits = Limits { top, min_similarity: limits.min_similarity, ..Limits::default() };
        let ask = |(number, query): (usize, &Item)| {
            let question = Question { limits, like: Some(number.to_string().into()), ..Question::default() };
            let hits = index.search(&model, 0, index.place_query(query, &question, &[], clock)).0.into_hits();
            let matches: Vec<_> =
                hits.filter_map(|hit| Some((index.store().share(hit.slot)?, hit.closeness))).collect();
            (!matches.is_empty()).then(|| (query.clone(), matches))
        };
        let queries: Vec<_> =
            items.iter().enumerate().step_by(items.len() / QUERIES + 1).filter_map(ask).collect();
        (queries.len() >= LEAST_QUERIES).then_some(Self { model, queries })
    }

    /// Computes a value for each pair. `of_query` returns, for one query, the function from a match and its
    /// closeness to that value.
    fn measure<M: FnMut(&Item, f64) -> f64>(&self, mut of_query: impl FnMut(&Item) -> M) -> WeightedValues {
        let mut measured = Vec::new();
        for (query, matches) in &self.queries {
            let mut of_pair = of_query(query);
            let weight = 1.0 / (matches.len() * self.queries.len()) as f64;
            measured.extend(matches.iter().map(|(item, closeness)| (of_pair(item, *closeness), weight)));
        }
        measured
    }

    /// For each pair, the chance that one hash of `family` agrees on it.
    pub(super) fn collisions(&self, family: Family, sample: &ItemSample) -> WeightedValues {
        match (family, self.model.plan.metric) {
            (Family::Hyperplane, _) => self.measure(|_| |_, cosine| angular(cosine)),
            (Family::MinHash, metric) if metric.is_of_sets() => self.measure(|_| |_, jaccard| jaccard),
            (Family::MinHash, _) => {
                let search = Search::Buckets { family, hashes: 1 };
                let trial = &sample.model(Plan { search, tables: TRIAL_HASHES, ..self.model.plan.clone() });
                self.measure(|query| {
                    let [mut ours, mut theirs] = [(); 2].map(|()| Sketch::default());
                    trial.sketch(query.vector(), &mut ours);
                    move |item, _| {
                        trial.sketch(item.vector(), &mut theirs);
                        let agreeing =
                            ours.buckets.iter().zip(&theirs.buckets).filter(|(ours, theirs)| ours == theirs);
                        agreeing.count() as f64 / f64::from(TRIAL_HASHES)
                    }
                })
            }
        }
    }
}
