//! Tests of version 2's words. Those of version 1 are beside its code.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn words_under(orthography: Orthography, text: &str) -> String {
    let mut list = WordList::default();
    Tokenizer::new(AnalysisVersion::Two, orthography).split(text, &mut list);
    let words = list.words().iter().map(|&word| str::from_utf8(list.bytes_of(word)).unwrap());
    words.collect::<Vec<_>>().join(" ")
}

fn assert_words(cases: &[(&str, &str)]) {
    for (text, expected) in cases {
        assert_eq!(words_under(Orthography::PLAIN, text), *expected, "{text}");
    }
}

#[test]
fn plain_punctuation_only_separates() {
    assert_words(&[
        ("  Oil -- tops, (100) \"dollars\"!?… *really*", "oil tops 100 dollars really"),
        (
            "java.io.File fell.Then user_id a/b #tag @bob key=value",
            "java io file fell then user id a b tag bob key value",
        ),
        ("covid-19 2008-01-31 5%-7% --5 pre- and post-war", "covid 19 2008 01 31 5 % 7 % 5 pre and post war"),
        ("U.S.-made, J.K. x.org Acme™ │ Johnson&Johnson", "us made jk x org acme johnson johnson"),
        ("?! {} … — 。", ""),
    ]);
}

#[test]
fn signs_currencies_and_symbols_count() {
    assert_words(&[
        ("-5 +5 −5 (–5) 气温-5 .5 -.5 v1.2.3 1,5", "-5 +5 -5 -5 气温 -5 0.5 -0.5 v1.2.3 1,5"),
        ("$5 5$ € 5 -£5 $-5 5% 20°C", "$ 5 5 $ € 5 £ -5 $ -5 5 % 20 ° c"),
        (
            "C C++ C#7 F# g++11 AT&T 'BBB-' A+ Disney+ .NET",
            "c c++ c# 7 f# g++ 11 at&t bbb- a+ disney + .net net",
        ),
        ("x<y x != y x≠y x>=y 2*3 2 ^ 3 10² 1½", "x < y x ≠ y x ≠ y x ≥ y 2 * 3 2 ^ 3 10 ^ 2 1 1 ⁄ 2"),
        ("good :) bad :-( f(x:) ❤️❤ 🇫🇷🇩🇪👍🏽ok", "good :) bad :( f x ❤ ❤ 🇫🇷 🇩🇪 👍 🏽 ok"),
    ]);
}

#[test]
fn case_makes_no_difference_in_any_script() {
    assert_words(&[
        ("ΟΔΟΣ οδός ЁЛКА ёлка йод", "οδοσ οδοσ елка елка йод"),
        ("İZMİR izmir KIRMIZI kırmızı Straße", "izmir izmir kirmizi kirmizi strasse"),
    ]);
    let turkish = Orthography { has_dotless_i: true, ..Orthography::PLAIN };
    assert_eq!(words_under(turkish, "İZMİR SICAK sıcak"), "izmir sıcak sicak sıcak sicak");
    assert_eq!(words_under(turkish, "SICAK"), "sıcak sicak");
}

#[test]
fn a_word_with_accents_has_two_spellings() {
    assert_words(&[("CAFE\u{301} Łódź œuf हिंदी", "café cafe łódź lodz œuf oeuf हिंदी")]);
    let german = Orthography { has_umlaut_digraphs: true, ..Orthography::PLAIN };
    assert_eq!(words_under(german, "Mueller Müller Steuer"), "mueller muller müller muller steuer");
}

#[test]
fn korean_and_unspaced_scripts_give_pairs() {
    assert_words(&[
        ("서울에서 비가 안", "서울 울에 에서 비 비가 안"),
        ("油价上涨100美元", "油价 价上 上涨 100 美元"),
    ]);
}

#[test]
fn any_text_is_split_into_words_that_are_not_empty() {
    let alphabet: Vec<_> = "aeczIİ019`{/ .,'&+-#$€*^:)<=é\u{301}\u{200d}🇫🏴\u{e0067}가油²".chars().collect();
    let all_rules = Orthography {
        expand: |word| (word == "'a").then_some(""),
        from_endings: &["a"],
        has_dotless_i: true,
        has_umlaut_digraphs: true,
        has_thousands_commas: true,
    };
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..100_000 {
        let text: String = (0..6).map(|_| alphabet[rng.random_range(..alphabet.len())]).collect();
        let mut list = WordList::default();
        Tokenizer::new(AnalysisVersion::Two, all_rules).split(&text, &mut list);
        assert!(list.words().iter().all(|&word| !list.bytes_of(word).is_empty()), "{text:?}");
        let words = words_under(Orthography::PLAIN, &text);
        let is_empty = words.is_empty();
        // The fast path takes no word that ends in a tab. Only arithmetic tells a tab from a space.
        if !text.contains(['*', '^']) {
            assert_eq!(words_under(Orthography::PLAIN, &(text.replace(' ', "\t") + "\t")), words, "{text:?}");
        }
        assert_eq!(has_words(AnalysisVersion::Two, &text), !is_empty, "{text:?}");
    }
}
