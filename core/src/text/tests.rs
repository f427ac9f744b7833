//! Tests of whole analyses: which texts count as the same, and which do not.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::record::{Content, Term};

fn in_language(language: &str) -> Analysis {
    Analysis { language: language.parse().unwrap(), ..Analysis::default() }
}

/// The cosine of two texts when all terms weigh the same, to three decimals.
fn cosine(analysis: &Analysis, a: &str, b: &str) -> f32 {
    let mut analyzer = Analyzer::new(TermWeights::equal(analysis.clone()).into(), 0);
    let [a, b] = [a, b].map(|text| analyzer.terms(text).to_vec());
    let dot = |a: &[(Term, f32)], b: &[(Term, f32)]| {
        a.iter().flat_map(|x| b.iter().filter(|y| x.0 == y.0).map(|y| x.1 * y.1)).sum::<f32>()
    };
    (dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt() * 1000.0).round() / 1000.0
}

fn terms(language: &str, shingles: u8, text: &str) -> Vec<Term> {
    let analysis = Analysis { shingles: shingles.try_into().unwrap(), ..in_language(language) };
    Analyzer::new(TermWeights::equal(analysis).into(), 0).terms(text).iter().map(|&(term, _)| term).collect()
}

fn spelled(words: &[&str]) -> Vec<Term> {
    let mut terms: Vec<_> = words.iter().map(|word| Term::new(word)).collect();
    terms.sort();
    terms
}

#[test]
fn stop_words_go_and_the_rest_is_stemmed() {
    assert_eq!(terms("en", 1, "The banks are running a bank"), spelled(&["bank", "run"]));
    assert_eq!(terms("de", 1, "Die Katzen und daß"), spelled(&["katz"]));
    assert_eq!(terms("none", 1, "The banks"), spelled(&["the", "banks"]));
}

#[test]
fn a_chunk_has_the_same_terms_whether_it_is_looked_up_or_scanned() {
    #[rustfmt::skip]
    const PIECES: [&str; 40] = [
        " ", " ", " ", " ", "\n", "\t", "\0", "a", "The", "Banks", "I", "2", "1,000", ".", "-", "+", "*", "^", "'", "s",
        "can't", "l'", "&", "$", "%", ":)", "(", "#", "é", "ue", "dan", "²", "涨", "한국", "\u{301}", "\u{a0}", "🇫", "<b>",
        "fourteen_bytes", "internationalization",
    ];
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let masked = Analysis { masks: vec![Mask::Numbers], is_html: true, ..Analysis::default() };
    for analysis in ["en", "de", "fr", "tr", "none"].map(in_language).into_iter().chain([masked]) {
        let text = |_| (0..rng.random_range(1..60)).map(|_| *PIECES.choose(&mut rng).unwrap()).collect();
        let mut texts: Vec<String> = (0..3000).map(text).collect();
        texts.push(texts.concat());
        assert_eq!(first_misread(analysis, texts.iter().map(String::as_str)), None);
    }
}

#[test]
fn a_text_whose_only_word_is_a_dropped_ending_is_one_term() {
    assert_eq!(terms("en", 2, "('s)"), spelled(&["('s)"]));
    assert_eq!(first_misread(in_language("en"), ["('s)"]), None);
}

#[test]
fn a_text_of_stop_words_keeps_them() {
    assert_eq!(terms("en", 1, "I am"), spelled(&["i", "am"]));
}

#[test]
fn shingles_keep_word_order() {
    let (forward, backward) = (terms("en", 2, "red green blue"), terms("en", 2, "blue green red"));
    assert_eq!(forward.len(), 2);
    assert!(forward.iter().all(|term| !backward.contains(term)));
    assert!(forward.contains(&terms("en", 2, "green blue")[0]));
}

#[test]
fn short_texts_make_one_shingle_of_their_own() {
    assert_eq!(terms("en", 5, "red green").len(), 1);
    assert_ne!(terms("en", 5, "red"), terms("en", 5, "blue"));
}

#[test]
fn negation_and_direction_count_in_every_language() {
    let words = [
        ("ar", "لا لم لن ليس غير مع بدون فوق تحت قبل بعد ضد إلى من داخل خارج"),
        ("da", "ikke ingen aldrig op ned ind ud over under før efter for mod med uden til fra på"),
        ("de", "nicht kein nie auf ab aus an über unter vor nach für gegen mit ohne zu von in"),
        ("el", "δεν μην όχι ποτέ πάνω κάτω μέσα έξω πριν μετά υπέρ κατά με χωρίς προς από"),
        (
            "en",
            "not no nor never up down in out on off above below over under before after for against with \
                without to from more less all some won",
        ),
        (
            "es",
            "no ni nunca arriba abajo dentro fuera sobre bajo antes después para contra con sin a desde más menos",
        ),
        ("fi", "ei en eivät ylös alas sisään ulos yli alle ennen jälkeen puolesta vastaan kanssa ilman"),
        ("fr", "ne pas non jamais sur sous dans hors avant après pour contre avec sans à vers plus moins"),
        ("hu", "nem ne sem soha fel le be ki fölött alatt előtt után mellett ellen nélkül"),
        ("it", "non mai su giù dentro fuori sopra sotto prima dopo per contro con senza a da più meno"),
        ("nl", "niet geen nooit op neer in uit aan af boven onder voor na tegen met zonder naar meer"),
        ("no", "ikke ingen aldri opp ned inn ut over under før etter for mot med uten til fra på av"),
        (
            "pt",
            "não nem nunca acima abaixo dentro fora sobre sob antes depois para contra com sem mais menos",
        ),
        ("ro", "nu nici sus jos în din peste sub înainte după pentru contra cu fără spre"),
        ("ru", "не нет ни никогда вверх вниз в из над под до после за против с без к от"),
        ("sv", "inte ej ingen aldrig upp ner in ut över under före efter för mot med utan till från på av"),
        ("tr", "değil yok hiç yukarı aşağı içeri dışarı önce sonra için karşı ile az çok"),
    ];
    let mut lost = Vec::new();
    for (language, words) in words {
        let mut seen = vec![terms(language, 1, "x1")];
        for word in words.split_whitespace() {
            let found = terms(language, 1, &format!("x1 {word}"));
            if seen.contains(&found) {
                lost.push((language, word));
            }
            seen.push(found);
        }
    }
    assert_eq!(lost, []);
    assert_eq!(cosine(&in_language("tr"), "şeker", "şekersiz"), 0.0);
    for (language, to, from) in [
        ("fi", "Ouluun", "Oulusta"),
        ("hu", "kertbe", "kertből"),
        ("ro", "la Cluj", "de la Cluj"),
        ("tr", "Ankara'ya", "Ankara'dan"),
        ("tr", "eve", "evden"),
    ] {
        assert!((0.4..0.9).contains(&cosine(&in_language(language), to, from)), "{from}");
    }
}

#[test]
fn contractions_and_case_make_no_difference() {
    for (language, a, b) in [
        ("en", "It DOESN’T work; we can't, and won't", "it does not work - we cannot and will not"),
        ("en", "The U.S.'s banks dont owe $1,000", "US bank do not owe 1000 $"),
        ("fr", "L'eau n'est pas au robinet", "eau ne pas à le robinet"),
        ("it", "Nell'acqua dell'isola", "in acqua di isola"),
        ("de", "IM GROSSEN HAUS", "in dem großen Haus"),
        ("el", "ΣΤΗΝ ΑΘΗΝΑ", "σε Αθήνα"),
        ("nl", "Auto's", "auto"),
        ("ro", "N-am ieșit", "nu am ieşit"),
        ("tr", "ISPARTA'DA İŞÇİ", "Isparta işçi"),
    ] {
        assert_eq!(cosine(&in_language(language), a, b), 1.0, "{a}");
    }
}

#[test]
fn a_match_without_the_accents_is_found_and_scores_less() {
    let english = Analysis::default();
    assert_eq!(
        [("São", "sao"), ("bán", "bàn"), ("thé", "the tea")].map(|(a, b)| cosine(&english, a, b)),
        [0.707, 0.5, 0.0]
    );
    for (language, a, b) in [
        ("es", "información", "informacion"),
        ("es", "información", "informaciones"),
        ("fr", "sécurité", "securite"),
        ("de", "Müller", "Mueller"),
        ("tr", "Istanbul", "İstanbul"),
    ] {
        assert!(cosine(&in_language(language), a, b) > 0.7, "{a} {b}");
    }
    assert_eq!(terms("en", 2, "São Paulo café"), terms("en", 2, "sao paulo cafe"));
}

#[test]
fn version_1_drops_what_it_always_has() {
    let first = Analysis { version: AnalysisVersion::One, ..Analysis::default() };
    assert_eq!(cosine(&first, "C++ is not up -5 🔥", "c down 5"), 1.0);
    let emoji = Content::text("🔥".into()).unwrap();
    assert!(first.admits(&emoji).is_err() && Analysis::default().admits(&emoji).is_ok());
}

#[test]
fn own_stop_words_masks_and_markup_work_under_both_versions() {
    for version in [AnalysisVersion::One, AnalysisVersion::Two] {
        let base = Analysis { version, ..Analysis::default() };
        let own = Analysis { stop_words: Some(["FÜR".to_owned()].into()), ..base.clone() };
        assert_eq!([cosine(&own, "für oil", "oil"), cosine(&own, "the oil", "oil")], [1.0, 0.707]);

        let masked = Analysis { masks: vec![Mask::Links, Mask::Numbers], ..base.clone() };
        assert_eq!(cosine(&masked, "job 17 t.co/a", "job x9-b http://b.example"), 1.0);
        assert_eq!(cosine(&masked, "job 17", "job t.co/1"), 0.5);

        let html = Analysis { is_html: true, ..base };
        assert_eq!(cosine(&html, "<p class=x>oil&nbsp;<b>p</b>rice</p>", "oil price"), 1.0);
        assert!(html.admits(&Content::text("<img src='a.png'>".into()).unwrap()).is_err());
    }
}
