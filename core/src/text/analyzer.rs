//! From a text to its terms, in these steps: markup, masks, words, stop words and stems, and shingles.

use std::borrow::Cow;
use std::f32::consts::FRAC_1_SQRT_2;
use std::ops::Range;
use std::sync::Arc;

use compact_str::format_compact;
use hashbrown::HashSet;
use itertools::Itertools;
use rust_stemmers::Stemmer;

use super::cache::{Analyzed, ChunkCache, NO_TERM, WordCache};
use super::masks::{Masker, Stretch};
use super::{Analysis, TermWeights, markup};
use crate::base::words::{AnalysisVersion, Chunk, Spelling, Tokenizer, Word, WordList, has_words};
use crate::base::{hash, sort};
use crate::record::Term;

/// Longer words are not stemmed. No language has such words, and a stemmer's time can grow with the square of
/// the length.
const LONGEST_STEMMED_BYTES: usize = 128;

/// A text names its subject within this many terms.
const LEADING_TERMS: usize = 3;

/// Turns single words into terms.
struct Lexicon {
    weights: Arc<TermWeights>,
    stemmer: Option<Stemmer>,
    /// The hashes of the folded stop words.
    stop_words: HashSet<u64>,
    cache: WordCache,
}

impl Lexicon {
    fn analyze(&self, word: &[u8], hash: u64) -> Option<Analyzed> {
        (!self.stop_words.contains(&hash))
            .then(|| self.with_weight(self.stem(word).unwrap_or(Term::from_hash(hash))))
    }

    /// Starts the lookups of `words`. It must be called before those.
    fn prefetch(&mut self, words: &[Word]) {
        self.cache.allocate();
        words.iter().for_each(|word| self.cache.prefetch(word.hash));
    }

    fn look_up_all(&mut self, list: &WordList, terms: &mut Vec<Analyzed>) {
        self.prefetch(list.words());
        self.look_up(list, 0..list.words().len(), terms);
    }

    /// Appends to `terms` the stem and weight of each of these `words` of `list` that is not a stop word.
    fn look_up(&mut self, list: &WordList, words: Range<usize>, terms: &mut Vec<Analyzed>) {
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
    fn with_weight(&self, term: Term) -> Analyzed {
        (term, self.weights.of(term))
    }

    /// `text` without any markup.
    fn shown<'t>(&self, text: &'t str) -> Cow<'t, str> {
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

fn push_mask(number: usize, list: &mut WordList) {
    // No word has a space in it, and none with a digit is stemmed.
    list.push(format_compact!("mask {number}").as_bytes(), Spelling::Only);
}

/// A chunk that was not in the cache.
struct NewChunk {
    chunk: Chunk,
    /// The positions of its words in the list.
    words: Range<usize>,
    /// The number of terms of cached chunks that come before it.
    known_before: usize,
}

/// Turns texts into weighted terms. Each thread has its own, because it keeps a cache and buffers.
pub(crate) struct Analyzer {
    masker: Masker,
    tokenizer: Tokenizer,
    lexicon: Lexicon,
    chunk_cache: ChunkCache,
    chunks: Vec<Chunk>,
    /// The terms of the chunks that were in the cache, and the other chunks.
    known: Vec<Analyzed>,
    new_chunks: Vec<NewChunk>,
    list: WordList,
    terms: Vec<(Term, f32)>,
    shingles: Vec<u64>,
    /// The first terms of the last text.
    leading: [(Term, f32); LEADING_TERMS],
}

impl Analyzer {
    /// An analyzer whose caches take up to about `cache_bytes`.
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
            lexicon: Lexicon {
                stemmer: language.stemmer(),
                stop_words,
                weights,
                cache: WordCache::new(cache_bytes / 2),
            },
            chunk_cache: ChunkCache::new(cache_bytes / 2),
            chunks: Vec::new(),
            known: Vec::new(),
            new_chunks: Vec::new(),
            list: WordList::default(),
            terms: Vec::new(),
            shingles: Vec::new(),
            leading: [(Term(0), 0.0); LEADING_TERMS],
        }
    }

    /// The distinct terms of `text`, sorted. Each has its weight times the square root of its count. There
    /// is at least one.
    pub(crate) fn terms(&mut self, text: &str) -> &[(Term, f32)] {
        self.terms.clear();
        if self.lexicon.weights.analysis().version != AnalysisVersion::One {
            self.look_up_chunks(text);
        }
        if self.terms.is_empty() {
            self.look_up_words(text);
        }
        self.join_shingles();
        self.leading = std::array::from_fn(|at| self.terms[at.min(self.terms.len() - 1)]);
        sort::by_hash(&mut self.terms, |(term, _)| term.0);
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
        let text = &*lexicon.shown(text);
        list.clear();
        for Stretch { range, mask } in masker.cut(text) {
            match mask {
                Some(number) => push_mask(*number, list),
                None => tokenizer.split(&text[range.clone()], list),
            }
        }
        if list.words().is_empty() {
            // Only another version or language has a word in this text, as version 1 has in `™`.
            list.push(text.as_bytes(), Spelling::Only);
        }
    }

    /// Appends the terms of `text` to `terms`, in its order. There is at least one.
    fn look_up_words(&mut self, text: &str) {
        self.read_words(text);
        let Self { lexicon, list, terms, .. } = self;
        lexicon.look_up_all(list, terms);
        if terms.is_empty() {
            // A text of nothing but stop words keeps them, so that "I am" can be found.
            terms.extend(list.words().iter().map(|word| lexicon.with_weight(Term::from_hash(word.hash))));
        }
    }

    /// A fast path for [`Self::look_up_words`] under version 2, which appends nothing for a text of stop words.
    /// Only the chunks that are new, or have several terms, are split into words.
    fn look_up_chunks(&mut self, text: &str) {
        let Self { masker, tokenizer, lexicon, chunk_cache, chunks, known, new_chunks, list, terms, .. } =
            self;
        let text = &*lexicon.shown(text);
        chunk_cache.allocate();
        for Stretch { range, mask } in masker.cut(text) {
            if let Some(number) = *mask {
                list.clear();
                push_mask(number, list);
                lexicon.look_up_all(list, terms);
                continue;
            }
            chunks.clear();
            tokenizer.cut(&text[range.clone()], |chunk| {
                chunk_cache.prefetch(chunk.key);
                chunks.push(chunk);
            });
            // The words of all new chunks are found first, so that the cache misses of their lookups overlap.
            list.clear();
            new_chunks.clear();
            known.resize(known.len().max(chunks.len()), NO_TERM);
            let mut count = 0;
            for &chunk in &*chunks {
                if let Some(analyzed) = chunk_cache.get(chunk.key) {
                    // Which words are stop words is unpredictable.
                    known[count] = analyzed;
                    count += usize::from(analyzed.1 != 0.0);
                } else {
                    let first = list.words().len();
                    tokenizer.split_chunk(chunk, list);
                    lexicon.prefetch(&list.words()[first..]);
                    new_chunks.push(NewChunk {
                        chunk,
                        words: first..list.words().len(),
                        known_before: count,
                    });
                }
            }
            let mut copied = 0;
            for &NewChunk { chunk, ref words, known_before } in &*new_chunks {
                terms.extend_from_slice(&known[std::mem::replace(&mut copied, known_before)..known_before]);
                let before = terms.len();
                lexicon.look_up(list, words.clone(), terms);
                if terms.len() <= before + 1
                    && chunk.is_context_free()
                    && chunk_cache.get(chunk.key).is_none()
                {
                    chunk_cache.insert(chunk.key, terms.get(before).copied().unwrap_or(NO_TERM));
                }
            }
            terms.extend_from_slice(&known[copied..count]);
        }
    }

    /// Replaces `terms` with one term for each run of neighbouring words. A text that is shorter than a
    /// shingle becomes one shingle.
    fn join_shingles(&mut self) {
        let width = self.terms.len().min(self.lexicon.weights.analysis().shingles.get().into());
        if width > 1 {
            // Each hash is a long chain of dependent steps, so all shingles take each step together.
            self.shingles.clear();
            self.shingles.resize(self.terms.len() - width + 1, 0);
            for word in 0..width {
                for (shingle, (term, _)) in self.shingles.iter_mut().zip(&self.terms[word..]) {
                    *shingle = hash::extended(*shingle, term.0);
                }
            }
            self.terms.clear();
            self.terms
                .extend(self.shingles.iter().map(|&hash| self.lexicon.with_weight(Term::from_hash(hash))));
        }
    }
}

/// The first of `texts` whose terms by the fast path are not those by the general one, under an `analysis` of version
/// 2. It is for tests and fuzzers.
pub fn first_misread<'t>(analysis: Analysis, texts: impl IntoIterator<Item = &'t str>) -> Option<&'t str> {
    let mut analyzer = Analyzer::new(TermWeights::equal(analysis).into(), 0);
    texts.into_iter().find(|text| {
        analyzer.look_up_chunks(text);
        let (fast, mut general) = (std::mem::take(&mut analyzer.terms), Vec::new());
        analyzer.read_words(text);
        analyzer.lexicon.look_up_all(&analyzer.list, &mut general);
        // The general path takes a text without words for one word.
        fast != general && has_words(AnalysisVersion::Two, &analyzer.lexicon.shown(text))
    })
}
