//! The settings that decide how text becomes terms.

use std::num::NonZeroU8;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Language, Markup, Mask, MaskPattern, markup};
use crate::base::bounds::{self, MAX_TERMS};
use crate::base::hash;
use crate::base::words::{self, AnalysisVersion};
use crate::record::{Content, Form, no_words};
use crate::{Invalid, or_unset};

/// How text becomes terms. Term weights hold only for the analysis that they were fitted with.
///
/// States and IDF files store it. Those of the first release have only `language` and `shingles`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Analysis {
    /// The rules for words.
    #[serde(rename = "analysis", default = "first_version")]
    pub version: AnalysisVersion,
    /// Decides stop words and stems.
    pub language: Language,
    /// The number of neighbouring words in a term.
    pub shingles: NonZeroU8,
    /// The user's stop words, sorted, in place of the language's.
    #[serde(default)]
    pub stop_words: Option<Arc<[String]>>,
    /// The kinds of token that are masked, sorted.
    #[serde(default)]
    pub masks: Vec<Mask>,
    /// The user's masks, which apply in this order and before those kinds.
    #[serde(default)]
    pub mask_patterns: Vec<MaskPattern>,
    /// Whether texts are HTML, of which only the shown text counts.
    #[serde(default)]
    pub is_html: bool,
}

fn first_version() -> AnalysisVersion {
    AnalysisVersion::One
}

#[allow(clippy::derivable_impls, reason = "`NonZeroU8` has no default")]
impl Default for Analysis {
    fn default() -> Self {
        Self {
            version: AnalysisVersion::default(),
            ..Self::of_first_release(Language::default(), NonZeroU8::MIN)
        }
    }
}

impl Analysis {
    /// The analysis that the first release had for these settings.
    pub fn of_first_release(language: Language, shingles: NonZeroU8) -> Self {
        Self {
            version: first_version(),
            language,
            shingles,
            stop_words: None,
            masks: Vec::new(),
            mask_patterns: Vec::new(),
            is_html: false,
        }
    }

    /// Each flag with its value as text, to compare two analyses and name the difference.
    pub fn settings(&self) -> Vec<(String, String)> {
        let stop_words = match self.stop_words.as_deref() {
            None => "those of the language".into(),
            Some([]) => "none".into(),
            Some(words) => {
                format!(
                    "list {:016x}, of {}",
                    hash::of_sequence(words.iter().map(hash::of_text)),
                    words.len()
                )
            }
        };
        let joined = |all: Vec<String>, gap| or_unset((!all.is_empty()).then(|| all.join(gap)));
        crate::settings! {
            "--language": self.language,
            "--shingles": self.shingles,
            "--analysis": self.version,
            "--stop-words": stop_words,
            "--mask": joined(self.masks.iter().map(Mask::to_string).collect(), ","),
            "--mask-pattern": joined(self.mask_patterns.iter().map(|pattern| format!("`{pattern}`")).collect(), " and "),
            "--markup": if self.is_html { Markup::Html } else { Markup::None },
        }
    }

    /// Refuses a text that [`Content::text`] has let pass, but in which this analysis finds no words, or too
    /// many.
    #[inline]
    pub fn admits(&self, content: &Content) -> Result<(), Invalid> {
        let Form::Text(text) = &content.0 else { return Ok(()) };
        let has_words = match self.version {
            _ if self.is_html => markup::shown_text(text).any(|piece| words::has_words(self.version, &piece)),
            AnalysisVersion::One => words::has_words(self.version, text),
            AnalysisVersion::Two => true,
        };
        if !has_words {
            return Err(no_words());
        }
        if self.version != AnalysisVersion::One && words::has_more_words_than(self.version, MAX_TERMS, text) {
            return Err(bounds::exceeded(MAX_TERMS, "words"));
        }
        Ok(())
    }
}

/// Looks for the first text with HTML that an analysis would count as words.
#[derive(Default)]
pub struct HtmlWatch {
    seen: u64,
    has_noticed: bool,
}

impl HtmlWatch {
    /// Whether `content` is the first such text that is looked at.
    #[inline]
    pub fn notices(&mut self, analysis: &Analysis, content: &Content) -> bool {
        /// Looking at every text would slow a run by 2%. So this many are all looked at, and then one in each
        /// stride, which is prime so as to share no period with the stream.
        const ALL_READ: u64 = 20_000;
        const STRIDE: u64 = 31;
        self.seen += 1;
        let is_read = !self.has_noticed && (self.seen <= ALL_READ || self.seen.is_multiple_of(STRIDE));
        let is_html = is_read
            && !analysis.is_html
            && matches!(&content.0, Form::Text(text) if markup::looks_like_html(text));
        self.has_noticed |= is_html;
        is_html
    }
}
