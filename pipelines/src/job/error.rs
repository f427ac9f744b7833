//! The error of the public API.

use std::path::PathBuf;

use super::refusal::Refusal;
use crate::Invalid;

/// Why a job did not finish, or a call of the library failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are invalid, contradict each other, or do not suit the content or the saved state.
    #[error("{0}")]
    Usage(String),
    /// A source, a sink, a worker, another process or a state folder failed.
    #[error("{0}")]
    Failed(String),
    /// [`Index::load`](crate::index::Index::load) found no checkpoint at this path.
    #[error("{}: there is no saved index here", .0.display())]
    NoState(PathBuf),
    /// A record that was given to an [`Index`](crate::index::Index) cannot be used. The call has changed
    /// nothing.
    #[error("record {position}: {refusal}")]
    #[non_exhaustive]
    Refused {
        /// The record's position among the records of the call, from 0.
        position: usize,
        /// The record's id, and what is wrong with it.
        refusal: Refusal,
    },
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::Usage(invalid.into_message())
    }
}

#[doc(hidden)]
impl From<streamlsh_connectors::Error> for Error {
    fn from(error: streamlsh_connectors::Error) -> Self {
        match error {
            streamlsh_connectors::Error::Usage(cause) => Self::Usage(cause),
            error => Self::Failed(error.to_string()),
        }
    }
}
