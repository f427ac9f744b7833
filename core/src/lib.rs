//! The algorithms of streamlsh, as plain Rust: no dataflow, no I/O and no wall clock.
//!
//! The modules are layers. From the ground up, each importing only those before it:
//!
//! 1. [`base`]: time, the stream's clock, hashes, scores, memory budgets and the [`Invalid`] error.
//! 2. [`kernels`]: the hot loops, with a SIMD version for each kind of processor.
//! 3. [`record`]: a record as the user wrote it, parsed and checked.
//! 4. [`text`]: turns text into weighted terms.
//! 5. [`plan`]: the settings of an index, and the formulas that predict its recall and size.
//! 6. [`item`]: a record encoded as a fixed-point vector, the form in which it is stored and scored.
//! 7. [`sketch`]: hashes a vector to its buckets or its cell, and says which shard owns each bucket.
//! 8. [`index`]: one shard's index. It stores items, forgets them, and finds and ranks candidates.
//! 9. [`tune`]: completes the user's options into a plan, and trains codebooks, on samples of the items.
//! 10. [`message`]: what travels between workers, and what a checkpoint holds.
//! 11. [`route`]: encodes and sketches a batch of records, and splits it among the shards.
//! 12. [`shard`]: applies one shard's part of each batch to its index and its standing queries, on any
//!     threads.
//! 13. [`group`]: puts each item in a group, by its matches.
//! 14. [`follow`]: a separate search, for the objects that best match a sliding window of tokens.
//! 15. [`single_worker`]: a router and one shard joined by plain calls, for use without a dataflow.
//!
//! To trace a query, read [`route::Router::route`], then [`shard::Shard::apply`], and then
//! [`index::rank::merge`], which joins the shards' lists. Every random choice is a hash of the seed and the
//! record, and every score comes from integer arithmetic, so an answer depends on neither the number of
//! workers nor the processor.
//!
//! Comments refer to the papers that the README lists: Stream-LSH (retention and DynaPop), NearBucket-LSH,
//! and Kraus's thesis (shard selection).
//!
//! This crate is internal to streamlsh: its API may change in any release.

pub mod base;
pub mod follow;
pub mod group;
pub mod index;
pub mod item;
pub mod kernels;
pub mod message;
pub mod migration;
pub mod plan;
pub mod record;
pub mod route;
pub mod shard;
pub mod single_worker;
pub mod sketch;
#[cfg(test)]
mod test_support;
pub mod text;
pub mod tune;

pub use self::base::invalid::{Invalid, InvalidKind, quoted};
pub use self::base::settings::or_unset;
