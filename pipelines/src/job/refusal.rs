//! How the library's index and operators report a record that they have refused.

use serde::{Deserialize, Serialize};

use crate::{Invalid, InvalidKind};

/// A record that could not be used, and why. A refused record changes nothing in the index.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{id:?} was refused: {reason}")]
#[non_exhaustive]
pub struct Refusal {
    /// The record's id.
    pub id: String,
    /// What is wrong with the record, as a message for people.
    pub reason: String,
    /// What is wrong with the record, as a value that a program can match on.
    pub kind: InvalidKind,
}

impl Refusal {
    pub(crate) fn new(id: String, cause: Invalid) -> Self {
        Self { id, kind: cause.kind(), reason: cause.into_message() }
    }
}
