//! From text to weighted terms.

mod analysis;
mod analyzer;
mod counter;
mod language;
mod weights;

pub use analysis::Analysis;
pub(crate) use analyzer::Analyzer;
pub use counter::FrequencyCounter;
pub use language::Language;
pub use weights::{Frequencies, TermWeights};
