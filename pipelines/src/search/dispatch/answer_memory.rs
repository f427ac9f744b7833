//! Keeps the answers that are under way within their share of memory, by slowing the intake.
//!
//! The dispatcher cannot know how large an answer will be, but it has seen the size of every item. So it
//! counts each query as if the largest items were all its matches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_core::index::rank::Match;
use streamlsh_core::record::Limits;

use crate::Job;
use crate::job::memory;

/// A query for more matches than this, within at least this radius, seldom has so many. It is counted by the
/// answers so far, or a self-join would run one query at a time.
const USUAL_MATCHES: usize = 1024;
const NARROW_RADIUS: f64 = 0.3;

/// The sizes that matches can have, and the answers that are under way.
pub(in crate::search) struct AnswerMemory {
    /// For each power of two, the number of items so far whose matches are at most that large, and over half
    /// of it.
    sizes: [u64; usize::BITS as usize],
    largest_class: usize,
    /// The size of the largest answer that has been written, or 0 before the first.
    largest_written: Arc<AtomicUsize>,
    /// The size of the largest answer that is given. The heavy batches under way may take as much, and the
    /// others half as much.
    limit: usize,
    /// A batch is *heavy* if its answers may take over twice this, and full if they may take this much.
    batch_share: usize,
    /// Each process can have its own best matches for a query.
    processes: usize,
    /// The most that the answers of the current batch may take.
    batch_bytes: usize,
    /// The same for the heavy batches under way, each with a channel that closes once it has been written.
    heavy: VecDeque<(usize, Receiver<()>)>,
}

impl AnswerMemory {
    pub(in crate::search) fn new(job: &Job, largest_written: Arc<AtomicUsize>) -> Self {
        let (limit, batches) = (memory::answer_bytes(job), 2 * job.layout().workers() + 2);
        Self {
            sizes: [0; _],
            largest_class: 0,
            largest_written,
            limit,
            // The load of a batch has room for this much anyway.
            batch_share: (limit / 2 / batches).max(1 << 18),
            processes: job.layout().processes,
            batch_bytes: 0,
            heavy: VecDeque::new(),
        }
    }

    /// Notes an item whose id and `meta` have these lengths.
    #[inline]
    pub(super) fn note_item(&mut self, id_bytes: usize, meta_bytes: usize) {
        // A match may share its `meta` with its item, but a worker copies that into the text of the answer.
        let class = (size_of::<Match>() + id_bytes + meta_bytes).next_power_of_two().ilog2() as usize;
        self.sizes[class] += 1;
        self.largest_class = self.largest_class.max(class);
    }

    /// The most that this many `matches` can take.
    fn most_bytes(&self, matches: usize) -> usize {
        let (mut left, mut bytes) = (matches as u64, 0_u64);
        for (class, &count) in self.sizes[..=self.largest_class].iter().enumerate().rev() {
            bytes = bytes.saturating_add(count.min(left).saturating_mul(1 << class));
            left = left.saturating_sub(count);
            if left == 0 {
                break;
            }
        }
        bytes.min(self.limit as u64) as usize
    }

    /// Counts a query with these `limits` in the batch. An HTTP caller's is always counted at its worst.
    #[inline]
    pub(super) fn add_query(&mut self, limits: Limits, is_of_caller: bool) {
        let top = limits.top.get();
        let mut bytes = self.most_bytes(top.saturating_mul(self.processes));
        if top > USUAL_MATCHES
            && !is_of_caller
            && limits.min_similarity.is_some_and(|radius| radius >= NARROW_RADIUS)
            && let largest @ 1.. = self.largest_written.load(Relaxed)
        {
            bytes = bytes.min(self.most_bytes(USUAL_MATCHES).max(2 * largest));
        }
        self.batch_bytes += bytes;
    }

    pub(super) fn is_batch_full(&self) -> bool {
        self.batch_bytes >= self.batch_share
    }

    /// Ends the batch. If it is heavy, this calls `await_written` on earlier ones until there is room for it,
    /// and returns what the writer must drop when it has written this one.
    pub(super) fn end_batch(&mut self, mut await_written: impl FnMut(&Receiver<()>)) -> Option<Sender<()>> {
        let bytes = std::mem::take(&mut self.batch_bytes);
        if bytes <= 2 * self.batch_share {
            return None;
        }
        while self.heavy.iter().map(|(earlier, _)| earlier).sum::<usize>() + bytes > self.limit
            && let Some((_, written)) = self.heavy.pop_front()
        {
            await_written(&written);
        }
        let (until_written, written) = crossbeam_channel::bounded(0);
        self.heavy.push_back((bytes, written));
        Some(until_written)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Top;

    #[test]
    fn a_long_meta_counts_on_one_process_too() {
        let job = Job { memory: 128 << 20, workers: 2.try_into().unwrap(), ..Job::default() };
        let mut answers = AnswerMemory::new(&job, Arc::default());
        (0..2000).for_each(|_| answers.note_item(4, 20_000));
        (0..2).for_each(|_| answers.add_query(Limits::default(), false));
        assert!(answers.is_batch_full());
    }

    #[test]
    fn queries_count_by_the_largest_items_and_a_heavy_batch_waits_for_room() {
        let job = Job {
            memory: 256 << 20,
            workers: 1.try_into().unwrap(),
            hosts: vec![String::new(); 2],
            ..Job::default()
        };
        let mut answers = AnswerMemory::new(&job, Arc::default());
        [10, 10, 10, 3 << 18, 3 << 19].into_iter().for_each(|meta_bytes| answers.note_item(1, meta_bytes));
        assert_eq!([1, 3, 9].map(|top| answers.most_bytes(top)), [2 << 20, (3 << 20) + 128, (3 << 20) + 384]);

        // The limit is 8 MiB, which has room for two such answers.
        let mut waits = Vec::new();
        for batch in 0..4 {
            let mut limits = Limits::default();
            limits.top = Top::ALL;
            answers.add_query(limits, false);
            assert!(answers.is_batch_full() && answers.end_batch(|_| waits.push(batch)).is_some());
        }
        assert_eq!(waits, [2, 3]);
    }
}
