//! The plain spelling of a word in the Latin script: what someone types who has no keys for its accents.

use unicode_normalization::UnicodeNormalization;

/// `word` without its accents, or `None` if it has none. `word` must be folded.
pub(super) fn without_accents(word: &str) -> Option<String> {
    let is_accent = |c| matches!(c, '\u{300}'..='\u{36f}');
    if !word.chars().any(|c| is_accent(c) || matches!(c, 'à'..='\u{24f}' | '\u{1e00}'..='\u{1eff}')) {
        return None;
    }
    let mut plain = String::with_capacity(word.len());
    for c in word.nfd().filter(|&c| !is_accent(c)) {
        // Unicode does not decompose these.
        match c {
            'æ' => plain.push_str("ae"),
            'œ' => plain.push_str("oe"),
            'þ' => plain.push_str("th"),
            'đ' | 'ð' => plain.push('d'),
            'ħ' => plain.push('h'),
            'ı' => plain.push('i'),
            'ł' => plain.push('l'),
            'ø' => plain.push('o'),
            _ => plain.push(c),
        }
    }
    (plain != word).then_some(plain)
}

/// `word` with `ae`, `oe` and `ue` as single vowels, so that `mueller` meets `müller`. `None` if it has none.
pub(super) fn without_digraphs(word: &str) -> Option<String> {
    let mut plain = String::with_capacity(word.len());
    let mut last_two = [' '; 2];
    for c in word.chars() {
        // The `ue` of `neue`, `bauer` and `quelle` is no umlaut.
        let is_umlaut = c == 'e'
            && matches!(last_two, [_, 'a' | 'o' | 'u'])
            && !matches!(last_two, ['a' | 'e' | 'q', 'u']);
        if !is_umlaut {
            plain.push(c);
        }
        last_two = [last_two[1], c];
    }
    (plain != word).then_some(plain)
}
