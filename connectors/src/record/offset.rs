//! Where a record is in its lane, and where a lane is taken up again.
//!
//! A *position* is the count of a file's records so far, or the next offset of a partition.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The point just after a record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SplitOffset {
    /// Its position.
    pub position: u64,
    /// In a file, a hash of all records up to it. In a partition, a hash of that record alone, or 0 if unknown.
    pub digest: u64,
}

/// How to read a lane that an earlier run has begun.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct ResumePoint {
    /// The position up to which every record has taken effect.
    pub skip: u64,
    /// The furthest that any has. A file must be the same up to there, and a partition must have that record there.
    pub proof: SplitOffset,
}

/// Follows a file's records, from its first.
pub(crate) struct RunningDigest {
    resume_point: ResumePoint,
    last: SplitOffset,
}

impl RunningDigest {
    /// A pipe cannot be read again. What it brings is new, and is numbered on from before.
    pub(crate) fn new(resume_point: ResumePoint, can_be_reread: bool) -> Self {
        let last = if can_be_reread { SplitOffset::default() } else { resume_point.proof };
        Self { resume_point, last }
    }

    pub(crate) fn last(&self) -> SplitOffset {
        self.last
    }

    /// The position after which records are wanted.
    pub(crate) fn start(&self) -> u64 {
        self.resume_point.skip.max(self.last.position)
    }

    /// The bookmark of the next record, unless that is to be skipped.
    pub(crate) fn pass(&mut self, record: &[u8]) -> Result<Option<SplitOffset>, String> {
        self.last = SplitOffset {
            position: self.last.position + 1,
            digest: xxh3_64_with_seed(record, self.last.digest),
        };
        if self.last.position == self.resume_point.proof.position && self.last != self.resume_point.proof {
            return Err(self.has_changed("they are no longer the same"));
        }
        Ok((self.last.position > self.resume_point.skip).then_some(self.last))
    }

    /// Fails if the file has ended too soon.
    pub(crate) fn end(&self) -> Result<(), String> {
        match self.last.position {
            count if count < self.resume_point.proof.position => {
                Err(self.has_changed(&format!("it now has {count}")))
            }
            _ => Ok(()),
        }
    }

    fn has_changed(&self, how: &str) -> String {
        format!(
            "the file has changed since the checkpoint, which covers its first {} records: {how}. \
             Put it back as it was, or give it a new name to have it read from the start",
            self.resume_point.proof.position
        )
    }
}
