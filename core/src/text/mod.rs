//! From text to weighted terms.

mod analyzer;
mod language;
mod weights;

pub use analyzer::Analysis;
pub(crate) use analyzer::Analyzer;
pub use language::Language;
pub use weights::{Frequencies, FrequencyCounter, TermWeights};
