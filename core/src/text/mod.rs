//! From text to weighted terms.

mod analyzer;
mod language;
mod weights;
mod words;

pub use analyzer::Analysis;
pub(crate) use analyzer::Analyzer;
pub use language::Language;
pub use weights::{Frequencies, FrequencyCounter, TermWeights};
pub(crate) use words::{has_more_words_than, has_words};
