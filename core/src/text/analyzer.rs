//! From a text to its terms, in these steps: markup, masks, words, stop words and stems, and shingles.

use std::sync::Arc;

use compact_str::format_compact;
use itertools::Itertools;

use super::chunk_lookup::ChunkLookup;
use super::lexicon::Lexicon;
use super::masks::{Masker, Stretch};
use super::{Analysis, TermWeights};
use crate::base::words::{AnalysisVersion, Spelling, Tokenizer, WordList};
use crate::base::{hash, sort};
use crate::kernels::Kernels;
use crate::record::Term;

/// A text names its subject within this many terms.
const LEADING_TERMS: usize = 3;

fn push_mask(number: usize, list: &mut WordList) {
    // No word has a space in it, and none with a digit is stemmed.
    list.push(format_compact!("mask {number}").as_bytes(), Spelling::Only);
}

/// Turns texts into weighted terms. Each thread has its own, because it keeps a cache and buffers.
pub(crate) struct Analyzer {
    masker: Masker,
    tokenizer: Tokenizer,
    lexicon: Lexicon,
    chunks: ChunkLookup,
    list: WordList,
    terms: Vec<(Term, f32)>,
    /// The shingles of the last text, or for [`Self::members`] its terms of any kind.
    shingles: Vec<Term>,
    /// The input and the output of the kernel that hashes shingles.
    words: Vec<u64>,
    hashes: Vec<u64>,
    pub(crate) kernels: Kernels,
    /// The first terms of the last text.
    leading: [(Term, f32); LEADING_TERMS],
}

/// The first of `terms`, of which there must be one. The last is repeated if they are few.
fn leading<T: Copy>(terms: &[T]) -> [T; LEADING_TERMS] {
    std::array::from_fn(|at| terms[at.min(terms.len() - 1)])
}

impl Analyzer {
    /// An analyzer whose caches take up to about `cache_bytes`.
    pub(crate) fn new(weights: Arc<TermWeights>, cache_bytes: usize) -> Self {
        let Analysis { version, language, masks, mask_patterns, .. } = weights.analysis();
        let mut tokenizer = Tokenizer::new(*version, language.orthography());
        Self {
            masker: Masker::new(mask_patterns, masks),
            lexicon: Lexicon::new(weights, &mut tokenizer, cache_bytes / 2),
            tokenizer,
            chunks: ChunkLookup::new(cache_bytes / 2),
            list: WordList::default(),
            terms: Vec::new(),
            shingles: Vec::new(),
            words: Vec::new(),
            hashes: Vec::new(),
            kernels: Kernels::default(),
            leading: [(Term(0), 0.0); LEADING_TERMS],
        }
    }

    /// The distinct terms of `text`, sorted. Each has its weight times the square root of its count. There
    /// is at least one.
    pub(crate) fn terms(&mut self, text: &str) -> &[(Term, f32)] {
        self.look_up(text);
        if self.hash_shingles() {
            self.terms.clear();
            self.terms.extend(self.shingles.iter().map(|&shingle| self.lexicon.with_weight(shingle)));
        }
        self.leading = leading(&self.terms);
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

    /// The same terms without their weights, which for shingles take a lookup each.
    pub(crate) fn members(&mut self, text: &str) -> &[Term] {
        self.look_up(text);
        if self.hash_shingles() {
            self.leading = leading(&self.shingles).map(|shingle| self.lexicon.with_weight(shingle));
        } else {
            self.leading = leading(&self.terms);
            self.shingles.extend(self.terms.iter().map(|&(term, _)| term));
        }
        sort::by_hash(&mut self.shingles, |term| term.0);
        self.shingles.dedup();
        &self.shingles
    }

    /// Fills `terms` with those of the words of `text`, in its order. There is at least one.
    #[inline]
    fn look_up(&mut self, text: &str) {
        self.terms.clear();
        if self.lexicon.weights.analysis().version != AnalysisVersion::One {
            self.look_up_chunks(text);
        }
        if self.terms.is_empty() {
            self.look_up_words(text);
        }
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

    /// Fills `list` with the words of `text`, which has no markup. There may be none.
    fn split_words(&mut self, text: &str) {
        let Self { masker, tokenizer, list, .. } = self;
        list.clear();
        for Stretch { range, mask } in masker.cut(text) {
            match mask {
                Some(number) => push_mask(*number, list),
                None => tokenizer.split(&text[range.clone()], list),
            }
        }
    }

    /// Fills `list` with the words of `text`. There is at least one.
    fn read_words(&mut self, text: &str) {
        let text = &*self.lexicon.shown(text);
        self.split_words(text);
        if self.list.words().is_empty() {
            // Only another version or language has a word in this text, as version 1 has in `™`.
            self.list.push(text.as_bytes(), Spelling::Only);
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
    fn look_up_chunks(&mut self, text: &str) {
        let Self { masker, tokenizer, lexicon, chunks, list, terms, .. } = self;
        let text = &*lexicon.shown(text);
        for Stretch { range, mask } in masker.cut(text) {
            if let Some(number) = *mask {
                list.clear();
                push_mask(number, list);
                lexicon.look_up_all(list, terms);
            } else {
                chunks.look_up(&text[range.clone()], tokenizer, lexicon, terms);
            }
        }
    }

    /// Fills `shingles` with a term for each run of neighbouring `terms`, and returns whether there are any. A text
    /// that is shorter than a shingle becomes one shingle, unless it is one word.
    fn hash_shingles(&mut self) -> bool {
        let width = self.terms.len().min(self.lexicon.weights.analysis().shingles.get().into());
        self.shingles.clear();
        if width > 1 {
            self.words.clear();
            self.words.extend(self.terms.iter().map(|(term, _)| term.0));
            self.hashes.resize(self.terms.len() - width + 1, 0);
            self.kernels.hash_runs(&self.words, &mut self.hashes);
            self.shingles.extend(self.hashes.iter().copied().map(Term::from_hash));
        }
        width > 1
    }
}

/// The first of `texts` whose terms by the fast path are not those by the general one, under an `analysis` of version
/// 2. It is for tests and fuzzers.
pub fn first_misread<'t>(analysis: Analysis, texts: impl IntoIterator<Item = &'t str>) -> Option<&'t str> {
    let mut analyzer = Analyzer::new(TermWeights::equal(analysis).into(), 0);
    texts.into_iter().find(|text| {
        analyzer.look_up_chunks(text);
        let (fast, mut general) = (std::mem::take(&mut analyzer.terms), Vec::new());
        analyzer.split_words(&analyzer.lexicon.shown(text));
        analyzer.lexicon.look_up_all(&analyzer.list, &mut general);
        fast != general
    })
}
