//! The error of the public API.

use crate::Invalid;

/// Why a job did not finish.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Its settings make no sense, alone or for this kind of content.
    #[error("{0}")]
    Usage(String),
    /// A source, a sink, a worker or another process failed.
    #[error("{0}")]
    Failed(String),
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
