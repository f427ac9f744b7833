//! The candidates of one search, each with a bound on its score, to be scored from the highest.

use crate::index::rank::Ranking;
use crate::index::store::slot_set::SlotSet;
use crate::index::store::{Slot, Store};
use crate::item::Item;

/// The floor is first raised after this many postings, and then each time that their number has doubled.
const FIRST_POSTINGS: usize = 32;

#[derive(Default)]
pub(crate) struct Shortlist {
    /// A bound, above a slot. A slot may come more than once.
    pub(crate) promising: Vec<u64>,
    scored: Vec<Slot>,
    /// The slots in `scored`.
    seen: SlotSet,
    /// How many to score next.
    count: usize,
    /// The postings of the search so far, and how many make it time to score.
    postings: usize,
    due: usize,
}

impl Shortlist {
    pub(crate) fn begin(&mut self, ranking: &Ranking<'_>) {
        self.seen.remove_all(&self.scored);
        self.scored.clear();
        self.count = ranking.top().min(1024) + 4;
        self.postings = 0;
        self.due = FIRST_POSTINGS;
    }

    /// Whether to score some before that many more `postings` are read.
    pub(crate) fn is_due_before(&mut self, postings: usize) -> bool {
        self.postings += postings;
        let is_due = self.postings >= self.due && !self.promising.is_empty();
        if is_due {
            self.due = 2 * self.postings;
        }
        is_due
    }

    /// Once all postings are read: has `score` called until none is left, for twice as many each time.
    pub(crate) fn finish(&mut self, mut score: impl FnMut(&mut Self)) {
        while !self.promising.is_empty() {
            score(self);
            self.count *= 2;
        }
    }

    pub(crate) fn has_scored(&self, slot: Slot) -> bool {
        self.seen.contains(slot)
    }

    /// Drops those with a bound below `least`, scores the best of the others, and offers those that `count`.
    pub(crate) fn score<'a>(
        &mut self,
        least: u32,
        store: &'a Store,
        ranking: &mut Ranking<'a>,
        counts: impl Fn(&Item, f64) -> bool,
    ) {
        let Self { promising, scored, seen, count, .. } = self;
        // Without a branch, which would be as often wrong as right.
        let (entries, mut kept) = (&mut promising[..], 0);
        for at in 0..entries.len() {
            let entry = entries[at];
            entries[kept] = entry;
            kept += usize::from(entry >> 32 >= least.into());
        }
        promising.truncate(kept);
        let rest = kept.saturating_sub(*count);
        if rest > 0 {
            // Ties go to the newer item, which is mostly the one in the higher slot.
            promising.select_nth_unstable(rest);
        }
        let first = scored.len();
        scored.extend(promising.drain(rest..).map(|entry| entry as Slot).filter(|&slot| seen.insert(slot)));
        store.visit(&scored[first..], |_, item| {
            if let Some(closeness) = ranking.closeness(item).filter(|&closeness| closeness >= ranking.floor())
                && counts(item, closeness)
            {
                ranking.offer(item, closeness);
            }
        });
    }
}

/// Offers the items that share no term with the query, if they could rank. Returns how many it did.
pub(crate) fn offer_disjoint_items<'a>(
    store: &'a Store,
    ranking: &mut Ranking<'a>,
    is_disjoint: impl Fn(Slot) -> bool,
) -> usize {
    if !ranking.wants_disjoint_items() {
        return 0;
    }
    store.listed().filter(|&(slot, _)| is_disjoint(slot)).map(|(_, item)| ranking.offer(item, 0.0)).count()
}
