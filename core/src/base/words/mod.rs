//! Finds the words of a text, in any script, by either version of the rules.
//!
//! Items are stored as the hashes of their words. So the rules of a released version never change, and better
//! rules are a new version.

mod accents;
mod chunks;
mod fold;
mod scanner;
#[cfg(test)]
mod tests;
mod version1;

pub(crate) use self::chunks::WordChunk;
use self::scanner::Scanner;
use self::version1::UnicodeWords;
use super::hash;

crate::named_enum! {
    /// A version of the rules by which text becomes terms. The default is the newest.
    #[derive(Default)]
    AnalysisVersion {
        /// Unicode's words, and NLTK's stop words. Symbols, and words such as `not` and `up`, do not count.
        One = "1",
        /// Negation, direction, signs and symbols count, and accents and contractions hide no match.
        #[default]
        Two = "2",
    }
}

/// Spaces after a folded text, so that it can be read in blocks from any of its bytes.
const PADDING: &str = "                                                                ";
const _: () = assert!(PADDING.len() == chunks::BLOCK);

/// What version 2 knows of how one language is written.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Orthography {
    /// The words that a contraction stands for, with spaces between them. It is asked about whole words, and
    /// about the parts on each side of an apostrophe, as `l'` and `'s`.
    pub(crate) expand: fn(&str) -> Option<&'static str>,
    /// The endings that say "from", which a stemmer does not tell from those that say "to". Each also counts
    /// as a word.
    pub(crate) from_endings: &'static [&'static str],
    /// Whether `I` is the capital of `ı`, as in Turkish.
    pub(crate) has_dotless_i: bool,
    /// Whether `ae`, `oe` and `ue` may stand for umlauts.
    pub(crate) has_umlaut_digraphs: bool,
    /// Whether commas group thousands.
    pub(crate) has_thousands_commas: bool,
}

impl Orthography {
    /// No rules of any one language.
    pub(crate) const PLAIN: Self = Self {
        expand: |_| None,
        from_endings: &[],
        has_dotless_i: false,
        has_umlaut_digraphs: false,
        has_thousands_commas: false,
    };
}

/// How a [`Word`] stands for what was written. A word such as `café` has two spellings, which come in a row.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Spelling {
    Only,
    /// The first of two: the word as it was written.
    Written,
    /// The second of two: the word without its accents, or its leading dot.
    Plain,
}

/// One folded word or symbol of a [`WordList`].
#[derive(Clone, Copy)]
pub(crate) struct Word {
    pub(crate) hash: u64,
    pub(crate) spelling: Spelling,
    start: u32,
    end: u32,
}

/// Words in the order of their text.
#[derive(Default)]
pub(crate) struct WordList {
    words: Vec<Word>,
    /// The UTF-8 of all words, end to end.
    bytes: Vec<u8>,
}

impl WordList {
    pub(crate) fn clear(&mut self) {
        self.words.clear();
        self.bytes.clear();
    }

    #[inline]
    pub(crate) fn push(&mut self, word: &[u8], spelling: Spelling) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(word);
        self.words.push(Word { hash: hash::of_text(word), spelling, start, end: self.bytes.len() as u32 });
    }

    /// Adds the first `length` bytes of `window` as a word. Copying a fixed size needs no call.
    #[inline]
    fn push_start_of<const N: usize>(&mut self, window: &[u8; N], length: usize) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(window);
        self.bytes.truncate(start + length);
        let (hash, end) = (hash::of_text(&window[..length]), self.bytes.len() as u32);
        self.words.push(Word { hash, spelling: Spelling::Only, start: start as u32, end });
    }

    pub(crate) fn words(&self) -> &[Word] {
        &self.words
    }

    pub(crate) fn bytes_of(&self, word: Word) -> &[u8] {
        &self.bytes[word.start as usize..word.end as usize]
    }
}

/// Splits texts into words, and reuses its buffers from one text to the next.
pub(crate) struct Tokenizer {
    version: AnalysisVersion,
    orthography: Orthography,
    unicode_words: UnicodeWords,
    folded: String,
}

impl Tokenizer {
    pub(crate) fn new(version: AnalysisVersion, orthography: Orthography) -> Self {
        Self { version, orthography, unicode_words: UnicodeWords::default(), folded: String::new() }
    }

    /// Appends the words of `text` to `list`.
    pub(crate) fn split(&mut self, text: &str, list: &mut WordList) {
        match self.version {
            AnalysisVersion::One => {
                self.unicode_words.of(text).for_each(|word| list.push(word, Spelling::Only))
            }
            AnalysisVersion::Two => {
                self.fold(text);
                Scanner::new(&self.folded, 0..self.folded.len() - PADDING.len(), &self.orthography, list)
                    .run();
            }
        }
    }

    /// Folds `text` by version 2, and keeps it.
    pub(crate) fn fold(&mut self, text: &str) {
        fold::fold(text, self.orthography.has_dotless_i, &mut self.folded);
        self.folded.push_str(PADDING);
    }

    /// Calls `visit` with each chunk of the text that was last [folded](Self::fold).
    #[inline]
    pub(crate) fn for_each_chunk(&self, visit: impl FnMut(WordChunk)) {
        chunks::for_each(self.folded.as_bytes(), visit);
    }

    /// Appends to `list` the words of a `chunk` of that text.
    pub(crate) fn split_chunk(&self, chunk: WordChunk, list: &mut WordList) {
        Scanner::new(&self.folded, chunk.range(), &self.orthography, list).run();
    }

    /// The hashes of the words that `entry` of a stop list stands for, as they are written.
    pub(crate) fn stop_hashes(&mut self, entry: &str) -> Vec<u64> {
        if self.version == AnalysisVersion::One {
            version1::fold(entry, &mut self.folded);
            return vec![hash::of_text(&self.folded)];
        }
        let mut list = WordList::default();
        self.split(entry, &mut list);
        list.words.iter().filter(|word| word.spelling != Spelling::Plain).map(|word| word.hash).collect()
    }
}

/// Whether these rules find any word in `text`.
pub(crate) fn has_words(version: AnalysisVersion, text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_alphanumeric()) || word_counts(version, text).any(|count| count > 0)
}

/// Whether `text` has more than `limit` words. Counting stops at the limit.
pub(crate) fn has_more_words_than(version: AnalysisVersion, limit: usize, text: &str) -> bool {
    // Folding yields at most two words for each byte, so a short text needs no counting.
    text.len() > limit / 2 && word_counts(version, text).try_fold(limit, usize::checked_sub).is_none()
}

/// The number of words in each 64 KiB piece of `text`. Going piece by piece bounds the memory that a long
/// text takes. A word that spans two pieces counts twice.
fn word_counts(version: AnalysisVersion, mut text: &str) -> impl Iterator<Item = usize> {
    const PIECE_BYTES: usize = 1 << 16;
    let mut tokenizer = Tokenizer::new(version, Orthography::PLAIN);
    let mut list = WordList::default();
    std::iter::from_fn(move || {
        let piece;
        (piece, text) = (PIECE_BYTES.min(text.len())..).find_map(|end| text.split_at_checked(end))?;
        list.clear();
        tokenizer.split(piece, &mut list);
        (!piece.is_empty()).then_some(list.words.len())
    })
}
