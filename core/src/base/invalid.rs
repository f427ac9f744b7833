//! The error for a record or a setting that cannot be used.

use serde::{Deserialize, Serialize};

/// A value that cannot be used. The message says why, but not where the value was found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", .0.message)]
#[serde(transparent)]
pub struct Invalid(Box<InvalidParts>);

/// In a box, these keep every `Result` of the decoders as small as its value.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct InvalidParts {
    kind: InvalidKind,
    message: String,
}

/// What is wrong with an [`Invalid`] value. Refused records are counted by it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum InvalidKind {
    /// The record is larger than one of the limits on records.
    Limit,
    /// The record's content is not of the same kind, or dimension, as the items of the index.
    ContentKind,
    /// The record's time cannot be read, or cannot be right.
    Time,
    /// The record has no content, several contents, or content that is similar to nothing, such as a vector
    /// of zeros.
    Content,
    /// A field has a value of the wrong type, or out of range.
    Value,
    /// The record is not well formed: broken JSON, a row with too many cells, bytes that are not text.
    Syntax,
    /// Anything else, such as a setting that cannot be used.
    Other,
}

#[doc(hidden)]
impl InvalidKind {
    /// Every kind, at the index that `kind as usize` gives.
    pub const ALL: [Self; 7] =
        [Self::Limit, Self::ContentKind, Self::Time, Self::Content, Self::Value, Self::Syntax, Self::Other];

    /// The label of this kind in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Limit => "limit",
            Self::ContentKind => "kind",
            Self::Time => "time",
            Self::Content => "content",
            Self::Value => "value",
            Self::Syntax => "syntax",
            Self::Other => "other",
        }
    }
}

impl Invalid {
    /// What is wrong. Decide by this, and not by the message, whose wording may change.
    pub fn kind(&self) -> InvalidKind {
        self.0.kind
    }

    #[doc(hidden)]
    pub fn new(kind: InvalidKind, message: String) -> Self {
        Self(InvalidParts { kind, message }.into())
    }

    #[doc(hidden)]
    pub fn into_message(self) -> String {
        self.0.message
    }
}

/// Builds an [`Invalid`] from a kind and a format string, as in `invalid!(Time: "{text} is not a date")`.
/// Without a kind it is [`InvalidKind::Other`], which suits a setting.
#[macro_export]
macro_rules! invalid {
    ($kind:ident: $($message:tt)*) => { $crate::Invalid::new($crate::InvalidKind::$kind, format!($($message)*)) };
    ($($message:tt)*) => { $crate::invalid!(Other: $($message)*) };
}

/// Quotes a user's text for a message: short, and with control characters escaped.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 48;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
