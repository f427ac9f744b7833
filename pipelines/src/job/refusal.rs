//! A record of the library that was refused.

use serde::{Deserialize, Serialize};

use crate::{Invalid, InvalidKind};

/// A record that could not be used, and has changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{id:?} was refused: {reason}")]
#[non_exhaustive]
pub struct Refusal {
    /// The record's id.
    pub id: String,
    /// What is wrong with it, in words.
    pub reason: String,
    /// What is wrong with it, for a program to decide by.
    pub kind: InvalidKind,
}

impl Refusal {
    pub(crate) fn new(id: String, cause: Invalid) -> Self {
        Self { id, kind: cause.kind(), reason: cause.into_message() }
    }
}
