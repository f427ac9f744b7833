//! The settings that only `dedup` and `group` have.

use crate::{Endpoint, Span};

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
        /// Writes the original record of each group's first item. It is another name for `unique`.
        First = "first",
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
    /// Whether each verdict names a cluster: that of the item's best match, or else the item's own id. The default is
    /// false.
    pub clusters: bool,
}

/// The settings of [`group`](crate::group), for [`Job::group`](crate::Job::group).
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct GroupOptions {
    /// Where each group is written when it ends, or when the run does. If unset, groups are not written.
    pub groups: Option<Endpoint>,
    /// With [`DedupEmit::First`], how long after a group's last written member its next one is written too.
    pub repeat_after: Option<Span>,
}

/// The lowest score at which an item counts as a duplicate, unless the job gives another.
pub const DUPLICATE_SCORE: f64 = 0.8;
