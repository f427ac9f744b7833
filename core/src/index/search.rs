//! Searches of one index.

use super::LocalIndex;
use super::candidates::AnyFinder;
use super::rank::{FloodCheck, RankedList, Ranking};
use super::store::Version;
use crate::base::clock::Clock;
use crate::item::ItemData;
use crate::record::Question;
use crate::sketch::Bucket;
use crate::sketch::model::Model;

/// A query at its place in the stream.
#[derive(Clone, Copy)]
pub(crate) struct PlacedQuery<'a> {
    pub(crate) item: &'a ItemData,
    pub(crate) question: &'a Question,
    /// This shard's part of the query's sketch.
    pub(crate) sketch: &'a [Bucket],
    pub(crate) clock: Clock,
    pub(crate) version: Version,
}

impl FloodCheck for LocalIndex {
    fn answer_if_flooded(&self, ranking: &mut Ranking<'_>) {
        if let (Some(floods), Some(groups)) = (&self.floods, &self.identical) {
            floods.answer_if_flooded(ranking, &[], groups);
        }
    }
}

impl LocalIndex {
    /// A query that comes after all changes so far.
    pub(crate) fn place_query<'a>(
        &self,
        item: &'a ItemData,
        question: &'a Question,
        sketch: &'a [Bucket],
        clock: Clock,
    ) -> PlacedQuery<'a> {
        PlacedQuery { item, question, sketch, clock, version: self.store.version() }
    }

    /// Begins the search for `query`. That may also end it, if the query is in a flood.
    fn ranking<'a>(&'a self, model: &'a Model, query: &PlacedQuery<'a>) -> Ranking<'a> {
        let mut ranking =
            Ranking::new(query.item, query.question, model, self.store.at(query.version), query.clock)
                .ahead_of(query.clock, self.policy.as_ref());
        if let (Some(floods), Some(groups)) = (&self.floods, &self.identical) {
            if model.plan.is_exact() && self.keeps_versions() {
                ranking.put_off(self);
            } else {
                floods.answer_if_flooded(&mut ranking, query.sketch, groups);
            }
        }
        if self.is_reversed { ranking.reversed() } else { ranking }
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
        let examined =
            self.find(model, thread, &query, &mut ranking) + self.finish(model, thread, &query, &mut ranking);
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
        let runs = rankings.split_mut(Ranking::is_in_flood).filter(|run| !run.is_empty());
        let mut examined = runs.map(|run| finder.search(thread, run)).sum();
        for (query, mut ranking) in queries.zip(rankings) {
            examined += self.finish(model, thread, &query, &mut ranking);
            answer(ranking);
        }
        examined
    }

    /// Searches as thoroughly as the index can, and gives the list of the query with this `number`. A flood
    /// is answered from its sample all the same.
    pub(crate) fn audit(
        &self,
        model: &Model,
        thread: usize,
        query: PlacedQuery<'_>,
        number: u32,
    ) -> RankedList {
        // An audit goes to every shard, and comes with no sketch.
        let sketch = if self.has_buckets { model.buckets_of_item(query.item.vector()) } else { Vec::new() };
        let query = PlacedQuery { sketch: &sketch, ..query };
        let mut ranking = self.ranking(model, &query).for_audit();
        self.find(model, thread, &query, &mut ranking);
        self.finish(model, thread, &query, &mut ranking);
        let top = query.question.limits.top;
        ranking.into_list(number, model).unwrap_or_else(|| RankedList::new(number, top, Vec::new()))
    }

    fn find(
        &self,
        model: &Model,
        thread: usize,
        query: &PlacedQuery<'_>,
        ranking: &mut Ranking<'_>,
    ) -> usize {
        match &self.finder {
            _ if ranking.is_in_flood() => 0,
            AnyFinder::Immediate(_)
                if ranking.is_audit() || model.plan.is_beyond_tables(query.question.limits) =>
            {
                ranking.consider_all()
            }
            AnyFinder::Immediate(finder) => {
                let mut finder = finder.lock();
                finder.advance(query.clock);
                finder.search(query.sketch, ranking)
            }
            AnyFinder::Shared(finder) => finder.search(thread, std::slice::from_mut(ranking)),
        }
    }

    /// Offers the members of the identical groups that the finder has found, searches again for as long as `distinct`
    /// needs more matches, and adds any evidence of a flood. Returns the number of further candidates examined.
    fn finish(
        &self,
        model: &Model,
        thread: usize,
        query: &PlacedQuery<'_>,
        ranking: &mut Ranking<'_>,
    ) -> usize {
        if ranking.is_in_flood() {
            return 0;
        }
        let is_hashed = model.plan.is_hashed(query.question.limits, query.clock) && !ranking.is_audit();
        let mut examined = 0;
        loop {
            self.identical
                .iter()
                .for_each(|groups| groups.expand(ranking, is_hashed.then_some(query.sketch)));
            if !ranking.deepen(model.is_divided()) {
                break;
            }
            examined += self.find(model, thread, query, ranking);
        }
        if let (Some(floods), Some(groups)) = (&self.floods, &self.identical)
            && !ranking.ends_in_flood_after_all()
        {
            // Every item that shares a key of the plan's tables is a candidate.
            floods.add_evidence(ranking, query.sketch, groups, model.plan.is_exact() || self.has_buckets);
        }
        examined
    }
}
