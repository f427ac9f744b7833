//! The timely and differential operators of streamlsh: thin shells that move data to and from
//! `streamlsh-core`, which has the algorithms.
//!
//! An [`Epoch`] carries one batch of records, in a parcel from each process that has read some.
//! Epochs order batches and mark their completion. They have
//! nothing to do with event time, which travels in the records. The stateful operators are built on
//! [`by_epoch()`], which waits until an epoch is complete and then processes it.
//!
//! A search passes through these operators:
//!
//! ```text
//! parcels --(catalogue)---route--> shard batches --shard--+--> ranked lists --merge--> answers
//!                                                         +--> updates ----standing--> revisions
//! ```
//!
//! 1. [`catalogue()`], if the stream has interests, joins each interest with the content of its item.
//! 2. [`route()`] encodes and hashes the records of a parcel, and splits the parcel among the shards.
//! 3. [`shard()`] joins each shard's parts, and applies them to its index, on the workers that share it.
//! 4. [`merge()`] joins the shards' matches for each query, if there are several shards.
//! 5. [`standing()`] keeps the answers of standing queries current.
//! 6. [`group()`], for `group` and `dedup --clusters`, puts each item in a group by its merged matches.
//!
//! Three operators stand apart from that path. [`direct_channel`] carries queries that have a deadline and
//! cannot wait for a frontier. [`stats()`] adds up the workers' counts. [`update_windows()`] is the one
//! operator of `follow`.
//!
//! This crate is internal to streamlsh: its API may change in any release. `streamlsh_pipelines::operators`
//! is the way to use these in a dataflow of your own.
#![expect(clippy::result_large_err, reason = "timely forks a stream by `Result`, and neither side is rare")]

mod by_epoch;
mod catalogue;
mod direct;
mod group;
mod merge;
mod named;
mod route;
mod shard;
mod standing;
mod stats;
mod turns;
mod windows;

pub use by_epoch::{by_epoch, with_replies};
pub use catalogue::catalogue;
pub use direct::{DirectChannel, WorkerMessage, direct_channel};
pub use group::group;
pub use merge::merge;
pub use route::route;
pub use shard::{ShardHandle, Spawn, shard};
pub use standing::standing;
pub use stats::stats;
pub use turns::Turns;
pub use windows::{TimedWindows, WindowResults, WorkerEvents, update_windows};

/// The number of a batch.
pub type Epoch = u64;

/// A stream of `D`, timed by batch.
pub type Stream<'scope, D> = timely::dataflow::StreamVec<'scope, Epoch, D>;
