//! Moves a term that has proved common to a later place in the order, for the searches that list items under their
//! rarest terms.

use super::rarities::Rarities;
use crate::index::candidates::divided::{Divided, ListSearch};
use crate::index::store::{Slot, Store};
use crate::item::ItemData;
use crate::record::Term;

/// A search whose postings depend on the order of terms.
pub(super) trait RarestFirst: ListSearch {
    fn rarities(&mut self) -> &mut Rarities;

    /// The slots in the list of `term`.
    fn slots(&self, lists: &Self::Lists, term: Term) -> Vec<Slot>;

    fn remove_list(&self, lists: &mut Self::Lists, term: Term);

    /// The postings of `item`, each with its term.
    fn postings(&self, slot: Slot, item: &ItemData) -> Vec<(Term, Self::Posting)>;
}

/// Demotes the terms that a round's searches have named as `outdated`, each perhaps many times.
pub(super) fn demote_each<S: RarestFirst>(finder: &mut Divided<S>, mut outdated: Vec<Term>, store: &Store) {
    outdated.sort_unstable();
    outdated.dedup();
    outdated.into_iter().for_each(|term| demote(finder, term, store));
}

/// Demotes `term`. Only the items in its list need new postings, under `term` and the terms that it moves past. Their
/// old postings under the latter stay, which can only add candidates.
#[cold]
fn demote<S: RarestFirst>(finder: &mut Divided<S>, term: Term, store: &Store) {
    let (method, lists) = finder.method_and_lists(term.short());
    let mut slots = method.slots(lists, term);
    // A term that shares the list may have been demoted just now.
    if !method.rarities().is_outdated(term, slots.len(), store.len()) {
        return;
    }
    method.remove_list(lists, term);
    let rarities = method.rarities();
    let before = rarities.of(term);
    rarities.revise(term, slots.len(), store.len());
    let passed = rarities.of(term)..=before;
    slots.sort_unstable();
    slots.dedup();
    store.at(store.version()).visit(&slots, |at, item| {
        for (other, posting) in finder.method.postings(slots[at], item) {
            // Another term may have shared the list that was removed.
            if passed.contains(&finder.method.rarities().of(other)) || other.short() == term.short() {
                finder.append_now(other.short(), posting, store);
            }
        }
    });
}
