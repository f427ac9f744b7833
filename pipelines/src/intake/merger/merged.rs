//! The records of the files that their reader has merged, which bypass their splits' queues.

use std::collections::VecDeque;

use streamlsh_connectors::handoff::feed::{MergedHead, SplitId};

use super::heads::SplitHead;

/// Those records, in the order of the stream.
#[derive(Default)]
pub(super) struct MergedFiles {
    /// How many of the files have records left to take.
    unfinished: usize,
    chunks: VecDeque<Vec<MergedHead>>,
    /// The rest of the chunk that is being read.
    current: std::vec::IntoIter<MergedHead>,
}

impl MergedFiles {
    pub(super) fn add_file(&mut self) {
        self.unfinished += 1;
    }

    pub(super) fn receive(&mut self, chunk: Vec<MergedHead>) {
        self.chunks.push_back(chunk);
    }

    /// The head of all these files. A chunk that this begins adds its credit to `earned_credits`.
    #[inline]
    pub(super) fn head(&mut self, earned_credits: &mut Vec<SplitId>) -> SplitHead {
        if self.current.len() == 0
            && let Some(chunk) = self.chunks.pop_front()
        {
            earned_credits.extend(chunk.first().map(|first| first.split));
            self.current = chunk.into_iter();
        }
        let next = self.peek().map(|record| (record.time, record.split));
        SplitHead { next, has_backlog: next.is_none() && self.unfinished > 0, ..SplitHead::default() }
    }

    /// The next record of the chunk that is being read.
    #[inline]
    pub(super) fn peek(&self) -> Option<&MergedHead> {
        self.current.as_slice().first()
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<MergedHead> {
        self.current.next().inspect(|record| self.unfinished -= usize::from(record.is_last))
    }
}
