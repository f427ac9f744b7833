//! The candidates of one search, each with a bound on its score. Those with the highest bounds are scored
//! first.

use crate::index::candidates::best::move_best_to_end;
use crate::index::rank::Ranking;
use crate::index::store::Slot;
use crate::index::store::slot_set::SlotSet;
use crate::item::ItemData;

/// Candidates are first scored after this many postings, and again each time that number has doubled.
const FIRST_POSTINGS: usize = 32;

/// A round scores this many more candidates than the query wants matches.
const SPARE_CANDIDATES: usize = 4;

/// The candidates of the current search, scored and unscored.
#[derive(Default)]
pub(crate) struct Shortlist {
    /// The unscored candidates: a bound in the high 32 bits, and a slot in the low 32. A slot may be
    /// repeated.
    pub(crate) promising: Vec<u64>,
    scored: Vec<Slot>,
    /// The slots in `scored`.
    seen: SlotSet,
    /// The number of candidates to score in the next round.
    count: usize,
    /// The number of postings that the search has read.
    postings: usize,
    /// The value of `postings` at which the next round is due.
    due: usize,
}

impl Shortlist {
    /// Resets the shortlist for a new search.
    pub(crate) fn begin(&mut self, ranking: &Ranking<'_>) {
        self.seen.remove_all(&self.scored);
        self.scored.clear();
        self.count = ranking.top().min(1024) + SPARE_CANDIDATES;
        self.postings = 0;
        self.due = FIRST_POSTINGS;
    }

    /// The same, for a search whose best bounds are usually the best scores.
    pub(crate) fn begin_with_tight_bounds(&mut self, ranking: &Ranking<'_>) {
        self.begin(ranking);
        self.count -= SPARE_CANDIDATES;
    }

    /// Counts `postings` that are about to be read, and returns whether to score a round of candidates first.
    pub(crate) fn is_due_before(&mut self, postings: usize) -> bool {
        self.postings += postings;
        let is_due = self.postings >= self.due && !self.promising.is_empty();
        if is_due {
            self.due = 2 * self.postings;
        }
        is_due
    }

    /// Calls `score` until no candidate is left, in ever larger rounds.
    pub(crate) fn finish(&mut self, mut score: impl FnMut(&mut Self)) {
        let usual = self.count;
        while !self.promising.is_empty() {
            let before = self.promising.len();
            score(self);
            // If the floor has ruled none out, the candidates are all much alike, and picking the best is
            // wasted.
            self.count *=
                if self.count > usual && self.promising.len() + self.count == before { 8 } else { 2 };
        }
        self.count = usual;
    }

    /// The number of unscored candidates whose bound is at least `least`.
    pub(crate) fn count_from(&self, least: u32) -> usize {
        self.promising.iter().filter(|&entry| entry >> 32 >= least.into()).count()
    }

    pub(crate) fn has_scored(&self, slot: Slot) -> bool {
        self.seen.contains(slot)
    }

    /// Scores one round. Drops the candidates whose bound is below `least`, scores the most promising of the
    /// others, and offers those for which `counts` is true.
    pub(crate) fn score(
        &mut self,
        least: u32,
        ranking: &mut Ranking<'_>,
        counts: impl Fn(&ItemData, f64) -> bool,
    ) {
        let Self { promising, scored, seen, count, .. } = self;
        // Among equal bounds this picks the higher slots. They mostly hold the newer items, which win ties.
        let rest = move_best_to_end(promising, |entry| entry >> 32 >= least.into(), *count, u64::cmp);
        let first = scored.len();
        scored.extend(promising.drain(rest..).map(|entry| entry as Slot).filter(|&slot| seen.insert(slot)));
        ranking.store().visit(&scored[first..], |at, item| {
            if let Some(closeness) = ranking.closeness(item)
                && counts(item, closeness)
            {
                ranking.offer(scored[first + at], item, closeness);
            }
        });
    }
}

/// Offers the items that share no term with the query, if such items could rank. Returns their number.
pub(crate) fn offer_disjoint_items(ranking: &mut Ranking<'_>, is_disjoint: impl Fn(Slot) -> bool) -> usize {
    if !ranking.wants_disjoint_items() {
        return 0;
    }
    let disjoint = ranking.store().listed().filter(|&(slot, _)| is_disjoint(slot));
    disjoint.map(|(slot, item)| ranking.offer(slot, item, 0.0)).count()
}
