//! Version 2's splitting of folded text into words, numbers and symbols.
//!
//! Punctuation only separates words, except where it changes what is said: in `-5`, `3.14`, `C++` and `AT&T`.

use std::ops::Range;

use compact_str::CompactString;
use unicode_properties::{GeneralCategory, GeneralCategoryGroup, UnicodeGeneralCategory};

use super::accents::{without_accents, without_digraphs};
use super::version1::is_unspaced;
use super::{Orthography, PADDING, Spelling, WordList};

/// The particles that can follow a Korean noun.
#[rustfmt::skip]
const PARTICLES: [&str; 24] = [
    "이", "가", "은", "는", "을", "를", "의", "에", "도", "만", "와", "과", "로",
    "으로", "에서", "에게", "에는", "에도", "부터", "까지", "보다", "처럼", "이다", "에서는",
];

/// Spellings of more than one character that count as a symbol, each with that symbol.
#[rustfmt::skip]
const OPERATORS: [(&str, &str); 6] =
    [("!=", "≠"), ("<>", "≠"), ("<=", "≤"), (">=", "≥"), ("->", "→"), ("+/-", "±")];

/// The same for faces, which count only where they stand apart from words.
const EMOTICONS: [(&str, &str); 6] =
    [(":)", ":)"), (":-)", ":)"), (":(", ":("), (":-(", ":("), (";)", ";)"), (";-)", ";)")];

/// The word that an ending which says "from" counts as. No text has it, and its digit keeps it from being
/// stemmed.
const FROM: &str = "from 0";

/// The bytes in which the fast path looks for the end of a word.
const WINDOW: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum CharClass {
    /// A letter, a digit or a mark.
    Word,
    /// A letter of a script that is written without spaces.
    Unspaced,
    /// A Korean syllable.
    Hangul,
    /// A character that is a term by itself: a currency, an emoji, or a sign of mathematics.
    Symbol,
    /// White space or punctuation.
    Other,
}

#[inline]
fn class_of(c: char) -> CharClass {
    match c {
        'a'..='z' | '0'..='9' => CharClass::Word,
        '$' | '%' | '+' | '<' | '>' | '‰' => CharClass::Symbol,
        // ASCII, the lines and blocks that draw tables, and the marks of text that was lost.
        '\0'..='\u{7f}' | '\u{2500}'..='\u{259f}' | '\u{fffc}' | '\u{fffd}' => CharClass::Other,
        '\u{ac00}'..='\u{d7a3}' => CharClass::Hangul,
        // The blocks of emoji, which grow every year.
        '\u{1f000}'..='\u{1faff}' => CharClass::Symbol,
        _ if is_unspaced(c) => CharClass::Unspaced,
        _ => match c.general_category_group() {
            GeneralCategoryGroup::Letter | GeneralCategoryGroup::Mark | GeneralCategoryGroup::Number => {
                CharClass::Word
            }
            GeneralCategoryGroup::Symbol if c.general_category() != GeneralCategory::ModifierSymbol => {
                CharClass::Symbol
            }
            _ => CharClass::Other,
        },
    }
}

fn is_in_word(c: char) -> bool {
    class_of(c) == CharClass::Word
}

fn is_letter(c: char) -> bool {
    is_in_word(c) && !c.is_ascii_digit()
}

fn is_currency(c: char) -> bool {
    c.general_category() == GeneralCategory::CurrencySymbol
}

fn starts_with_digit(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit())
}

/// Splits `text` after the letters and digits that it starts with.
#[inline]
fn split_word(text: &str) -> (&str, &str) {
    let mut end =
        text.bytes().position(|byte| !matches!(byte, b'a'..=b'z' | b'0'..=b'9')).unwrap_or(text.len());
    if text.as_bytes().get(end).is_some_and(|byte| !byte.is_ascii()) {
        end = text[end..].find(|c| !is_in_word(c)).map_or(text.len(), |more| end + more);
    }
    text.split_at(end)
}

/// The number of lower-case ASCII letters and digits that `window` starts with. All its bytes are tested at
/// once.
#[inline]
fn plain_length(window: &[u8; WINDOW]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    const TOP_BITS: u64 = ONES * 0x80;
    let others = |bytes: [u8; 8]| {
        let bytes = u64::from_le_bytes(bytes);
        // Adding 128 - n to a byte of seven bits sets its top bit if the byte is at least n, and never
        // carries.
        let at_least = |least: u8| (bytes & !TOP_BITS) + ONES * u64::from(0x80 - least);
        let is_plain = (at_least(b'a') & !at_least(b'z' + 1)) | (at_least(b'0') & !at_least(b'9' + 1));
        (!is_plain | bytes) & TOP_BITS
    };
    let [first, second] = bytemuck::cast::<_, [[u8; 8]; 2]>(*window).map(others);
    (u128::from(second) << 64 | u128::from(first)).trailing_zeros() as usize / 8
}

/// Like [`split_word`], but goes on over points and commas between digits, as in `1,000.5` and `v1.2.3`.
#[inline]
fn split_number(text: &str) -> (&str, &str) {
    let mut end = split_word(text).0.len();
    while end > 0
        && let [b'0'..=b'9', b'.' | b',', b'0'..=b'9', ..] = text.as_bytes()[end - 1..]
    {
        end += 1 + split_word(&text[end + 1..]).0.len();
    }
    text.split_at(end)
}

/// Whether `word` is a name of one or two letters, which a symbol can be part of.
fn is_short_name(word: &str) -> bool {
    (1..=2).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_lowercase())
}

/// Whether `word` is like a mark, a credit rating or a blood group, which can end in a plus or a minus.
fn is_grade(word: &str) -> bool {
    matches!(word, "a" | "aa" | "aaa" | "ab" | "b" | "bb" | "bbb" | "c" | "cc" | "ccc" | "d" | "o" | "rh")
}

/// Reads one folded text into a list of words.
pub(super) struct Scanner<'a> {
    text: &'a str,
    /// `text` with [`PADDING`] after it.
    padded: &'a [u8],
    /// The part of `text` that has not been read.
    rest: &'a str,
    /// Where to stop, which is at white space or at the end of `text`.
    end: usize,
    orthography: &'a Orthography,
    list: &'a mut WordList,
}

impl<'a> Scanner<'a> {
    /// A scanner of this `range` of a `padded` text.
    pub(super) fn new(
        padded: &'a str,
        range: Range<usize>,
        orthography: &'a Orthography,
        list: &'a mut WordList,
    ) -> Self {
        let text = &padded[..padded.len() - PADDING.len()];
        Self {
            padded: padded.as_bytes(),
            text,
            rest: &text[range.start..],
            end: range.end,
            orthography,
            list,
        }
    }

    pub(super) fn run(mut self) {
        loop {
            self.read_plain_words();
            let is_within = self.text.len() - self.rest.len() < self.end;
            let Some(c) = self.rest.chars().next().filter(|_| is_within) else { return };
            match class_of(c) {
                CharClass::Word => self.read_word(),
                _ if c == ' ' => self.rest = &self.rest[1..],
                class @ (CharClass::Unspaced | CharClass::Hangul) => self.read_pairs(class),
                _ if self.try_signed_number() || self.try_spelled_symbol() || self.try_leading_dot() => {}
                _ if self.try_contracted_ending() => {}
                CharClass::Symbol => self.read_symbol(c),
                CharClass::Other => _ = self.take(c.len_utf8()),
            }
        }
    }

    /// A fast path for most of any Latin text: short words of ASCII, each with a space after it. It does for
    /// them what [`Self::read_word`] would.
    #[inline]
    fn read_plain_words(&mut self) {
        if self.orthography.has_umlaut_digraphs || !self.orthography.from_endings.is_empty() {
            return;
        }
        let mut start = self.text.len() - self.rest.len();
        while start < self.end
            && let Some(window) = self.padded[start..].first_chunk::<WINDOW>()
        {
            let length = plain_length(window);
            if window.get(length) != Some(&b' ') {
                break;
            }
            if length > 0 && !self.try_expand(&self.text[start..start + length]) {
                self.list.push_start_of(window, length);
            }
            start += length + 1;
        }
        self.rest = self.text.get(start..).unwrap_or("");
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(bytes);
        taken
    }

    /// The part of the text that has been read.
    fn before(&self) -> &'a str {
        &self.text[..self.text.len() - self.rest.len()]
    }

    #[inline]
    fn push(&mut self, term: &str) {
        self.list.push(term.as_bytes(), Spelling::Only);
    }

    fn push_both(&mut self, written: &str, plain: &str) {
        self.list.push(written.as_bytes(), Spelling::Written);
        self.list.push(plain.as_bytes(), Spelling::Plain);
    }

    /// Adds `word`, with its plain spelling if it has another.
    #[inline]
    fn push_word(&mut self, word: &str) {
        let plain = match word.is_ascii() {
            true if self.orthography.has_umlaut_digraphs => without_digraphs(word),
            true => None,
            false => without_accents(word),
        };
        match plain {
            // A mark that is on no letter leaves nothing.
            Some(plain) if plain.is_empty() => {}
            Some(plain) => self.push_both(word, &plain),
            None => self.push(word),
        }
    }

    /// Adds the words that `contraction` stands for. Returns false if it is none.
    #[inline]
    fn try_expand(&mut self, contraction: &str) -> bool {
        (self.orthography.expand)(contraction).map(|words| self.push_words(words)).is_some()
    }

    #[cold]
    fn push_words(&mut self, words: &str) {
        words.split_terminator(' ').for_each(|word| self.push_word(word));
    }

    #[inline]
    fn read_word(&mut self) {
        let (word, after) = split_number(self.rest);
        let is_read = match after.as_bytes().first() {
            Some(b'\'') => self.try_apostrophe(word, after),
            Some(b'.') => self.try_initials(),
            Some(b'&' | b'+' | b'-' | b'#') => self.try_name_with_symbol(word, after),
            _ => false,
        };
        if is_read {
            return;
        }
        self.rest = after;
        if starts_with_digit(word) {
            self.push_number("", word);
        } else if !self.try_expand(word) {
            self.push_word(word);
            if self.orthography.from_endings.iter().any(|ending| word.ends_with(ending)) {
                self.push(FROM);
            }
        }
    }

    /// Adds `number` after its `sign`, and without the commas that group its thousands.
    fn push_number(&mut self, sign: &str, number: &str) {
        let is_thousands = |group: &str| group.bytes().take_while(u8::is_ascii_digit).count() == 3;
        let is_grouped = number.contains(',') && number.split(',').skip(1).all(is_thousands);
        if is_grouped && self.orthography.has_thousands_commas {
            self.push_word(&[sign, &number.replace(',', "")].concat());
        } else if sign.is_empty() {
            self.push_word(number);
        } else {
            self.push_word(&[sign, number].concat());
        }
    }

    /// Reads a `word` that an apostrophe joins to another. Either may be a contraction, or both together.
    fn try_apostrophe(&mut self, word: &str, after: &str) -> bool {
        let suffix = &after[..1 + split_word(&after[1..]).0.len()];
        if suffix.len() == 1 {
            return false;
        }
        let whole = &self.rest[..word.len() + suffix.len()];
        let mut read = whole.len();
        if !self.try_expand(whole) {
            if !self.try_expand(&whole[..=word.len()]) {
                self.push_word(word);
            }
            if !self.try_expand(suffix) {
                read = word.len() + 1;
            }
        }
        self.take(read);
        true
    }

    /// Reads an ending such as `'s` after what is no plain word, as in `u.s.'s` and `at&t's`.
    fn try_contracted_ending(&mut self) -> bool {
        let Some(after) = self.rest.strip_prefix('\'') else { return false };
        let ending = &self.rest[..=split_word(after).0.len()];
        let is_read = self.before().ends_with(|c: char| !c.is_whitespace()) && self.try_expand(ending);
        if is_read {
            self.take(ending.len());
        }
        is_read
    }

    /// Reads single letters with points between them as one word, so that `u.s.` is `us`.
    fn try_initials(&mut self) -> bool {
        let is_initial = |word: &str| word.chars().nth(1).is_none() && word.starts_with(is_letter);
        let (first, mut after) = split_word(self.rest);
        if !is_initial(first) {
            return false;
        }
        let mut initials = CompactString::new(first);
        while let Some((next, rest)) = after.strip_prefix('.').map(split_word)
            && is_initial(next)
        {
            initials.push_str(next);
            after = rest;
        }
        self.push_word(&initials);
        self.rest = after;
        true
    }

    /// Reads a name such as `at&t`, `c++`, `f#` or `bbb-`, given the `word` that it starts with.
    fn try_name_with_symbol(&mut self, word: &str, after: &str) -> bool {
        let (partner, _) = split_word(&after[1..]);
        let suffix = match after.as_bytes() {
            [b'&', ..] if is_short_name(word) && is_short_name(partner) => 1 + partner.len(),
            [b'+', b'+', ..] if is_short_name(word) => 2,
            [b'#', ..]
                if matches!(word, "c" | "f")
                    || (word.len() == 1 && is_short_name(word) && partner.is_empty()) =>
            {
                1
            }
            [b'-', b'-' | b'>', ..] => return false,
            [b'+' | b'-', ..] if is_grade(word) && partner.is_empty() => 1,
            _ => return false,
        };
        let name = self.take(word.len() + suffix);
        self.push(name);
        true
    }

    /// Reads a number with its sign, over any currency between them. A hyphen that follows a word, or closes
    /// a quantity as in `5%-7%`, is no sign.
    fn try_signed_number(&mut self) -> bool {
        let Some(after) = self.rest.strip_prefix(['-', '+']) else { return false };
        let unsigned = after.strip_prefix(is_currency).unwrap_or(after);
        let digits = unsigned.strip_prefix('.').unwrap_or(unsigned);
        let ends_word = |c| is_in_word(c) || matches!(c, '-' | '+' | '%' | ')' | ']' | '.');
        if !starts_with_digit(digits) || self.before().ends_with(ends_word) {
            return false;
        }
        let sign = self.take(1);
        if let currency @ 1.. = after.len() - unsigned.len() {
            let currency = self.take(currency);
            self.push(currency);
        }
        let (number, rest) = split_number(digits);
        self.push_number(&[sign, if digits.len() < unsigned.len() { "0." } else { "" }].concat(), number);
        self.rest = rest;
        true
    }

    /// Reads an operator or a face that is spelled with punctuation.
    fn try_spelled_symbol(&mut self) -> bool {
        let (before, rest) = (self.before(), self.rest);
        if !rest.starts_with(['!', '<', '>', '-', '+', ':', ';', '*', '^']) {
            return false;
        }
        let operator = OPERATORS.into_iter().find(|(spelling, _)| rest.starts_with(spelling));
        let emoticon = || {
            let stands_apart = |after: &str| !before.ends_with(is_in_word) && !after.starts_with(is_in_word);
            EMOTICONS.into_iter().find(|(spelling, _)| rest.strip_prefix(spelling).is_some_and(stands_apart))
        };
        // These two mark emphasis as often as they calculate, so they count only between numbers.
        let arithmetic = || {
            let after = rest.strip_prefix(['*', '^'])?;
            let before = before.strip_suffix(' ').unwrap_or(before);
            let after = after.strip_prefix(' ').unwrap_or(after);
            (before.ends_with(|c: char| c.is_ascii_digit()) && starts_with_digit(after))
                .then(|| (&rest[..1], &rest[..1]))
        };
        let Some((spelling, symbol)) = operator.or_else(emoticon).or_else(arithmetic) else { return false };
        self.take(spelling.len());
        self.push(symbol);
        true
    }

    /// Reads `.5` as `0.5`, and a name such as `.net` both with and without its dot.
    fn try_leading_dot(&mut self) -> bool {
        let Some(after) = self.rest.strip_prefix('.') else { return false };
        let is_opening = |c: char| c.is_whitespace() || matches!(c, '(' | '"' | '\'') || is_currency(c);
        let (word, rest) = split_number(after);
        if word.is_empty() || !word.is_ascii() || !self.before().chars().next_back().is_none_or(is_opening) {
            return false;
        }
        if starts_with_digit(word) {
            self.push_number("0.", word);
        } else {
            self.push_both(&self.rest[..=word.len()], word);
        }
        self.rest = rest;
        true
    }

    /// Reads the symbol that starts with `first`. A flag is two regional letters, or a banner and its tags.
    fn read_symbol(&mut self, first: char) {
        let is_regional = |c| matches!(c, '\u{1f1e6}'..='\u{1f1ff}');
        let after = &self.rest[first.len_utf8()..];
        let rest = match after.strip_prefix(is_regional) {
            Some(rest) if is_regional(first) => rest,
            _ => after.trim_start_matches(|c| matches!(c, '\u{e0020}'..='\u{e007f}')),
        };
        let symbol = self.take(self.rest.len() - rest.len());
        self.push(symbol);
    }

    /// Reads a run of characters of this `class` as overlapping pairs. Korean has spaces, but its particles
    /// are attached, and the pairs of a noun are among those of the noun with any particle.
    fn read_pairs(&mut self, class: CharClass) {
        let run = self.take(self.rest.find(|c| class_of(c) != class).unwrap_or(self.rest.len()));
        let starts = run.char_indices().map(|(start, _)| start);
        // A noun of one syllable has no pair of its own.
        if class == CharClass::Hangul
            && let Some(second) = starts.clone().nth(1)
            && PARTICLES.contains(&&run[second..])
        {
            self.push(&run[..second]);
        }
        // A run of one character is a word by itself.
        let ends = starts.clone().skip(2).chain([run.len()]);
        starts.zip(ends).for_each(|(start, end)| self.push(&run[start..end]));
    }
}
