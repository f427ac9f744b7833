//! The state folder: checkpoints, which any number of workers can resume, and the write log.
//!
//! ```text
//! dispatcher --a batch that ends in Save--> workers: each takes a snapshot, and goes on
//!      \--PendingCheckpoint, with source offsets--> writer: adds sink positions --> checkpoint thread
//! ```
//!
//! The checkpoint thread fetches the snapshots, syncs the sinks and writes the file. The stream does not wait
//! for it.

mod answered;
mod coordinator;
mod folder;
mod format;
mod header;
mod keys;
mod label;
pub(crate) mod log;
mod offsets;
mod progress;
mod resume;

use streamlsh_core::message::checkpoint::StateEntry;

pub(crate) use self::answered::Answered;
pub(crate) use self::coordinator::{CheckpointCoordinator, PendingCheckpoint};
pub(crate) use self::folder::Folder;
pub(crate) use self::header::{CheckpointHeader, EndpointName, SavedIndex};
pub(crate) use self::keys::KeyIds;
pub(crate) use self::progress::{SplitProgress, WatermarkedOffset};
pub(crate) use self::resume::{check_entry, check_settings, open_log, read_header};
use crate::Error;

/// The entries of a checkpoint, read or fetched one at a time.
pub(crate) type StateEntries = Box<dyn Iterator<Item = Result<StateEntry, Error>>>;
