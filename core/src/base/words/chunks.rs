//! Cuts folded text at its spaces and line ends, into *chunks*.
//!
//! Version 2 finds the same words in a chunk wherever that stands, with one exception. So the words of a chunk
//! can be looked up by its bytes, without a scan.

use std::ops::Range;

/// The bytes that are searched at a time. A text must be padded with this many spaces.
pub(super) const BLOCK: usize = 64;

/// A key holds the bytes of a chunk that is shorter than this, and its length.
const KEY_BYTES: usize = 16;

/// For each length, the mask of that many bytes.
const KEPT_BYTES: [u128; KEY_BYTES] = {
    let (mut masks, mut length) = ([0; KEY_BYTES], 0);
    while length < KEY_BYTES {
        masks[length] = (1 << (8 * length)) - 1;
        length += 1;
    }
    masks
};

/// A run of text without a space or a line end.
#[derive(Clone, Copy)]
pub(crate) struct WordChunk {
    /// Never zero, and equal for two chunks that are [context-free](Self::is_context_free) only if their bytes are.
    pub(crate) key: [u64; 2],
    start: u32,
    length: u32,
}

impl WordChunk {
    #[inline]
    fn new(padded: &[u8], start: usize, end: usize) -> Self {
        let (length, window) = (end - start, padded[start..].first_chunk().copied().unwrap_or_default());
        let bytes = u128::from_le_bytes(window) & KEPT_BYTES[length.min(KEY_BYTES - 1)];
        let key = [bytes as u64, (bytes >> 64) as u64 | (length.min(KEY_BYTES) as u64) << 56];
        Self { key, start: start as u32, length: length as u32 }
    }

    pub(super) fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }

    /// Whether the key decides the chunk's words. The signs of arithmetic count only between numbers, which may
    /// be in other chunks.
    pub(crate) fn is_context_free(self) -> bool {
        let bytes: [u8; KEY_BYTES] = bytemuck::cast(self.key);
        (self.length as usize) < KEY_BYTES && !bytes.iter().any(|byte| matches!(byte, b'*' | b'^'))
    }
}

/// A bit for each byte of `block` that is neither a space nor a line end. Eight bytes are tested at once.
#[inline]
fn filled(block: &[u8; BLOCK]) -> u64 {
    const ONES: u64 = u64::MAX / 0xff;
    const LOW_BITS: u64 = ONES * 0x7f;
    /// Multiplying by this gathers the top bits of all bytes in the highest one.
    const GATHER: u64 = 0x0002_0408_1020_4081;
    let of_word = |bytes: &[u8; 8]| {
        let differs_from = |byte: u8| {
            let difference = u64::from_le_bytes(*bytes) ^ (ONES * u64::from(byte));
            ((difference & LOW_BITS) + LOW_BITS) | difference
        };
        (differs_from(b' ') & differs_from(b'\n') & !LOW_BITS).wrapping_mul(GATHER) >> 56
    };
    block.as_chunks().0.iter().rev().fold(0, |bits, bytes| bits << 8 | of_word(bytes))
}

/// Calls `visit` with each chunk of a `padded` text, in order.
#[inline]
pub(super) fn for_each(padded: &[u8], mut visit: impl FnMut(WordChunk)) {
    // The start of a chunk that goes on into the next block.
    let mut open = None;
    for (first, block) in (0..).step_by(BLOCK).zip(padded.as_chunks().0) {
        let filled = filled(block);
        let follows_filled = filled << 1 | u64::from(open.is_some());
        let (mut starts, mut ends) = (filled & !follows_filled, !filled & follows_filled);
        let take_first = |bits: &mut u64| {
            first + std::mem::replace(bits, *bits & bits.wrapping_sub(1)).trailing_zeros() as usize
        };
        if let Some(start) = open.take_if(|_| ends != 0) {
            visit(WordChunk::new(padded, start, take_first(&mut ends)));
        }
        while ends != 0 {
            visit(WordChunk::new(padded, take_first(&mut starts), take_first(&mut ends)));
        }
        open = open.or((starts != 0).then(|| take_first(&mut starts)));
    }
}
