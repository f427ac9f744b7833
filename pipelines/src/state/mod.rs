//! The state folder: checkpoints, which any number of workers can resume, and the write log.
//!
//! ```text
//! dispatcher --a batch that ends in Save--> workers: each takes a snapshot, and goes on
//!      \--PendingCheckpoint, with source offsets--> writer: adds sink positions --> checkpoint thread
//! ```
//!
//! The checkpoint thread syncs the sinks, has each other process write its [part](parts), and writes the file. The
//! stream does not wait for it.

mod answered;
mod coordinator;
mod copy;
mod export;
mod folder;
mod format;
mod header;
mod keys;
mod label;
pub(crate) mod log;
mod offsets;
mod parts;
mod progress;
mod resume;
mod summary;
mod view;

use streamlsh_core::message::checkpoint::StateEntry;

pub(crate) use self::answered::Answered;
pub(crate) use self::coordinator::{CheckpointCoordinator, PendingCheckpoint};
pub use self::copy::copy_state;
pub use self::export::export_state;
pub(crate) use self::folder::Folder;
pub(crate) use self::header::{CheckpointHeader, EndpointName, SavedIndex};
pub(crate) use self::keys::KeyIds;
pub(crate) use self::parts::{NewParts, PartWriter, merge_entries};
pub(crate) use self::progress::{SplitProgress, WatermarkedOffset};
pub(crate) use self::resume::{check_entry, check_settings, open_log, read_header};
pub use self::summary::{EndpointSummary, StateSummary, summarize_state};
use crate::Error;

/// The entries of a checkpoint, read or fetched one at a time.
pub(crate) type StateEntries = Box<dyn Iterator<Item = Result<StateEntry, Error>>>;

/// An error that names the `path` that it is about.
fn failed(path: &std::path::Path, cause: impl std::fmt::Display) -> Error {
    Error::Failed(format!("{}: {cause}", path.display()))
}
