//! The timely operators of streamlsh: thin shells that move data to and from `streamlsh-core`.
//!
//! ```text
//! batches --sketch--> parcels --shard--> lists --merge--> answers
//! ```
//!
//! An epoch carries one batch. Epochs order batches and mark their completion; they have nothing
//! to do with event time, which travels in the records.

mod by_epoch;
mod census;
mod merge;
mod shard;
mod sketch;

pub use census::census;
pub use merge::merge;
pub use shard::shard;
pub use sketch::sketch;

/// The number of a batch.
pub type Epoch = u64;

/// A stream of `D`, timed by batch.
pub type Stream<'scope, D> = timely::dataflow::StreamVec<'scope, Epoch, D>;
