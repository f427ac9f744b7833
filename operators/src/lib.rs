//! The timely and differential operators of streamlsh: thin shells that move data to and from `streamlsh-core`.
//!
//! ```text
//! batches --(catalogue)--sketch--> parcels --shard--+--> lists ----merge-----> answers
//!                                                   +--> updates --standing--> revisions
//!
//! requests --express--> replies
//! shares ----track----> answers of `follow`
//! ```
//!
//! An epoch carries one batch. Epochs order batches and mark their completion; they have nothing
//! to do with event time, which travels in the records.
//!
//! This crate is internal to streamlsh: its API may change in any release. `streamlsh_pipelines::operators`
//! is the way to use these in a dataflow of your own.
#![expect(clippy::result_large_err, reason = "timely forks a stream by `Result`, and neither side is rare")]

mod by_epoch;
mod catalogue;
mod direct;
mod merge;
mod named;
mod shard;
mod sketch;
mod standing;
mod stats;
mod track;

pub use by_epoch::by_epoch;
pub use catalogue::catalogue;
pub use direct::{DirectChannel, WorkerMessage, direct_channel};
pub use merge::merge;
pub use shard::shard;
pub use sketch::sketch;
pub use standing::{Revision, standing};
pub use stats::stats;
pub use track::{TimedTracker, WorkerEvents, track};

/// The number of a batch.
pub type Epoch = u64;

/// A stream of `D`, timed by batch.
pub type Stream<'scope, D> = timely::dataflow::StreamVec<'scope, Epoch, D>;
