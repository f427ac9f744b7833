//! From words to terms: stop words, stems and shingles.

use std::num::NonZeroU8;

use hashbrown::HashSet;
use rust_stemmers::Stemmer;
use serde::{Deserialize, Serialize};

use super::{Language, words};
use crate::hash;
use crate::record::Term;

/// Stemming costs several times all the rest, and most words repeat. This many fill 1 MiB.
const REMEMBERED_WORDS: usize = 1 << 16;

/// No language has longer words, and a stemmer's time can grow with the square of the length.
const LONGEST_STEMMED_BYTES: usize = 128;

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

/// What is known of a word. A stop word's stem is [`Word::STOP`].
#[derive(Clone, Copy)]
struct Word {
    hash: u64,
    stem: Term,
}

impl Word {
    /// Outside the 48 bits of a real term.
    const STOP: Term = Term(u64::MAX);
}

pub(crate) struct Analyzer {
    shingles: usize,
    stemmer: Option<Stemmer>,
    stop_words: HashSet<u64>,
    /// A direct-mapped cache: a new word takes the place of the one with its index.
    remembered: Vec<Word>,
    folded: String,
    terms: Vec<Term>,
}

impl Analyzer {
    pub(crate) fn new(analysis: Analysis) -> Self {
        let mut folded = String::new();
        let stop_words = analysis.language.stop_words().iter().map(|word| {
            words::fold(word, &mut folded);
            hash::of_text(&folded)
        });
        Self {
            shingles: analysis.shingles.get().into(),
            stemmer: analysis.language.stemmer(),
            stop_words: stop_words.collect(),
            remembered: Vec::new(),
            folded,
            terms: Vec::new(),
        }
    }

    /// The terms of `text`, sorted, each as often as it occurs. Any word gives at least one.
    pub(crate) fn terms(&mut self, text: &str) -> &[Term] {
        let Self { stemmer, stop_words, remembered, folded, terms, .. } = self;
        remembered.resize(REMEMBERED_WORDS, Word { hash: 0, stem: Word::STOP });
        words::fold(text, folded);
        terms.clear();
        words::split(folded, |word| {
            let hash = hash::of_text(word);
            let known = &mut remembered[hash as usize % REMEMBERED_WORDS];
            if known.hash != hash {
                let stem = match stemmer {
                    _ if stop_words.contains(&hash) => Word::STOP,
                    Some(stemmer) if word.len() <= LONGEST_STEMMED_BYTES => Term::new(&stemmer.stem(word)),
                    _ => Term::from_hash(hash),
                };
                *known = Word { hash, stem };
            }
            if known.stem != Word::STOP {
                terms.push(known.stem);
            }
        });
        if terms.is_empty() {
            // "To be or not to be" must still find itself.
            words::split(folded, |word| terms.push(Term::new(word)));
        }
        self.join_shingles();
        self.terms.sort_unstable();
        &self.terms
    }

    /// A text shorter than a shingle is one shingle.
    fn join_shingles(&mut self) {
        let width = self.shingles.min(self.terms.len());
        if width > 1 {
            let count = self.terms.len() - width + 1;
            for start in 0..count {
                let words = self.terms[start..start + width].iter().map(|term| term.0);
                self.terms[start] = Term::from_hash(hash::of_sequence(words));
            }
            self.terms.truncate(count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(language: &str, shingles: u8, text: &str) -> Vec<Term> {
        let analysis =
            Analysis { language: language.parse().unwrap(), shingles: shingles.try_into().unwrap() };
        Analyzer::new(analysis).terms(text).to_vec()
    }

    fn spelled(words: &[&str]) -> Vec<Term> {
        let mut terms: Vec<_> = words.iter().map(|word| Term::new(word)).collect();
        terms.sort();
        terms
    }

    #[test]
    fn stop_words_go_and_the_rest_is_stemmed() {
        assert_eq!(terms("en", 1, "The banks are running a bank"), spelled(&["bank", "run", "bank"]));
        assert_eq!(terms("de", 1, "Die Katzen und daß"), spelled(&["katz"]));
        assert_eq!(terms("none", 1, "The banks"), spelled(&["the", "banks"]));
    }

    #[test]
    fn a_text_of_stop_words_keeps_them() {
        assert_eq!(terms("en", 1, "To be or not"), spelled(&["to", "be", "or", "not"]));
    }

    #[test]
    fn shingles_keep_word_order() {
        let (forward, backward) = (terms("en", 2, "red green blue"), terms("en", 2, "blue green red"));
        assert_eq!(forward.len(), 2);
        assert!(forward.iter().all(|term| !backward.contains(term)));
        assert!(forward.contains(&terms("en", 2, "green blue")[0]));
    }

    #[test]
    fn short_texts_make_one_shingle_of_their_own() {
        assert_eq!(terms("en", 5, "red green").len(), 1);
        assert_ne!(terms("en", 5, "red"), terms("en", 5, "blue"));
    }
}
