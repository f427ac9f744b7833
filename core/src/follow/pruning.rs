//! The paper's GP: an object is not scored again until its upper bound reaches the top k.
//!
//! After u updates of the window, an overlap has grown by at most u. So each object waits in a queue of bins,
//! in the bin of the first update at which it could reach the k-th score. That score can fall in the
//! meantime. The later bins are therefore checked against the *current* k-th score, and not against the
//! previous one as in the paper's Algorithm 1.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Method;
use super::best::{BestObjects, ObjectHit};
use super::objects::{ElementMarks, ObjectNumber, Objects, WindowQuery};

/// An object as it was last scored.
#[derive(Clone, Copy)]
pub(super) struct ScoredObject {
    pub(super) object: ObjectNumber,
    pub(super) size: u32,
    pub(super) overlap: u32,
    /// The count of updates when the object was scored. It may wrap, which is harmless because no object
    /// waits for more updates than a window has tokens.
    pub(super) at: u32,
}

impl ScoredObject {
    /// An upper bound on the object's score when the count of updates is `then`: the paper's Theorem 1 and
    /// its appendix.
    #[inline]
    pub(super) fn bound(&self, then: u32, best: &BestObjects, window_size: u32) -> ObjectHit {
        let overlap = (self.overlap + then.wrapping_sub(self.at)).min(self.size).min(window_size);
        best.hit(self.object, self.size, overlap)
    }

    /// The fewest updates after which the object could reach the top k, from 1 to the size of the window. It
    /// is the paper's `min_step`.
    pub(super) fn updates_to_wait(&self, best: &BestObjects, window_size: u32) -> u32 {
        let (mut least, mut most) = (1, window_size);
        while least < most {
            let middle = (least + most) / 2;
            let is_due = best.reaches(self.bound(self.at.wrapping_add(middle), best, window_size));
            (least, most) = if is_due { (least, middle) } else { (middle + 1, most) };
        }
        least
    }
}

/// The objects that are due to be scored again at the same update.
#[derive(Default)]
struct Bin {
    waiting: Vec<ScoredObject>,
    /// The best bound that any of the objects can reach before the bin is due.
    ceiling: Option<ObjectHit>,
}

/// The `pruning` method.
pub(super) struct Pruning {
    objects: Arc<Objects>,
    marks: ElementMarks,
    /// `queue[u]` is due after u + 1 more updates.
    queue: VecDeque<Bin>,
    /// The count of window updates so far.
    updates: u32,
    /// The objects that this search has scored.
    scored: Vec<ScoredObject>,
}

impl Pruning {
    pub(super) fn new(objects: Arc<Objects>) -> Self {
        Self {
            marks: ElementMarks::new(&objects),
            objects,
            queue: VecDeque::new(),
            updates: 0,
            scored: Vec::new(),
        }
    }
}

impl Method for Pruning {
    fn search(&mut self, query: &WindowQuery, best: &mut BestObjects) -> usize {
        let Self { objects, marks, queue, updates, scored } = self;
        let size = query.size();
        // Moving to any window, even another key's, counts as one update for each new element. Counting at
        // least one makes the previous top k due, and scoring them first sets the k-th score early.
        let elapsed = marks.replace(&query.elements).max(1);
        *updates = updates.wrapping_add(elapsed);
        let mut score = |object, best: &mut BestObjects| {
            let elements = objects.get(object);
            let (size, overlap) = (elements.len() as u32, marks.overlap(elements));
            best.offer(best.hit(object, size, overlap));
            scored.push(ScoredObject { object, size, overlap, at: *updates });
        };

        // Bounds hold only between windows of the same size, so every object is scored when the size changes.
        if queue.len() != size as usize {
            *queue = (0..size).map(|_| Bin::default()).collect();
            (0..objects.count() as ObjectNumber).for_each(|object| score(object, best));
        }
        for due in queue.iter_mut().take(elapsed as usize) {
            due.waiting.drain(..).for_each(|waiting| score(waiting.object, best));
            due.ceiling = None;
        }
        queue.rotate_left(elapsed as usize);
        for bin in queue.iter_mut() {
            if bin.ceiling.is_some_and(|ceiling| best.would_take(ceiling)) {
                bin.waiting.retain(|waiting| {
                    let is_pruned = !best.would_take(waiting.bound(*updates, best, size));
                    if !is_pruned {
                        score(waiting.object, best);
                    }
                    is_pruned
                });
            }
        }

        let count = scored.len();
        for object in scored.drain(..) {
            let wait = object.updates_to_wait(best, size);
            let last_bound = object.bound(updates.wrapping_add(wait - 1), best, size);
            let bin = &mut queue[wait as usize - 1];
            bin.ceiling = Some(bin.ceiling.map_or(last_bound, |ceiling| ceiling.min(last_bound)));
            bin.waiting.push(object);
        }
        count
    }
}
