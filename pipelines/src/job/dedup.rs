//! The settings that only `dedup` has.

streamlsh_core::named_enum! {
    /// What [`dedup`](crate::dedup) writes.
    #[derive(Default)]
    DedupEmit {
        /// Writes a verdict on each item: whether it is a duplicate, and its matches.
        #[default]
        All = "all",
        /// Writes the original record of each item that matches no earlier item.
        Unique = "unique",
        /// Writes the original record of each item that matches an earlier item.
        Duplicates = "duplicates",
    }
}

/// The settings of [`dedup`](crate::dedup), for [`Job::dedup`](crate::Job::dedup).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DedupOptions {
    /// Whether to write verdicts, only the unique records, or only the duplicates. The default is verdicts.
    pub emit: DedupEmit,
    /// Whether a duplicate counts as an interest in its best match, so that an item that keeps being repeated
    /// is not forgotten. This keeps the index on one worker, so it allows no replicas. The default is false.
    pub refresh: bool,
    /// Whether [`DedupEmit::Unique`] also writes the records that could be read but were refused, and so not
    /// judged. The default is false.
    pub pass_refused: bool,
}

/// The lowest score at which an item counts as a duplicate, unless the job gives another.
pub const DUPLICATE_SCORE: f64 = 0.8;
