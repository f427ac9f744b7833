//! Sources, sinks and formats for streamlsh. This crate knows records, not dataflows.
//!
//! A [`source`] is read on a thread of its own. Its [`format`](mod@format) cuts the bytes into records,
//! whose [`fields`] are decoded into [`entry::Entry`] values. These are handed over through a [`feed`],
//! as fast as it is given credit. A [`sink`] takes lines of [`output::json`], and may turn them into [`output::csv`].
//! Records may also come in a [`call`], which gets a reply.
//!
//! This crate is internal to streamlsh: its API may change in any release.

pub mod endpoint;
pub mod fields;
mod file;
pub mod format;
mod handoff;
pub mod idf_file;
#[cfg(feature = "kafka")]
mod kafka;
pub mod kafka_settings;
mod memory;
mod open_sink;
mod open_source;
pub mod output;
mod payload;
mod record;
pub mod sink;
pub mod source;
pub mod token;

use std::fmt::Display;
use std::sync::{LockResult, PoisonError};

pub use self::handoff::{call, feed};
pub use self::memory::{extra_memory, spool};
pub use self::open_sink::open_sink;
pub use self::payload::{bodies, message};
pub use self::record::{entry, offset};

/// Why a source or sink cannot go on.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// It failed; `place` names it.
    #[error("{place}: {cause}")]
    Failed {
        /// The file or topic.
        place: String,
        /// What went wrong there.
        cause: String,
    },
    /// The job asks for something that makes no sense, which only opening this has shown.
    #[error("{0}")]
    Usage(String),
    /// A record is larger than a sink takes. The sink can still be used.
    #[error("a record of {0} bytes is too large for the topic; see message.max.bytes")]
    TooLarge(usize),
    /// The other end has stopped listening, which is no fault.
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

/// Stands in for the Kafka connector in a build without it.
#[cfg(not(feature = "kafka"))]
fn no_kafka(topic: &endpoint::Topic) -> Error {
    Error::at(topic, "this build has no Kafka support; build it with the `kafka` feature")
}
