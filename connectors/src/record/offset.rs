//! Where a record is in its split, and where a split is resumed.
//!
//! A *position* is the count of a file's records so far, or the next offset of a partition.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

/// The point just after a record. Checkpoints store it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SplitOffset {
    /// The position after the record.
    pub position: u64,
    /// In a file, a hash of all records up to here. In a partition, a hash of the last record alone, or 0 if
    /// that is unknown.
    pub digest: u64,
    /// How the `digest` was made.
    #[serde(default)]
    pub version: DigestVersion,
}

impl SplitOffset {
    /// An offset whose `digest` is a hash of bytes.
    pub fn new(position: u64, digest: u64) -> Self {
        Self { position, digest, version: DigestVersion::Bytes }
    }
}

/// What the digest of a [`SplitOffset`] is a hash of.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DigestVersion {
    /// The bytes of each record. A row of a binary format counts as its JSON form; only the checkpoints of
    /// the first release have such a digest of rows.
    #[default]
    Bytes,
    /// The same, except that a row of a binary format counts as the hash of its typed values.
    Values,
}

/// How to read a split that an earlier run has begun.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct ResumePoint {
    /// The position up to which every record has taken effect.
    pub skip: u64,
    /// The furthest record that has taken effect. A file must be unchanged up to there, and a partition must
    /// still have that record there.
    pub last_read: SplitOffset,
    /// Whether any record so far has had a time, which the untimed records after it then take.
    pub is_timed: bool,
}

/// A file does not start with the records that a checkpoint covers.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "the file has changed since the checkpoint, which covers its first {covered} records: {how}. \
     Put it back as it was, or give it a new name to have it read from the start"
)]
pub(crate) struct FileChanged {
    covered: u64,
    how: String,
}

/// Numbers and hashes a file's records from its first, and checks them against a [`ResumePoint`].
pub(crate) struct RunningDigest {
    resume_point: ResumePoint,
    last: SplitOffset,
    /// The digest by [`DigestVersion::Bytes`], from the first typed row until a resume point of that
    /// version is reached. Before that row, both versions have the same digest.
    bytes_digest: Option<u64>,
}

impl RunningDigest {
    /// A pipe cannot be read again, so all that it brings is new, and is numbered on from the resume point.
    pub(crate) fn new(resume_point: ResumePoint, can_be_reread: bool) -> Self {
        let last = if can_be_reread { SplitOffset::default() } else { resume_point.last_read };
        Self { resume_point, last, bytes_digest: None }
    }

    /// Begins a file whose first record comes after this `position`, as a log's does after a rotation.
    pub(crate) fn after(position: u64, resume_point: ResumePoint) -> Self {
        Self { resume_point, last: SplitOffset::new(position, 0), bytes_digest: None }
    }

    /// The offset of the latest record.
    pub(crate) fn last(&self) -> SplitOffset {
        self.last
    }

    /// The position after which records are wanted.
    pub(crate) fn start(&self) -> u64 {
        self.resume_point.skip.max(self.last.position)
    }

    /// Whether the resume point is still ahead, and checking it needs the JSON form of any typed row.
    pub(crate) fn needs_row_json(&self) -> bool {
        let last_read = self.resume_point.last_read;
        last_read.version == DigestVersion::Bytes && self.last.position < last_read.position
    }

    /// Adds the next record. Returns its offset, or `None` if an earlier run has taken the whole of it.
    pub(crate) fn add_text(&mut self, record: &[u8]) -> Result<Option<SplitOffset>, FileChanged> {
        if let Some(digest) = &mut self.bytes_digest {
            *digest = xxh3_64_with_seed(record, *digest);
        }
        let seed = self.last.digest;
        self.advance(record).or_else(|changed| {
            // The earlier run may have come upon this record when only its start had been written.
            let mut hasher = Xxh3::with_seed(seed);
            let mut digests_of_starts = record.chunks(1).map(|byte| {
                hasher.update(byte);
                hasher.digest()
            });
            let was_unfinished = digests_of_starts.any(|digest| digest == self.resume_point.last_read.digest);
            if was_unfinished { Ok(Some(self.last)) } else { Err(changed) }
        })
    }

    /// The same for a typed row. `json` is called only while [`Self::needs_row_json`].
    pub(crate) fn add_row<J: AsRef<[u8]>>(
        &mut self,
        hash: NonZeroU64,
        json: impl FnOnce() -> J,
    ) -> Result<Option<SplitOffset>, FileChanged> {
        if self.needs_row_json() {
            let seed = self.bytes_digest.unwrap_or(self.last.digest);
            self.bytes_digest = Some(xxh3_64_with_seed(json().as_ref(), seed));
        }
        self.last.version = DigestVersion::Values;
        self.advance(&hash.get().to_le_bytes())
    }

    fn advance(&mut self, hashed: &[u8]) -> Result<Option<SplitOffset>, FileChanged> {
        let ResumePoint { skip, last_read, .. } = self.resume_point;
        self.last.position += 1;
        self.last.digest = xxh3_64_with_seed(hashed, self.last.digest);
        if self.last.position == last_read.position
            && self.bytes_digest.take().unwrap_or(self.last.digest) != last_read.digest
        {
            return Err(FileChanged {
                covered: last_read.position,
                how: "they are no longer the same".into(),
            });
        }
        Ok((self.last.position > skip).then_some(self.last))
    }

    /// Fails if the file has ended before the last record that an earlier run read.
    pub(crate) fn end(&self) -> Result<(), FileChanged> {
        let (count, covered) = (self.last.position, self.resume_point.last_read.position);
        if count < covered {
            return Err(FileChanged { covered, how: format!("it now has {count}") });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a file in which each lower-case letter is a typed row, and each capital a refused one.
    fn read(file: &str, last_read: SplitOffset) -> Result<SplitOffset, FileChanged> {
        let mut digest = RunningDigest::new(ResumePoint { last_read, ..ResumePoint::default() }, true);
        for byte in file.bytes() {
            if byte.is_ascii_lowercase() {
                digest.add_row(NonZeroU64::new(byte.into()).unwrap(), || [byte])?;
            } else {
                digest.add_text(&[byte])?;
            }
        }
        digest.end().map(|()| digest.last())
    }

    #[test]
    fn a_resume_point_of_either_version_is_checked_and_followed_by_the_same_offsets() {
        let by_bytes =
            SplitOffset::new(4, b"AbCd".iter().fold(0, |seed, &byte| xxh3_64_with_seed(&[byte], seed)));
        let by_values = read("AbCd", SplitOffset::default()).unwrap();
        assert!(by_values.version == DigestVersion::Values && by_values.digest != by_bytes.digest);
        for last_read in [by_bytes, by_values] {
            assert_eq!(read("AbCdeF", last_read), read("AbCdeF", SplitOffset::default()));
            for changed in ["XbCd", "AxCd", "AbXd", "AbCx", "AbC"] {
                assert!(read(changed, last_read).is_err(), "{changed}");
            }
        }
    }
}
