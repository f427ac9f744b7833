//! Sources, sinks and formats for streamlsh. This crate knows records, not dataflows.
//!
//! **Reading.** A [`source::Source`] describes one input, at an [`endpoint`]. `open_source` starts its reader
//! on a thread of its own, with the connector in `file` or in `kafka`. The reader's [`format`](mod@format)
//! cuts the bytes into records and names their values, and [`fields`] decodes those into an
//! [`Entry`](record::entry::Entry), by the same rules in every format. The reader sends the entries over a
//! [`feed`](handoff::feed) as fast as it is given credit. Each entry has an [`offset`](record::offset), from
//! which a later run can resume.
//!
//! **Requests.** A server decodes HTTP [`bodies`](payload::bodies) with the same code, and passes the entries
//! on in a [`call`](handoff::call), which gets a reply.
//!
//! **Writing.** [`output`] formats answers as JSON or CSV, and [`open_sink()`] opens the [`sink`] that takes
//! them: a file or a topic.
//!
//! This crate is internal to streamlsh: its API may change in any release.

pub mod endpoint;
pub mod fields;
mod file;
pub mod format;
pub mod handoff;
pub mod idf_file;
#[cfg(feature = "kafka")]
mod kafka;
pub mod kafka_settings;
pub mod memory;
mod open_sink;
mod open_source;
pub mod output;
pub mod payload;
pub mod record;
pub mod schema;
pub mod sink;
pub mod source;
pub mod stop_words_file;
pub mod token;

use std::fmt::Display;
use std::sync::{LockResult, PoisonError};

pub use self::file::listing::{FileListing, would_list};
pub use self::file::{OriginalFiles, SinkContent};
pub use self::open_sink::open_sink;
pub use self::open_source::ReaderStarter;

/// Why a source or sink cannot go on.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// Reading or writing has failed.
    #[error("{place}: {cause}")]
    Failed {
        /// The file or topic.
        place: String,
        /// What went wrong there.
        cause: String,
    },
    /// The job's settings make no sense, in a way that showed only when the source or sink was opened.
    #[error("{0}")]
    Usage(String),
    /// A record of this many bytes is larger than the sink accepts. The sink can still be used.
    #[error("a record of {0} bytes is too large for the topic; see message.max.bytes")]
    TooLarge(usize),
    /// The consumer has stopped listening. That is a normal end, not a failure.
    #[error("the reader has gone")]
    Closed,
}

impl Error {
    /// A failure at `place`.
    pub fn at(place: impl Display, cause: impl Display) -> Self {
        Self::Failed { place: place.to_string(), cause: cause.to_string() }
    }
}

/// Unwraps the result of locking a mutex or waiting on a condition variable, even if another thread has
/// panicked while it held the lock.
fn ignore_poison<T>(result: LockResult<T>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}

/// The error for any use of a topic in a build without the Kafka connector.
#[cfg(not(feature = "kafka"))]
fn no_kafka(topic: &endpoint::Topic) -> Error {
    Error::at(topic, "this build has no Kafka support; build it with the `kafka` feature")
}
