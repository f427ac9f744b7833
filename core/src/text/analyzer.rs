//! From a text to its terms, in these steps: markup, masks, words, stop words and stems, and shingles.

use std::f32::consts::FRAC_1_SQRT_2;
use std::ops::RangeInclusive;
use std::sync::Arc;

use compact_str::format_compact;
use hashbrown::HashSet;
use itertools::Itertools;
use rust_stemmers::Stemmer;

use super::masks::{Masker, Stretch};
use super::{Analysis, TermWeights, markup};
use crate::base::hash;
use crate::base::words::{AnalysisVersion, Spelling, Tokenizer, WordList};
use crate::kernels::prefetch;
use crate::record::Term;

/// The least and the most sets in the cache of analysed words, which then takes 64 KiB to 4 MiB. The cache
/// pays because stemming costs several times as much as all other steps, and most words repeat.
const CACHE_SETS: RangeInclusive<usize> = 1 << 10..=1 << 16;

/// Longer words are not stemmed. No language has such words, and a stemmer's time can grow with the square of
/// the length.
const LONGEST_STEMMED_BYTES: usize = 128;

/// A text names its subject within this many terms.
const LEADING_TERMS: usize = 3;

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

/// Turns single words into terms.
struct Lexicon {
    weights: Arc<TermWeights>,
    stemmer: Option<Stemmer>,
    /// The hashes of the folded stop words.
    stop_words: HashSet<u64>,
}

impl Lexicon {
    fn analyze(&self, word: &[u8], hash: u64) -> AnalyzedWord {
        (!self.stop_words.contains(&hash))
            .then(|| self.with_weight(self.stem(word).unwrap_or(Term::from_hash(hash))))
    }

    fn with_weight(&self, term: Term) -> (Term, f32) {
        (term, self.weights.of(term))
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

/// Turns texts into weighted terms. Each thread has its own, because it keeps a cache and buffers.
pub(crate) struct Analyzer {
    masker: Masker,
    tokenizer: Tokenizer,
    lexicon: Lexicon,
    /// Empty until the first text, and then of `cache_sets`, which is a power of two.
    cache: Vec<CacheSet>,
    cache_sets: usize,
    list: WordList,
    terms: Vec<(Term, f32)>,
    /// The first terms of the last text.
    leading: [(Term, f32); LEADING_TERMS],
}

impl Analyzer {
    /// An analyzer whose cache takes up to about `cache_bytes`.
    pub(crate) fn new(weights: Arc<TermWeights>, cache_bytes: usize) -> Self {
        let Analysis { version, language, stop_words, masks, mask_patterns, .. } = weights.analysis();
        let mut tokenizer = Tokenizer::new(*version, language.orthography());
        let stop_list = match stop_words {
            Some(own) => own.iter().map(String::as_str).collect(),
            None => language.stop_words(*version),
        };
        let stop_words = stop_list.into_iter().flat_map(|entry| tokenizer.stop_hashes(entry)).collect();
        Self {
            masker: Masker::new(mask_patterns, masks),
            tokenizer,
            lexicon: Lexicon { stemmer: language.stemmer(), stop_words, weights },
            cache: Vec::new(),
            cache_sets: 1
                << (cache_bytes / size_of::<CacheSet>())
                    .clamp(*CACHE_SETS.start(), *CACHE_SETS.end())
                    .ilog2(),
            list: WordList::default(),
            terms: Vec::new(),
            leading: [(Term(0), 0.0); LEADING_TERMS],
        }
    }

    /// The distinct terms of `text`, sorted. Each has its weight times the square root of its count. There
    /// is at least one.
    pub(crate) fn terms(&mut self, text: &str) -> &[(Term, f32)] {
        self.read_words(text);
        self.look_up_words();
        self.join_shingles();
        self.leading = std::array::from_fn(|at| self.terms[at.min(self.terms.len() - 1)]);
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

    /// The rarest of the first few terms of the last text, which in a title is likely to name its subject.
    pub(crate) fn subject(&self) -> Term {
        self.leading.iter().fold(self.leading[0], |best, &next| if next.1 > best.1 { next } else { best }).0
    }

    /// The terms of `text` in its order, each with its words as they were folded. Masks are left out.
    pub(crate) fn spellings(&mut self, text: &str) -> Vec<(Term, String)> {
        self.read_words(text);
        let Self { lexicon, list, .. } = self;
        let width = usize::from(lexicon.weights.analysis().shingles.get());
        let spelled = |word| (word, String::from_utf8_lossy(list.bytes_of(word)).into_owned());
        let words =
            list.words().iter().filter(|word| width == 1 || !matches!(word.spelling, Spelling::Written));
        let analyzed = words.copied().map(spelled).filter_map(|(word, spelling)| {
            Some((lexicon.analyze(spelling.as_bytes(), word.hash)?.0, spelling))
        });
        let words: Vec<_> = analyzed.collect();
        let shingle = |words: &[(Term, String)]| match words {
            [word] => word.clone(),
            _ => (
                Term::from_hash(hash::of_sequence(words.iter().map(|(term, _)| term.0))),
                words.iter().map(|(_, spelling)| spelling).join(" "),
            ),
        };
        let has_no_mask =
            |words: &&[(Term, String)]| words.iter().all(|(_, spelling)| !spelling.contains(' '));
        words.windows(width.min(words.len()).max(1)).filter(has_no_mask).map(shingle).collect()
    }

    /// Fills `list` with the words of `text`. There is at least one.
    fn read_words(&mut self, text: &str) {
        let Self { masker, tokenizer, lexicon, list, .. } = self;
        let shown: Option<String> =
            lexicon.weights.analysis().is_html.then(|| markup::shown_text(text).collect());
        let text = shown.as_deref().unwrap_or(text);
        list.clear();
        for Stretch { range, mask } in masker.cut(text) {
            match mask {
                // No word has a space in it, and none with a digit is stemmed.
                Some(number) => list.push(format_compact!("mask {number}").as_bytes(), Spelling::Only),
                None => tokenizer.split(&text[range.clone()], list),
            }
        }
        if list.words().is_empty() {
            // Only another version or language has a word in this text, as version 1 has in `™`.
            list.push(text.as_bytes(), Spelling::Only);
        }
    }

    /// Fills `terms` with the stem and weight of each word of `list` that is not a stop word, in text order.
    fn look_up_words(&mut self) {
        let Self { lexicon, cache, cache_sets, list, terms, .. } = self;
        cache.resize(*cache_sets, CacheSet::default());
        let mask = *cache_sets - 1;
        // All lookups are started before any is needed, so that their cache misses overlap.
        list.words().iter().for_each(|word| prefetch(&cache[word.hash as usize & mask]));
        terms.clear();
        let mut written = None;
        for &word in list.words() {
            let analyzed = cache[word.hash as usize & mask]
                .get_or_insert(word.hash, || lexicon.analyze(list.bytes_of(word), word.hash));
            match (word.spelling, written, analyzed) {
                (Spelling::Only, ..) => terms.extend(analyzed),
                (Spelling::Written, ..) => written = analyzed,
                (Spelling::Plain, Some(written), Some(plain)) if written.0 != plain.0 => {
                    if lexicon.weights.analysis().shingles.get() > 1 {
                        terms.push(plain);
                    } else {
                        // The two spellings together weigh as much as one word.
                        terms.extend([written, plain].map(|(term, weight)| (term, weight * FRAC_1_SQRT_2)));
                    }
                }
                (Spelling::Plain, ..) => terms.extend(written),
            }
        }
        if terms.is_empty() {
            // A text of nothing but stop words keeps them, so that "I am" can be found.
            terms.extend(list.words().iter().map(|word| lexicon.with_weight(Term::from_hash(word.hash))));
        }
    }

    /// Replaces `terms` with one term for each run of neighbouring words. A text that is shorter than a
    /// shingle becomes one shingle.
    fn join_shingles(&mut self) {
        let width = self.terms.len().min(self.lexicon.weights.analysis().shingles.get().into());
        if width > 1 {
            let count = self.terms.len() - width + 1;
            for start in 0..count {
                let words = self.terms[start..start + width].iter().map(|(term, _)| term.0);
                let shingle = Term::from_hash(hash::of_sequence(words));
                self.terms[start] = self.lexicon.with_weight(shingle);
            }
            self.terms.truncate(count);
        }
    }
}
