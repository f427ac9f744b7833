//! From words to terms: stop words, stems and weights.

use std::borrow::Cow;
use std::f32::consts::FRAC_1_SQRT_2;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;
use rust_stemmers::Stemmer;

use super::cache::{Analyzed, NO_TERM, WordCache};
use super::{Analysis, TermWeights, markup};
use crate::base::words::{AnalysisVersion, Spelling, Tokenizer, Word, WordList};
use crate::record::Term;

/// Longer words are not stemmed. No language has such words, and a stemmer's time can grow with the square of
/// the length.
const LONGEST_STEMMED_BYTES: usize = 128;

/// Turns single words into terms.
pub(super) struct Lexicon {
    pub(super) weights: Arc<TermWeights>,
    stemmer: Option<Stemmer>,
    /// The hashes of the folded stop words.
    stop_words: HashSet<u64>,
    cache: WordCache,
}

impl Lexicon {
    /// A lexicon whose cache takes up to about `cache_bytes`. The `tokenizer` folds its stop words.
    pub(super) fn new(weights: Arc<TermWeights>, tokenizer: &mut Tokenizer, cache_bytes: usize) -> Self {
        let Analysis { version, language, stop_words, .. } = weights.analysis();
        let stop_list = match stop_words {
            Some(own) => own.iter().map(String::as_str).collect(),
            None => language.stop_words(*version),
        };
        let stop_words = stop_list.into_iter().flat_map(|entry| tokenizer.stop_hashes(entry)).collect();
        Self { stemmer: language.stemmer(), stop_words, weights, cache: WordCache::new(cache_bytes) }
    }

    pub(super) fn analyze(&self, word: &[u8], hash: u64) -> Option<Analyzed> {
        (!self.stop_words.contains(&hash))
            .then(|| self.with_weight(self.stem(word).unwrap_or(Term::from_hash(hash))))
    }

    /// Starts the lookups of `words`. It must be called before those.
    pub(super) fn prefetch(&mut self, words: &[Word]) {
        self.cache.allocate();
        words.iter().for_each(|word| self.cache.prefetch(word.hash));
    }

    pub(super) fn look_up_all(&mut self, list: &WordList, terms: &mut Vec<Analyzed>) {
        self.prefetch(list.words());
        self.look_up(list, 0..list.words().len(), terms);
    }

    /// Appends to `terms` the stem and weight of each of these `words` of `list` that is not a stop word.
    pub(super) fn look_up(&mut self, list: &WordList, words: Range<usize>, terms: &mut Vec<Analyzed>) {
        let mut written = None;
        for &word in &list.words()[words] {
            let analyzed = self.cache.get(word.hash).unwrap_or_else(|| {
                let analyzed = self.analyze(list.bytes_of(word), word.hash).unwrap_or(NO_TERM);
                self.cache.insert(word.hash, analyzed);
                analyzed
            });
            match (word.spelling, written, Some(analyzed).filter(|&(_, weight)| weight != 0.0)) {
                (Spelling::Only, _, analyzed) => terms.extend(analyzed),
                (Spelling::Written, _, analyzed) => written = analyzed,
                (Spelling::Plain, Some(written), Some(plain)) if written.0 != plain.0 => {
                    if self.weights.analysis().shingles.get() > 1 {
                        terms.push(plain);
                    } else {
                        // The two spellings together weigh as much as one word.
                        terms.extend([written, plain].map(|(term, weight)| (term, weight * FRAC_1_SQRT_2)));
                    }
                }
                (Spelling::Plain, ..) => terms.extend(written),
            }
        }
    }

    #[inline]
    pub(super) fn with_weight(&self, term: Term) -> Analyzed {
        (term, self.weights.of(term))
    }

    /// `text` without any markup.
    pub(super) fn shown<'t>(&self, text: &'t str) -> Cow<'t, str> {
        if self.weights.analysis().is_html {
            markup::shown_text(text).collect::<String>().into()
        } else {
            text.into()
        }
    }

    /// The stem of `word`, or `None` if the word is to be kept whole.
    fn stem(&self, word: &[u8]) -> Option<Term> {
        let may_have_ending = word.len() <= LONGEST_STEMMED_BYTES && !word.iter().any(u8::is_ascii_digit);
        let stemmer = self.stemmer.as_ref().filter(|_| may_have_ending)?;
        let word = String::from_utf8_lossy(word);
        let stem = stemmer.stem(&word);
        let &Analysis { version, language, .. } = self.weights.analysis();
        // Some stemmers reduce short words and symbols to nothing, which would make them all one term.
        let loses_meaning = || stem.is_empty() || language.stemming_loses_meaning(&word);
        (version == AnalysisVersion::One || !loses_meaning()).then(|| Term::new(&stem))
    }
}
