//! Searches of one index.

use super::LocalIndex;
use super::candidates::AnyFinder;
use super::rank::Ranking;
use super::store::Version;
use crate::base::clock::Clock;
use crate::item::Item;
use crate::record::Question;
use crate::sketch::Bucket;
use crate::sketch::model::Model;

/// A query at its place in the stream.
#[derive(Clone, Copy)]
pub(crate) struct PlacedQuery<'a> {
    pub(crate) item: &'a Item,
    pub(crate) question: &'a Question,
    /// This shard's part of the query's sketch.
    pub(crate) sketch: &'a [Bucket],
    pub(crate) clock: Clock,
    pub(crate) version: Version,
}

impl LocalIndex {
    /// A query that comes after all changes so far.
    pub(crate) fn place_query<'a>(
        &self,
        item: &'a Item,
        question: &'a Question,
        sketch: &'a [Bucket],
        clock: Clock,
    ) -> PlacedQuery<'a> {
        PlacedQuery { item, question, sketch, clock, version: self.store.version() }
    }

    fn ranking<'a>(&'a self, model: &'a Model, query: &PlacedQuery<'a>) -> Ranking<'a> {
        let ranking =
            Ranking::new(query.item, query.question, model, self.store.at(query.version), query.clock)
                .ahead_of(query.clock, self.policy.as_ref());
        if self.is_reversed { ranking.at_full_depth() } else { ranking }
    }

    /// Returns the best matches for `query`, and the number of candidates examined. Each `thread` of a shard
    /// has buffers of its own.
    pub(crate) fn search<'a>(
        &'a self,
        model: &'a Model,
        thread: usize,
        query: PlacedQuery<'a>,
    ) -> (Ranking<'a>, usize) {
        let mut ranking = self.ranking(model, &query);
        let examined = self.find(thread, &query, &mut ranking);
        self.expand(model, &query, &mut ranking);
        (ranking, examined)
    }

    /// Searches for several `queries` together, and calls `answer` with the ranking of each in turn. Returns
    /// the number of candidates examined.
    pub(crate) fn search_each<'a>(
        &'a self,
        model: &'a Model,
        thread: usize,
        queries: impl Iterator<Item = PlacedQuery<'a>> + Clone,
        mut answer: impl FnMut(Ranking<'a>),
    ) -> usize {
        let AnyFinder::Shared(finder) = &self.finder else {
            let search = |query| {
                let (ranking, examined) = self.search(model, thread, query);
                answer(ranking);
                examined
            };
            return queries.map(search).sum();
        };
        let mut rankings: Vec<_> = queries.clone().map(|query| self.ranking(model, &query)).collect();
        let examined = finder.search(thread, &mut rankings);
        for (query, mut ranking) in queries.zip(rankings) {
            self.expand(model, &query, &mut ranking);
            answer(ranking);
        }
        examined
    }

    /// Searches all live items exactly, whatever the plan would find.
    pub(crate) fn audit<'a>(
        &'a self,
        model: &'a Model,
        thread: usize,
        query: PlacedQuery<'a>,
    ) -> Ranking<'a> {
        let mut ranking = self.ranking(model, &query).at_full_depth();
        if model.plan.searches_terms() {
            self.find(thread, &query, &mut ranking);
        } else {
            ranking.consider_all();
        }
        self.identical.iter().for_each(|identical| identical.expand(&mut ranking, None));
        ranking
    }

    fn find(&self, thread: usize, query: &PlacedQuery<'_>, ranking: &mut Ranking<'_>) -> usize {
        match &self.finder {
            AnyFinder::Immediate(finder) => {
                let mut finder = finder.lock();
                finder.advance(query.clock);
                finder.search(query.sketch, ranking)
            }
            AnyFinder::Shared(finder) => finder.search(thread, std::slice::from_mut(ranking)),
        }
    }

    /// Offers the members of the identical groups that the finder has found.
    fn expand(&self, model: &Model, query: &PlacedQuery<'_>, ranking: &mut Ranking<'_>) {
        let buckets = (self.has_buckets && !model.plan.is_small(query.clock)).then_some(query.sketch);
        self.identical.iter().for_each(|identical| identical.expand(ranking, buckets));
    }
}
