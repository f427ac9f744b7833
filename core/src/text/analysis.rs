//! The settings that decide how text becomes terms.

use std::num::NonZeroU8;

use serde::{Deserialize, Serialize};

use super::Language;

/// How text becomes terms. Term weights hold only for the analysis that they were fitted with.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Analysis {
    /// Decides stop words and stems.
    pub language: Language,
    /// The number of neighbouring words in a term.
    pub shingles: NonZeroU8,
}

impl Default for Analysis {
    fn default() -> Self {
        Self { language: Language::default(), shingles: NonZeroU8::MIN }
    }
}
