//! The objects, as sets of *elements*.
//!
//! An element is one occurrence of a token: a token's second occurrence in a multiset is a different element
//! from its first. The overlap of two multisets is then the size of a plain set intersection, and no method
//! needs to know about counts.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::FollowOptions;
use crate::message::checkpoint::{Snapshot, StateEntry};
use crate::record::{Id, Term};

/// An object's position in the order of reading. Among equal scores, the lower number wins.
pub(super) type ObjectNumber = u32;

/// Elements are numbered by token, and then by occurrence.
pub(super) type ElementNumber = u32;

/// Collects objects as they are read, and then builds [`Objects`].
#[derive(Default)]
pub struct ObjectsBuilder {
    /// Each object's order of arrival and its sorted tokens. A replacement keeps the place of the object that
    /// it replaces.
    by_id: HashMap<Id, (u64, Vec<Term>)>,
    arrivals: u64,
}

impl ObjectsBuilder {
    /// Adds an object, in place of any with its id.
    pub fn insert(&mut self, id: Id, mut tokens: Vec<Term>) {
        self.arrivals += 1;
        tokens.sort_unstable();
        self.by_id.entry(id).or_insert((self.arrivals, Vec::new())).1 = tokens;
    }

    /// Removes the object with this id, if there is one.
    pub fn delete(&mut self, id: &str) {
        self.by_id.remove(id);
    }

    /// Numbers the objects and their elements.
    pub fn finish(self) -> Objects {
        let mut listed: Vec<_> = self.by_id.into_iter().collect();
        listed.sort_unstable_by_key(|(_, (arrival, _))| *arrival);
        let mut most = BTreeMap::new();
        for repeats in listed.iter().flat_map(|(_, (_, tokens))| tokens.chunk_by(Term::eq)) {
            let most = most.entry(repeats[0]).or_insert(0);
            *most = repeats.len().max(*most);
        }
        let terms: Vec<Term> =
            most.iter().flat_map(|(&term, &most)| std::iter::repeat_n(term, most)).collect();
        let firsts =
            (0..terms.len()).rev().map(|element| (terms[element], element as ElementNumber)).collect();
        let mut objects = Objects { ids: Vec::new(), starts: vec![0], elements: Vec::new(), terms, firsts };
        for (id, (_, tokens)) in listed {
            let elements: Vec<_> = objects.elements_of(&tokens).collect();
            objects.elements.extend(elements);
            objects.starts.push(objects.elements.len());
            objects.ids.push(id);
        }
        objects
    }
}

/// A fixed collection of multisets.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Objects {
    ids: Vec<Id>,
    /// The sorted elements of all objects, end to end.
    elements: Vec<ElementNumber>,
    /// Where each object starts in `elements`, and finally where the last one ends.
    starts: Vec<usize>,
    /// The token of each element.
    terms: Vec<Term>,
    /// The first element of each token.
    firsts: HashMap<Term, ElementNumber>,
}

/// A window, as methods see it.
#[derive(Default)]
pub(super) struct WindowQuery {
    /// The window's tokens, sorted.
    pub(super) tokens: Vec<Term>,
    /// The window's elements, sorted. Those that no object has are left out.
    pub(super) elements: Vec<ElementNumber>,
}

impl WindowQuery {
    pub(super) fn size(&self) -> u32 {
        self.tokens.len() as u32
    }
}

impl Objects {
    /// The number of objects.
    pub fn count(&self) -> usize {
        self.ids.len()
    }

    /// The id of the object at this position.
    pub fn id(&self, object: u32) -> &str {
        &self.ids[object as usize]
    }

    /// All objects as checkpoint entries, in order.
    pub fn snapshot(self: Arc<Self>) -> Snapshot {
        Box::new((0..self.count() as ObjectNumber).map(move |object| {
            let tokens = self.get(object).iter().map(|&element| self.token(element));
            StateEntry::Object(self.id(object).into(), tokens.collect())
        }))
    }

    /// Roughly the peak memory of the objects, while they are read or once they are indexed for `options`.
    pub fn bytes(&self, options: &FollowOptions) -> usize {
        let hashes = if options.method.estimates() { options.hash_count().into() } else { 0 };
        (200 + 12 * hashes) * self.count() + 16 * self.elements.len() + 100 * self.terms.len()
    }

    pub(super) fn element_count(&self) -> usize {
        self.terms.len()
    }

    #[inline]
    pub(super) fn get(&self, object: ObjectNumber) -> &[ElementNumber] {
        &self.elements[self.starts[object as usize]..self.starts[object as usize + 1]]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (ObjectNumber, &[ElementNumber])> {
        (0..).zip(self.starts.windows(2).map(|range| &self.elements[range[0]..range[1]]))
    }

    pub(super) fn token(&self, element: ElementNumber) -> Term {
        self.terms[element as usize]
    }

    /// Fills `query` with the tokens and elements of `window`.
    pub(super) fn translate(&self, window: &[Term], query: &mut WindowQuery) {
        query.tokens.clear();
        query.tokens.extend(window);
        query.tokens.sort_unstable();
        query.elements.clear();
        query.elements.extend(self.elements_of(&query.tokens));
    }

    /// The elements of a `sorted` multiset of tokens, without those that no object has.
    fn elements_of(&self, sorted: &[Term]) -> impl Iterator<Item = ElementNumber> {
        sorted.chunk_by(Term::eq).flat_map(|repeats| {
            let occurrences =
                self.firsts.get(&repeats[0]).map_or(0..0, |&first| first..first + repeats.len() as u32);
            occurrences.take_while(|&element| self.terms.get(element as usize) == Some(&repeats[0]))
        })
    }
}

/// The elements of one window, as a flag byte for each element. It is the fastest way to score objects one at
/// a time.
pub(super) struct ElementMarks {
    is_marked: Vec<u8>,
    marked: Vec<ElementNumber>,
}

impl ElementMarks {
    pub(super) fn new(objects: &Objects) -> Self {
        Self { is_marked: vec![0; objects.element_count()], marked: Vec::new() }
    }

    /// Marks `elements` in place of the last ones. Returns how many of them are new.
    pub(super) fn replace(&mut self, elements: &[ElementNumber]) -> u32 {
        let new = elements.len() as u32 - self.overlap(elements);
        self.marked.drain(..).for_each(|element| self.is_marked[element as usize] = 0);
        self.marked.extend(elements);
        elements.iter().for_each(|&element| self.is_marked[element as usize] = 1);
        new
    }

    /// The number of `elements` that are marked.
    #[inline]
    pub(super) fn overlap(&self, elements: &[ElementNumber]) -> u32 {
        elements.iter().map(|&element| u32::from(self.is_marked[element as usize])).sum()
    }
}
