//! Version 2's folding: gives all the ways to type a text one form.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::version1;

/// Replaces `out` with `text` in lower case, with compatibility characters replaced and accents composed.
pub(super) fn fold(text: &str, has_dotless_i: bool, out: &mut String) {
    out.clear();
    let mut add = |piece: &str| {
        if piece.is_ascii() && !(has_dotless_i && piece.contains('I')) {
            let start = out.len();
            out.push_str(piece);
            out[start..].make_ascii_lowercase();
        } else {
            fold_unicode(piece, has_dotless_i, out);
        }
    };
    if text.is_ascii() {
        return add(text);
    }
    // Unicode's rules are slow, and often only one word of a text needs them.
    let mut rest = text;
    while let Some(odd) = rest.bytes().position(|byte| !byte.is_ascii() || (has_dotless_i && byte == b'I')) {
        let start = rest[..odd].rfind(' ').map_or(0, |space| space + 1);
        let end = rest[odd..].find(' ').map_or(rest.len(), |space| odd + space + 1);
        add(&rest[..start]);
        add(&rest[start..end]);
        rest = &rest[end..];
    }
    add(rest);
}

fn fold_unicode(text: &str, has_dotless_i: bool, out: &mut String) {
    let mut decomposed = with_previous(text.chars()).flat_map(set_apart).flatten().nfkd().peekable();
    let dotted = std::iter::from_fn(|| {
        Some(match decomposed.next()? {
            'I' if has_dotless_i && !decomposed.peek().copied().is_some_and(is_combining_mark) => 'ı',
            // Where `I` is the capital of `i`, it must be that of `ı` too, or case would make a difference.
            'ı' if !has_dotless_i => 'i',
            c => c,
        })
    });
    let mut base = ' ';
    let kept = dotted.default_case_fold().filter_map(|c| {
        if !is_combining_mark(c) {
            base = c;
        }
        plain(base, c)
    });
    out.extend(kept.nfkc());
}

fn with_previous(chars: impl Iterator<Item = char>) -> impl Iterator<Item = (char, char)> {
    chars.scan(' ', |previous, c| Some((std::mem::replace(previous, c), c)))
}

/// Replaces or separates the characters that normalisation would merge with the word before them, so that
/// `10²` does not become `102`, nor `Acme™` `acmetm`.
fn set_apart((previous, c): (char, char)) -> [Option<char>; 2] {
    match c {
        '™' | '℠' | '®' | '©' | '№' => [Some(' '), None],
        '´' | 'ʼ' | '‘' | '’' => [Some('\''), None],
        '¹' | '²' | '³' | '⁰' | '⁴'..='⁹' if previous.is_ascii_digit() => [Some('^'), Some(c)],
        '¼'..='¾' | '⅐'..='⅞' => [Some(' '), Some(c)],
        _ => [Some(c), None],
    }
}

/// Drops the characters that writers include or omit at will, and maps interchangeable characters to one
/// form. If `c` is a mark, `base` is the letter that it is on.
fn plain(base: char, c: char) -> Option<char> {
    match (base, c) {
        // Zero-width spaces and joiners, marks of direction, and the selectors of an emoji's style.
        (_, '\u{200b}'..='\u{200d}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') => None,
        (_, '\u{fe00}'..='\u{fe0f}') => None,
        // The dot that is left of `İ`.
        ('i', '\u{307}') => None,
        // `й`, `ў` and `ї` are letters of their own. Other Cyrillic and Greek marks show stress, and capitals
        // omit them.
        ('и' | 'у', '\u{306}') | ('і', '\u{308}') => Some(c),
        ('\u{370}'..='\u{4ff}', '\u{300}'..='\u{36f}') => None,
        // Romanian is typed with commas below or with cedillas, and its stemmer knows the cedillas.
        (_, '\u{326}') => Some('\u{327}'),
        // The minus sign, and the hyphens and short dashes that stand in for it.
        (_, '\u{2010}'..='\u{2013}' | '\u{2212}') => Some('-'),
        (_, '♯') => Some('#'),
        // Arabic and Persian digits.
        (_, '\u{660}'..='\u{669}' | '\u{6f0}'..='\u{6f9}') => char::from_digit(u32::from(c) % 16, 10),
        _ => version1::plain(c),
    }
}
