//! The answer for an item in a flood of near copies, as `index/floods.rs` defines it. It is the same
//! whether one shard has all the evidence, or each has a part.

use serde::{Deserialize, Serialize};

use super::Match;
use crate::item::hashes::ContentHash;
use crate::record::Top;
use crate::sketch::Bucket;

/// A key is flooded once it has this many sampled contents that are near the item.
pub(crate) const LEAST_SAMPLED_COPIES: usize = 12;

/// A sampled item that is a near copy of the one that is being judged.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct NearCopy {
    /// A key that the two share.
    pub(crate) key: Bucket,
    pub(crate) content: ContentHash,
    pub(crate) found: Match,
}

/// The number of contents that an answer of `top` matches is picked from.
pub(crate) fn wanted_contents(top: Top) -> usize {
    top.get().max(LEAST_SAMPLED_COPIES)
}

/// If `copies` show a flood, the matches to pick from: those of the first contents under the first flooded
/// key.
pub(crate) fn flood_matches(copies: &mut [NearCopy], top: Top) -> Option<Vec<Match>> {
    copies.sort_by_key(|copy| (copy.key, copy.content));
    copies.chunk_by(|a, b| a.key == b.key).find_map(|of_key| {
        let contents = || of_key.chunk_by(|a, b| a.content == b.content).take(wanted_contents(top));
        (contents().count() == wanted_contents(top))
            .then(|| contents().flatten().map(|copy| copy.found.clone()).collect())
    })
}
