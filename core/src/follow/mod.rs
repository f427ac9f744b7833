//! Continuous top-k for evolving queries: the objects that best fit each key's last few tokens.
//!
//! All that is kept of a key is its window. A `Method` keeps whatever it likes about the window that
//! it searched last, and moves from there to the next, whoever's it is. For one key that is the
//! paper's step of one token in and one out; for many, no state grows with keys times objects.

mod best;
mod brute;
mod counting;
mod minhash;
mod objects;
mod options;
mod pruning;
#[cfg(test)]
mod tests;
mod windows;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::best::Best;
pub use self::best::Found;
use self::counting::Postings;
use self::minhash::Signatures;
use self::objects::Query;
pub use self::objects::{Objects, ObjectsBuilder};
pub use self::options::{FollowEmit, FollowMethod, FollowMetric, FollowOptions};
pub use self::windows::Window;
use self::windows::Windows;
use crate::base::budget::Budget;
use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::stats::Census;
use crate::kernels::Kernels;
use crate::message::checkpoint::Snapshot;
use crate::record::{Id, Term};

/// One token of one key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Event {
    /// Its position in its batch.
    pub index: u32,
    /// The stream's clock, which counts events as it would items.
    pub clock: Clock,
    /// Whose window it enters.
    pub key: Id,
    /// `None` forgets the key.
    pub token: Option<Term>,
}

/// Which of that many workers has the window of `key`.
pub fn worker_of(key: &str, workers: usize) -> usize {
    hash::share_of(key, workers)
}

/// A key's best objects after an event.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Answer {
    /// The event's position in its batch.
    pub index: u32,
    /// Its key.
    pub key: Id,
    /// The key's events so far.
    pub n: u64,
    /// Best first.
    pub matches: Vec<Found>,
    /// Whether they differ from the key's last, or are its first.
    pub is_changed: bool,
}

/// A way to find a window's best objects.
trait Method: Send {
    /// Offers to `best` every object that could be among them. Returns how many it scored.
    fn search(&mut self, query: &Query, best: &mut Best) -> usize;
}

/// What a method builds once, for all the threads of a process.
enum Index {
    None,
    Postings(Arc<Postings>),
    Signatures(Arc<Signatures>),
    HashedPostings(Arc<minhash::Inverted>),
}

/// The objects, indexed for one method.
pub struct Library {
    options: FollowOptions,
    objects: Arc<Objects>,
    index: Index,
    kernels: Kernels,
}

impl Library {
    /// Builds the index that `options` needs.
    pub fn new(options: FollowOptions, objects: Arc<Objects>, kernels: Kernels) -> Self {
        let signatures = || Signatures::new(&objects, &options, kernels);
        let index = match options.method {
            FollowMethod::Brute | FollowMethod::Pruning => Index::None,
            FollowMethod::Exact => Index::Postings(Postings::of_objects(&objects, &options).into()),
            FollowMethod::MinHashScan => Index::Signatures(signatures().into()),
            FollowMethod::MinHash => Index::HashedPostings(minhash::Inverted::new(signatures()).into()),
        };
        Self { options, objects, index, kernels }
    }

    fn method(&self) -> Box<dyn Method> {
        let objects = Arc::clone(&self.objects);
        match &self.index {
            Index::Postings(postings) => counting::method(postings, self.kernels),
            Index::Signatures(signatures) => Box::new(minhash::Scan::new(Arc::clone(signatures))),
            Index::HashedPostings(inverted) => {
                Box::new(minhash::Indexed::new(Arc::clone(inverted), self.kernels))
            }
            Index::None if self.options.method == FollowMethod::Brute => Box::new(brute::Brute::new(objects)),
            Index::None => Box::new(pruning::Pruning::new(objects)),
        }
    }
}

/// One worker's share of the keys.
pub struct Tracker {
    library: Arc<Library>,
    windows: Windows,
    method: Box<dyn Method>,
    query: Query,
    best: Best,
    comparisons: u64,
}

impl Tracker {
    /// A tracker with no keys.
    pub fn new(library: Arc<Library>, budget: &Arc<Budget>) -> Self {
        Self {
            windows: Windows::new(&library.options, budget),
            method: library.method(),
            query: Query::default(),
            best: Best::default(),
            comparisons: 0,
            library,
        }
    }

    /// Applies this worker's part of the next batch, which ends at `end`. Answers are in no order.
    pub fn apply(&mut self, mut events: Vec<Event>, end: Clock) -> Vec<Answer> {
        // One key's windows are alike, so the method has least to do if they come together.
        events.sort_by(|a, b| a.key.cmp(&b.key));
        let answers = events.into_iter().filter_map(|event| self.step(event)).collect();
        self.windows.finish_batch(end);
        answers
    }

    fn step(&mut self, Event { index, clock, key, token }: Event) -> Option<Answer> {
        let Library { options, objects, .. } = &*self.library;
        let Some(token) = token else {
            self.windows.forget(&key);
            return None;
        };
        let window = self.windows.push(&key, token, clock);
        objects.translate(window.tokens(), &mut self.query);
        self.best.reset(options, self.query.size());
        self.comparisons += self.method.search(&self.query, &mut self.best) as u64;
        if options.method.estimates() {
            self.best.rescore(objects, &self.query);
        }
        let matches = self.best.take();
        let fingerprints = matches.iter().flat_map(|found| found.fingerprint(objects));
        let is_changed = window.note_answer(hash::of_sequence(fingerprints));
        Some(Answer { index, key, n: window.events(), matches, is_changed })
    }

    /// What it holds and has done.
    pub fn census(&self) -> Census {
        Census { comparisons: self.comparisons, ..self.windows.census() }
    }

    /// Whether it has lost a key for lack of memory.
    pub fn has_evicted(&self) -> bool {
        self.windows.evicted() > 0
    }

    /// Its windows as they are now.
    pub fn snapshot(&self) -> Snapshot {
        self.windows.snapshot()
    }

    /// Takes back one of them.
    pub fn restore(&mut self, key: Id, window: Window) {
        self.windows.restore(key, window);
    }
}
