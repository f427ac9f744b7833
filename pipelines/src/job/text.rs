//! A job's settings for text, and the analysis that they come to.

use std::convert::Infallible;
use std::path::PathBuf;
use std::str::FromStr;

use streamlsh_connectors::stop_words_file;
use streamlsh_core::text::{Analysis, AnalysisVersion, Markup, Mask, MaskPattern};

use super::{Job, Settings};
use crate::Error;

/// How text becomes terms, besides its language and shingles.
///
/// What is left unset is as the state or the IDF file has it, if there is one. What is set must agree with
/// them.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct TextOptions {
    /// The version of the rules. The default is the newest.
    pub analysis: Option<AnalysisVersion>,
    /// The words to drop, in place of those of the language.
    pub stop_words: Option<StopWords>,
    /// The kinds of token of which each counts as the same term.
    pub masks: Vec<Mask>,
    /// Patterns whose matches each count as the same term. They apply in this order, and before `masks`.
    pub mask_patterns: Vec<MaskPattern>,
    /// The markup to take out. If unset there is none, and text that looks like HTML gets a warning.
    pub markup: Option<Markup>,
}

/// A list of stop words. It parses from a path, or from `none`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum StopWords {
    /// Every word counts.
    None,
    /// A file with a word on each line.
    File(PathBuf),
}

impl FromStr for StopWords {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(if text == "none" { Self::None } else { Self::File(text.into()) })
    }
}

impl TextOptions {
    /// The flags of the options that are set.
    pub(crate) fn flags(&self) -> impl Iterator<Item = &'static str> {
        let Self { analysis, stop_words, masks, mask_patterns, markup } = self;
        let flags = [
            ("--analysis", analysis.is_some()),
            ("--stop-words", stop_words.is_some()),
            ("--mask", !masks.is_empty()),
            ("--mask-pattern", !mask_patterns.is_empty()),
            ("--markup", markup.is_some()),
        ];
        flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag))
    }
}

impl Job {
    /// The text analysis that this job asks for, with the values of `base` for what it leaves unset.
    pub(crate) fn analysis(&self, base: Analysis) -> Result<Analysis, Error> {
        let TextOptions { analysis, stop_words, mut masks, mask_patterns, markup } = self.text.clone();
        masks.sort_unstable();
        masks.dedup();
        Ok(Analysis {
            version: analysis.unwrap_or(base.version),
            language: self.language.unwrap_or(base.language),
            shingles: self.shingles.unwrap_or(base.shingles),
            stop_words: match stop_words {
                Some(StopWords::File(path)) => Some(stop_words_file::read(&path)?.into()),
                Some(StopWords::None) => Some([].into()),
                None => base.stop_words,
            },
            masks: if masks.is_empty() { base.masks } else { masks },
            mask_patterns: if mask_patterns.is_empty() { base.mask_patterns } else { mask_patterns },
            is_html: markup.map_or(base.is_html, |markup| markup == Markup::Html),
        })
    }

    /// The settings of the job's `analysis` that a state must share. The state decides the others.
    pub(crate) fn required_settings(&self, analysis: &Analysis) -> Settings {
        let is_required = |flag: &str| {
            self.idf.is_some()
                || matches!(flag, "--language" | "--shingles")
                || self.text.flags().any(|set| set == flag)
        };
        analysis.settings().into_iter().filter(|(flag, _)| is_required(flag)).collect()
    }
}
