//! From words to terms: stop words, stems and shingles.

use std::sync::Arc;

use hashbrown::HashSet;
use rust_stemmers::Stemmer;

use super::TermWeights;
use crate::base::hash;
use crate::base::words::{Words, fold};
use crate::kernels::prefetch;
use crate::record::Term;

/// The number of sets in the cache of analysed words, which then takes 4 MiB. The cache pays because stemming
/// costs several times as much as all other steps, and most words repeat.
const CACHE_SETS: usize = 1 << 16;

/// Longer words are not stemmed. No language has such words, and a stemmer's time can grow with the square of
/// the length.
const LONGEST_STEMMED_BYTES: usize = 128;

/// A term and its weight, or `None` for a stop word.
type AnalyzedWord = Option<(Term, f32)>;

/// One set of a three-way set-associative cache from a word's hash to its term and weight. It fills one cache
/// line, and has the newest word first.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct CacheSet {
    hashes: [u64; 3],
    stems: [u64; 3],
    /// A weight of zero marks a stop word.
    weights: [f32; 3],
}

impl CacheSet {
    #[inline]
    fn get_or_insert(&mut self, hash: u64, analyze: impl FnOnce() -> AnalyzedWord) -> AnalyzedWord {
        let way = usize::from(self.hashes[1] == hash) | usize::from(self.hashes[2] == hash) << 1;
        if self.hashes.get(way) == Some(&hash) {
            return (self.weights[way] != 0.0).then_some((Term(self.stems[way]), self.weights[way]));
        }
        let analyzed = analyze();
        let (Term(stem), weight) = analyzed.unwrap_or((Term(0), 0.0));
        self.hashes = [hash, self.hashes[0], self.hashes[1]];
        self.stems = [stem, self.stems[0], self.stems[1]];
        self.weights = [weight, self.weights[0], self.weights[1]];
        analyzed
    }
}

/// Turns texts into weighted terms. Each thread has its own, because it keeps a cache and buffers.
pub(crate) struct Analyzer {
    weights: Arc<TermWeights>,
    stemmer: Option<Stemmer>,
    /// The hashes of the folded stop words.
    stop_words: HashSet<u64>,
    cache: Vec<CacheSet>,
    words: Words,
    hashes: Vec<u64>,
    terms: Vec<(Term, f32)>,
}

impl Analyzer {
    pub(crate) fn new(weights: Arc<TermWeights>) -> Self {
        let language = weights.analysis().language;
        let mut folded = String::new();
        let stop_words = language.stop_words().iter().map(|word| {
            fold(word, &mut folded);
            hash::of_text(&folded)
        });
        Self {
            weights,
            stemmer: language.stemmer(),
            stop_words: stop_words.collect(),
            cache: Vec::new(),
            words: Words::default(),
            hashes: Vec::new(),
            terms: Vec::new(),
        }
    }

    /// The distinct terms of `text`, sorted. Each has its weight times the square root of its count. A text
    /// with any word gives at least one term.
    pub(crate) fn terms(&mut self, text: &str) -> &[(Term, f32)] {
        self.read_words(text);
        self.join_shingles();
        self.terms.sort_unstable_by_key(|&(term, _)| term);
        // The root of a sum of n squares of a weight is that weight times the root of n.
        self.terms.dedup_by(|repeat, first| {
            let same = repeat.0 == first.0;
            if same {
                first.1 = (first.1 * first.1 + repeat.1 * repeat.1).sqrt();
            }
            same
        });
        &self.terms
    }

    /// Fills `terms` with the stem and weight of each word of `text` that is not a stop word, in text order.
    fn read_words(&mut self, text: &str) {
        let Self { weights, stemmer, stop_words, cache, words, hashes, terms } = self;
        let with_weight = |term| (term, weights.of(term));
        cache.resize(CACHE_SETS, CacheSet::default());
        let words = words.of(text);
        // All lookups are started before any is needed, so that their cache misses overlap.
        hashes.clear();
        hashes.extend(words.clone().map(hash::of_text));
        hashes.iter().for_each(|&hash| prefetch(&cache[hash as usize % CACHE_SETS]));
        terms.clear();
        for (word, &hash) in words.zip(hashes.iter()) {
            let analyzed = cache[hash as usize % CACHE_SETS].get_or_insert(hash, || {
                let may_have_ending =
                    word.len() <= LONGEST_STEMMED_BYTES && !word.iter().any(u8::is_ascii_digit);
                (!stop_words.contains(&hash)).then(|| match stemmer {
                    Some(stemmer) if may_have_ending => {
                        with_weight(Term::new(&stemmer.stem(&String::from_utf8_lossy(word))))
                    }
                    _ => with_weight(Term::from_hash(hash)),
                })
            });
            if let Some(term) = analyzed {
                terms.push(term);
            }
        }
        if terms.is_empty() {
            // A text of nothing but stop words keeps them, so that "To be or not to be" can be found.
            terms.extend(hashes.iter().map(|&hash| with_weight(Term::from_hash(hash))));
        }
    }

    /// Replaces `terms` with one term for each run of neighbouring words. A text that is shorter than a
    /// shingle becomes one shingle.
    fn join_shingles(&mut self) {
        let width = self.terms.len().min(self.weights.analysis().shingles.get().into());
        if width > 1 {
            let count = self.terms.len() - width + 1;
            for start in 0..count {
                let words = self.terms[start..start + width].iter().map(|(term, _)| term.0);
                let shingle = Term::from_hash(hash::of_sequence(words));
                self.terms[start] = (shingle, self.weights.of(shingle));
            }
            self.terms.truncate(count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::Analysis;

    fn terms(language: &str, shingles: u8, text: &str) -> Vec<Term> {
        let analysis =
            Analysis { language: language.parse().unwrap(), shingles: shingles.try_into().unwrap() };
        Analyzer::new(TermWeights::equal(analysis).into()).terms(text).iter().map(|&(term, _)| term).collect()
    }

    fn spelled(words: &[&str]) -> Vec<Term> {
        let mut terms: Vec<_> = words.iter().map(|word| Term::new(word)).collect();
        terms.sort();
        terms
    }

    #[test]
    fn stop_words_go_and_the_rest_is_stemmed() {
        assert_eq!(terms("en", 1, "The banks are running a bank"), spelled(&["bank", "run"]));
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
