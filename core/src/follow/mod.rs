//! Continuous top-k for evolving queries: the objects that best match each key's last few tokens. "The paper"
//! in this module is Xu et al., "Continuous similarity search for evolving queries".
//!
//! The only state of a key is its window. A `Method` caches what it needs about the window that it searched
//! last, and updates that for the next window, even if it is another key's. With one key, this is the paper's
//! step of one token in and one out. With many, no state grows with keys times objects.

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

use self::best::BestObjects;
pub use self::best::ObjectMatch;
use self::counting::ObjectPostings;
use self::minhash::Signatures;
use self::objects::WindowQuery;
pub use self::objects::{Objects, ObjectsBuilder};
pub use self::options::{FollowEmit, FollowMethod, FollowMetric, FollowOptions};
use self::windows::Windows;
use crate::base::budget::Budget;
use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::stats::Stats;
use crate::kernels::Kernels;
use crate::message::checkpoint::{KeyWindow, Snapshot};
use crate::record::{Id, Term};

/// One token of one key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeyEvent {
    /// The event's position in its batch.
    pub index: u32,
    /// The stream's clock, in which each event counts as an item.
    pub clock: Clock,
    /// The key whose window the token enters.
    pub key: Id,
    /// The token, or `None` to forget the key.
    pub token: Option<Term>,
}

/// The worker that holds the window of `key`, out of this many `workers`.
pub fn worker_of(key: &str, workers: usize) -> usize {
    hash::share_of(key, workers)
}

/// A key's best objects after an event.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeyAnswer {
    /// The event's position in its batch.
    pub index: u32,
    /// The event's key.
    pub key: Id,
    /// The number of events that the key has had.
    pub n: u64,
    /// The matches, best first.
    pub matches: Vec<ObjectMatch>,
    /// Whether the matches differ from those of the key's previous answer. True for its first answer.
    pub is_changed: bool,
}

/// A way to find a window's best objects.
trait Method: Send {
    /// Offers to `best` every object that could be in the top k. Returns the number of objects scored.
    fn search(&mut self, query: &WindowQuery, best: &mut BestObjects) -> usize;
}

/// The index that a method needs. It is built once, and shared by all threads of a process.
enum MethodIndex {
    None,
    Postings(Arc<ObjectPostings>),
    Signatures(Arc<Signatures>),
    HashedPostings(Arc<minhash::InvertedSignatures>),
}

/// The objects, indexed for one method.
pub struct ObjectIndex {
    options: FollowOptions,
    objects: Arc<Objects>,
    index: MethodIndex,
    kernels: Kernels,
}

impl ObjectIndex {
    /// Builds the index that `options` needs.
    pub fn new(options: FollowOptions, objects: Arc<Objects>, kernels: Kernels) -> Self {
        let signatures = || Signatures::new(&objects, &options, kernels);
        let index = match options.method {
            FollowMethod::Brute | FollowMethod::Pruning => MethodIndex::None,
            FollowMethod::Exact => {
                MethodIndex::Postings(ObjectPostings::of_objects(&objects, &options).into())
            }
            FollowMethod::MinHashScan => MethodIndex::Signatures(signatures().into()),
            FollowMethod::MinHash => {
                MethodIndex::HashedPostings(minhash::InvertedSignatures::new(signatures()).into())
            }
        };
        Self { options, objects, index, kernels }
    }

    /// Makes one worker's instance of the search method.
    fn method(&self) -> Box<dyn Method> {
        let objects = Arc::clone(&self.objects);
        match &self.index {
            MethodIndex::Postings(postings) => counting::method(postings, self.kernels),
            MethodIndex::Signatures(signatures) => {
                Box::new(minhash::SignatureScan::new(Arc::clone(signatures)))
            }
            MethodIndex::HashedPostings(inverted) => {
                Box::new(minhash::InvertedSearch::new(Arc::clone(inverted), self.kernels))
            }
            MethodIndex::None if self.options.method == FollowMethod::Brute => {
                Box::new(brute::Brute::new(objects))
            }
            MethodIndex::None => Box::new(pruning::Pruning::new(objects)),
        }
    }
}

/// One worker's part of `follow`: the windows of its keys, and its search method.
pub struct WindowTracker {
    object_index: Arc<ObjectIndex>,
    windows: Windows,
    method: Box<dyn Method>,
    query: WindowQuery,
    best: BestObjects,
    comparisons: u64,
}

impl WindowTracker {
    /// A tracker with no keys.
    pub fn new(object_index: Arc<ObjectIndex>, budget: &Arc<Budget>) -> Self {
        Self {
            windows: Windows::new(&object_index.options, budget),
            method: object_index.method(),
            query: WindowQuery::default(),
            best: BestObjects::default(),
            comparisons: 0,
            object_index,
        }
    }

    /// Applies this worker's part of the next batch, which ends at `end`. Answers are in no order.
    pub fn apply(&mut self, mut events: Vec<KeyEvent>, end: Clock) -> Vec<KeyAnswer> {
        // Group the events by key. Successive windows of one key differ little, so the method has less to
        // update.
        events.sort_by(|a, b| a.key.cmp(&b.key));
        let answers = events.into_iter().filter_map(|event| self.step(event)).collect();
        self.windows.finish_batch(end);
        answers
    }

    /// Applies one event. `None` if the event forgets its key.
    fn step(&mut self, KeyEvent { index, clock, key, token }: KeyEvent) -> Option<KeyAnswer> {
        let ObjectIndex { options, objects, .. } = &*self.object_index;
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
        Some(KeyAnswer { index, key, n: window.events(), matches, is_changed })
    }

    /// Counts of the tracker's keys, memory and work.
    pub fn stats(&self) -> Stats {
        Stats { comparisons: self.comparisons, ..self.windows.stats() }
    }

    /// Whether the tracker has evicted any key for lack of memory.
    pub fn has_evicted(&self) -> bool {
        self.windows.evicted() > 0
    }

    /// A copy of the live windows, for a checkpoint.
    pub fn snapshot(&self) -> Snapshot {
        self.windows.snapshot()
    }

    /// Loads one window from a checkpoint.
    pub fn restore(&mut self, key: Id, window: KeyWindow) {
        self.windows.restore(key, window);
    }
}
