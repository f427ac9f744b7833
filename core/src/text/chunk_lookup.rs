//! The fast path from a text to its terms under version 2. Only the chunks that are new, or have several terms, are
//! split into words.

use std::ops::Range;

use super::cache::{Analyzed, ChunkCache, NO_TERM};
use super::lexicon::Lexicon;
use crate::base::words::{Tokenizer, WordChunk, WordList};

/// This many chunks are looked up together, so that their cache misses overlap.
const AT_ONCE: usize = 512;

/// A chunk that was not in the cache.
struct NewChunk {
    chunk: WordChunk,
    /// The positions of its words in the list.
    words: Range<usize>,
    /// The number of terms of cached chunks that come before it.
    known_before: usize,
}

/// A cache of the terms of chunks, with the buffers for a lookup.
pub(super) struct ChunkLookup {
    cache: ChunkCache,
    waiting: Vec<WordChunk>,
    /// The terms of the waiting chunks that are in the cache.
    known: Box<[Analyzed; AT_ONCE]>,
    /// The other chunks, and their words.
    new_chunks: Vec<NewChunk>,
    list: WordList,
}

impl ChunkLookup {
    pub(super) fn new(cache_bytes: usize) -> Self {
        Self {
            cache: ChunkCache::new(cache_bytes),
            waiting: Vec::new(),
            known: Box::new([NO_TERM; AT_ONCE]),
            new_chunks: Vec::new(),
            list: WordList::default(),
        }
    }

    /// Appends the terms of `text` to `terms`, in its order.
    pub(super) fn look_up(
        &mut self,
        text: &str,
        tokenizer: &mut Tokenizer,
        lexicon: &mut Lexicon,
        terms: &mut Vec<Analyzed>,
    ) {
        self.cache.allocate();
        tokenizer.fold(text);
        tokenizer.for_each_chunk(|chunk| {
            self.cache.prefetch(chunk.key);
            self.waiting.push(chunk);
            if self.waiting.len() == AT_ONCE {
                self.finish(tokenizer, lexicon, terms);
            }
        });
        self.finish(tokenizer, lexicon, terms);
    }

    /// Appends the terms of the waiting chunks.
    #[inline(never)]
    fn finish(&mut self, tokenizer: &Tokenizer, lexicon: &mut Lexicon, terms: &mut Vec<Analyzed>) {
        let Self { cache, waiting, known, new_chunks, list } = self;
        list.clear();
        let mut count = 0;
        for chunk in waiting.drain(..) {
            if let Some(analyzed) = cache.get(chunk.key) {
                // Which words are stop words is unpredictable.
                known[count] = analyzed;
                count += usize::from(analyzed.1 != 0.0);
            } else {
                let first = list.words().len();
                tokenizer.split_chunk(chunk, list);
                lexicon.prefetch(&list.words()[first..]);
                new_chunks.push(NewChunk { chunk, words: first..list.words().len(), known_before: count });
            }
        }
        let mut copied = 0;
        for NewChunk { chunk, words, known_before } in new_chunks.drain(..) {
            terms.extend_from_slice(&known[std::mem::replace(&mut copied, known_before)..known_before]);
            let before = terms.len();
            lexicon.look_up(list, words, terms);
            if terms.len() <= before + 1 && chunk.is_context_free() && cache.get(chunk.key).is_none() {
                cache.insert(chunk.key, terms.get(before).copied().unwrap_or(NO_TERM));
            }
        }
        terms.extend_from_slice(&known[copied..count]);
    }
}
