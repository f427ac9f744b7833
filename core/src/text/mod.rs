//! From text to weighted terms.

mod analysis;
mod analyzer;
mod cache;
mod chunk_lookup;
mod contractions;
mod counter;
mod language;
mod lexicon;
mod markup;
mod masks;
mod rough_rarities;
mod stop_lists;
mod templates;
#[cfg(test)]
mod tests;
mod weights;

pub use analysis::{Analysis, HtmlWatch};
pub(crate) use analyzer::Analyzer;
pub use analyzer::first_misread;
pub use counter::FrequencyCounter;
pub use language::Language;
pub use markup::Markup;
pub use masks::{Mask, MaskPattern};
pub(crate) use rough_rarities::RoughRarities;
pub(crate) use templates::TemplateFinder;
pub use weights::{Frequencies, TermWeights};

pub use crate::base::words::AnalysisVersion;
