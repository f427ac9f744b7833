//! Version 1's words: those that Unicode's rules for word boundaries find.

use std::ops::Range;

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

/// Replaces `out` with `text` in the one form that all its spellings share: case folded, with
/// compatibility characters replaced and accents composed.
pub(super) fn fold(text: &str, out: &mut String) {
    out.clear();
    if text.is_ascii() {
        out.push_str(text);
        out.make_ascii_lowercase();
    } else {
        out.extend(text.nfkd().default_case_fold().filter_map(plain).nfkc());
    }
}

/// Drops the characters that writers include or omit at will, and maps interchangeable characters to one
/// form.
pub(super) fn plain(c: char) -> Option<char> {
    match c {
        // Stemmers and stop lists know only the straight apostrophe.
        '\u{2019}' => Some('\''),
        // Soft hyphens, hints on where to break a line, and marks of direction.
        '\u{ad}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}' => None,
        // Hebrew points; Arabic tatweel and vowel signs, and a hamza that decomposition has separated from
        // its letter.
        '\u{591}'..='\u{5bd}' | '\u{5bf}' | '\u{5c1}' | '\u{5c2}' | '\u{5c7}' => None,
        '\u{640}' | '\u{64b}'..='\u{65f}' | '\u{670}' => None,
        // Alef maksura and Persian yeh are yeh, and keheh is kaf.
        '\u{649}' | '\u{6cc}' => Some('\u{64a}'),
        '\u{6a9}' => Some('\u{643}'),
        _ => Some(c),
    }
}

/// ASCII is classified this many bytes at a time.
const STRIDE: usize = 16;

/// Spaces appended to a text, enough for the last stride to see the end of the last word.
const PADDING: &str = "                 ";
const _: () = assert!(PADDING.len() == STRIDE + 1);

/// Splits texts into words, and reuses its buffers from one text to the next.
#[derive(Default)]
pub(super) struct UnicodeWords {
    folded: String,
    /// The start and end offsets in `folded` of each word, alternating.
    edges: Vec<usize>,
}

impl UnicodeWords {
    /// The Unicode words of `text`, folded, in UTF-8. A script that marks no word boundaries gives
    /// each pair of neighbouring characters instead.
    pub(super) fn of(&mut self, text: &str) -> impl Iterator<Item = &[u8]> + Clone {
        fold(text, &mut self.folded);
        self.edges.clear();
        if self.folded.is_ascii() && !self.folded.bytes().fold(false, |found, byte| found | (byte == b'_')) {
            self.split_ascii();
        } else {
            self.split();
        }
        let bytes = self.folded.as_bytes();
        self.edges.as_chunks().0.iter().map(move |&[start, end]| &bytes[start..end])
    }

    /// Fills `edges` by the general Unicode rules, with character pairs for scripts that have no spaces.
    fn split(&mut self) {
        let mut add = |word: Range<usize>| self.edges.extend([word.start, word.end]);
        let (text, mut start) = (self.folded.as_str(), 0);
        while start < text.len() {
            let find = |from: usize, unspaced| {
                text[from..].find(|c| is_unspaced(c) == unspaced).map_or(text.len(), |at| from + at)
            };
            let run_start = find(start, true);
            let run_end = find(run_start, false);
            for (at, word) in text[start..run_start].unicode_word_indices() {
                add(start + at..start + at + word.len());
            }
            let starts = text[run_start..run_end].char_indices().map(|(at, _)| run_start + at);
            // A run of one character is a word by itself.
            let ends = starts.clone().skip(2).chain([run_end]);
            starts.zip(ends).for_each(|(start, end)| add(start..end));
            start = run_end;
        }
    }

    /// A fast `split` for ASCII without underscores. There, a byte and its two neighbours decide Unicode's
    /// word boundaries. The compiler vectorises this loop; the general rules are ten times slower.
    fn split_ascii(&mut self) {
        self.folded.insert(0, ' ');
        self.folded.push_str(PADDING);
        let bytes = self.folded.as_bytes();
        let (mut start, mut carry) = (0, 0);
        while let Some(window) = bytes[start..].first_chunk::<{ STRIDE + 2 }>() {
            let mut flags = [0; STRIDE];
            for at in 0..STRIDE {
                flags[at] = u8::from(is_in_word(window[at], window[at + 1], window[at + 2]));
            }
            // The product gathers the low bit of each of eight bytes into the top byte.
            let gather = |flags: u64| (u64::from_le(flags).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
            let in_word = u16::from_le_bytes(bytemuck::cast::<_, [u64; 2]>(flags).map(gather));
            let mut changes = in_word ^ (in_word << 1 | carry);
            while changes != 0 {
                self.edges.push(start + 1 + changes.trailing_zeros() as usize);
                changes &= changes - 1;
            }
            (start, carry) = (start + STRIDE, in_word >> (STRIDE - 1));
        }
    }
}

/// Whether `byte` of lower-case ASCII text is part of a word, given its two neighbours.
#[inline(always)]
fn is_in_word(before: u8, byte: u8, after: u8) -> bool {
    let (letter, digit) = (|byte: u8| byte.wrapping_sub(b'a') < 26, |byte: u8| byte.wrapping_sub(b'0') < 10);
    let joins_any = (byte == b'.') | (byte == b'\'');
    let joins_letters = (joins_any | (byte == b':')) & letter(before) & letter(after);
    let joins_digits = (joins_any | (byte == b',') | (byte == b';')) & digit(before) & digit(after);
    letter(byte) | digit(byte) | joins_letters | joins_digits
}

/// Whether `c` is a letter or mark of a script that is written without spaces. Digits and punctuation are
/// not.
pub(super) fn is_unspaced(c: char) -> bool {
    matches!(c,
        '\u{0e01}'..='\u{0e3a}' | '\u{0e40}'..='\u{0e4e}' // Thai
        | '\u{0e81}'..='\u{0ece}' // Lao
        | '\u{1000}'..='\u{103f}' // Myanmar
        | '\u{1780}'..='\u{17d3}' // Khmer
        | '\u{3041}'..='\u{309f}' | '\u{30a1}'..='\u{30fa}' | '\u{30fc}'..='\u{30ff}' // kana
        | '\u{3005}' | '\u{3400}'..='\u{4dbf}' | '\u{4e00}'..='\u{9fff}' | '\u{20000}'..='\u{323af}' // Han
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::words::{AnalysisVersion, has_words};

    fn words(text: &str) -> Vec<String> {
        let words: Vec<_> =
            UnicodeWords::default().of(text).map(|word| String::from_utf8(word.to_vec()).unwrap()).collect();
        assert_eq!(has_words(AnalysisVersion::One, text), !words.is_empty());
        words
    }

    #[test]
    fn words_follow_unicode_boundaries() {
        assert_eq!(
            words("U.S. oil tops $1,000.50; Iran’s doesn't"),
            ["u.s", "oil", "tops", "1,000.50", "iran's", "doesn't"]
        );
        assert_eq!(words("Нефть дорожает"), ["нефть", "дорожает"]);
    }

    #[test]
    fn the_ascii_shortcut_agrees_with_the_general_rules() {
        let alphabet = b"a1_.':,; -\"\n";
        for number in 0..alphabet.len().pow(5) {
            let letter = |place| char::from(alphabet[number / alphabet.len().pow(place) % alphabet.len()]);
            // The indent moves the text across the edge of a stride.
            let text = " ".repeat(number % 19) + &(0..5).map(letter).collect::<String>();
            assert_eq!(words(&text), text.unicode_words().collect::<Vec<_>>(), "{text:?}");
        }
    }

    #[test]
    fn spellings_of_one_word_agree() {
        assert_eq!(words("CAFE\u{301} Straße ＯＩＬ ΟΔΟΣ"), words("café STRASSE oil οδος"));
        assert_eq!(words("أَسْعَار النـفط على hy\u{ad}phen"), words("اسعار النفط علي hyphen"));
    }

    #[test]
    fn scripts_without_spaces_give_pairs() {
        assert_eq!(words("油价上涨100美元,高"), ["油价", "价上", "上涨", "100", "美元", "高"]);
        assert_eq!(words("น้ำมัน").len(), 6);
    }

    #[test]
    fn punctuation_is_not_a_word() {
        for text in ["", " ", "?!", "…—", "。"] {
            assert!(words(text).is_empty(), "{text}");
        }
    }
}
