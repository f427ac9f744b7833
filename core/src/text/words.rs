//! Finds the words of a text, in any script.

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
        // Stemmers and stop lists know only the straight apostrophe.
        let straighten = |c| if c == '\u{2019}' { '\'' } else { c };
        out.extend(text.nfkd().default_case_fold().nfkc().map(straighten));
    }
}

/// Whether [`split`] finds anything in `text`, once folded.
pub(crate) fn has_words(text: &str) -> bool {
    if text.bytes().any(|byte| byte.is_ascii_alphanumeric()) {
        return true;
    }
    let mut folded = String::new();
    fold(text, &mut folded);
    let mut found = false;
    split(&folded, |_| found = true);
    found
}

/// Visits the Unicode words of `folded`. A script that marks no word boundaries gives each pair of
/// neighbouring characters instead.
pub(super) fn split<'a>(folded: &'a str, mut visit: impl FnMut(&'a str)) {
    let mut rest = folded;
    while !rest.is_empty() {
        let spaced_end = if rest.is_ascii() { None } else { rest.find(is_unspaced) };
        let (spaced, after) = rest.split_at(spaced_end.unwrap_or(rest.len()));
        spaced.unicode_words().for_each(&mut visit);
        let (run, after) = after.split_at(after.find(|c| !is_unspaced(c)).unwrap_or(after.len()));
        visit_pairs(run, &mut visit);
        rest = after;
    }
}

fn visit_pairs<'a>(run: &'a str, visit: &mut impl FnMut(&'a str)) {
    let starts = run.char_indices().map(|(start, _)| start);
    let ends = starts.clone().chain([run.len()]).skip(2);
    starts.zip(ends).for_each(|(start, end)| visit(&run[start..end]));
    if run.chars().count() == 1 {
        visit(run);
    }
}

/// The letters and marks of scripts written without spaces, less their digits and punctuation.
fn is_unspaced(c: char) -> bool {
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

    fn words(text: &str) -> Vec<String> {
        let (mut folded, mut words) = (String::new(), Vec::new());
        fold(text, &mut folded);
        split(&folded, |word| words.push(word.to_owned()));
        assert_eq!(has_words(text), !words.is_empty());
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
    fn spellings_of_one_word_agree() {
        assert_eq!(words("CAFE\u{301} Straße ＯＩＬ ΟΔΟΣ"), words("café STRASSE oil οδος"));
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
