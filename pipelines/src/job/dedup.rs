//! The settings that only `dedup` has.

streamlsh_core::named_enum! {
    /// What [`dedup`](crate::dedup) writes.
    #[derive(Default)]
    DedupEmit {
        /// A verdict on each item, with its matches.
        #[default]
        All = "all",
        /// The original record of each item that has no match.
        Unique = "unique",
        /// The original record of each item that has one.
        Duplicates = "duplicates",
    }
}

/// The settings of [`dedup`](crate::dedup).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DedupOptions {
    /// What to write.
    pub emit: DedupEmit,
    /// Count a duplicate as interest in its best match.
    pub refresh: bool,
}

/// The score at which an item is a duplicate, unless another is given.
pub const DUPLICATE_SCORE: f64 = 0.8;
