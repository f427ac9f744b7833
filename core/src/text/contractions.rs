//! Each language's contractions, as [`Orthography::expand`](crate::base::words::Orthography) needs them.
//!
//! Contractions of a preposition and an article give just the preposition, since articles are stop words.

pub(super) fn english(contraction: &str) -> Option<&'static str> {
    // This test spares nearly all words the comparisons below.
    if !matches!(contraction.as_bytes(), [b'\'', ..] | [.., b'\'', _] | [.., b'n' | b'o', b't']) {
        return None;
    }
    Some(match contraction {
        "can't" | "cant" | "cannot" => "can not",
        "won't" | "wont" => "will not",
        "shan't" => "shall not",
        "don't" | "dont" => "do not",
        "doesn't" | "doesnt" => "does not",
        "didn't" | "didnt" => "did not",
        "isn't" | "isnt" | "ain't" | "aint" => "is not",
        "aren't" | "arent" => "are not",
        "wasn't" | "wasnt" => "was not",
        "weren't" | "werent" => "were not",
        "hasn't" | "hasnt" => "has not",
        "haven't" | "havent" => "have not",
        "hadn't" | "hadnt" => "had not",
        "couldn't" | "couldnt" => "could not",
        "shouldn't" | "shouldnt" => "should not",
        "wouldn't" | "wouldnt" => "would not",
        "mustn't" => "must not",
        "mightn't" => "might not",
        "needn't" => "need not",
        "let's" => "let us",
        "'m" => "am",
        "'re" => "are",
        "'ve" => "have",
        "'ll" => "will",
        "'d" => "would",
        // A possessive, "is" or "has".
        "'s" => "",
        _ => return None,
    })
}

pub(super) fn dutch(contraction: &str) -> Option<&'static str> {
    Some(match contraction {
        "m'n" => "mijn",
        "z'n" => "zijn",
        "zo'n" => "zo een",
        "'s" => "",
        _ => return None,
    })
}

pub(super) fn french(contraction: &str) -> Option<&'static str> {
    Some(match contraction {
        "l'" => "le",
        "d'" => "de",
        "j'" => "je",
        "m'" => "me",
        "t'" => "te",
        "s'" => "se",
        "c'" => "ce",
        "n'" => "ne",
        "qu'" => "que",
        "jusqu'" => "jusque",
        "lorsqu'" => "lorsque",
        "puisqu'" => "puisque",
        "quoiqu'" => "quoique",
        "au" | "aux" => "à",
        _ => return None,
    })
}

pub(super) fn german(contraction: &str) -> Option<&'static str> {
    Some(match contraction {
        "im" | "ins" => "in",
        "am" | "ans" => "an",
        "zum" | "zur" => "zu",
        "vom" => "von",
        "beim" => "bei",
        "aufs" => "auf",
        "fürs" => "für",
        "'s" => "",
        _ => return None,
    })
}

/// Folding has dropped the accents, and made each final sigma an ordinary one.
pub(super) fn greek(contraction: &str) -> Option<&'static str> {
    Some(match contraction {
        "σ'" | "στο" | "στον" | "στη" | "στην" | "στα" | "στισ" | "στουσ" => "σε",
        "απ'" => "απο",
        "μ'" => "με",
        "γι'" => "για",
        "θ'" => "θα",
        "ν'" => "να",
        "τ'" => "το",
        _ => return None,
    })
}

pub(super) fn italian(contraction: &str) -> Option<&'static str> {
    Some(match contraction {
        "l'" => "lo",
        "un'" => "una",
        "c'" => "ci",
        "m'" => "mi",
        "t'" => "ti",
        "s'" => "si",
        "d'" | "dell'" => "di",
        "all'" | "ad" | "al" | "allo" | "alla" | "ai" | "agli" | "alle" => "a",
        "dall'" | "dal" | "dallo" | "dalla" | "dai" | "dagli" | "dalle" => "da",
        "nell'" | "nel" | "nello" | "nella" | "nei" | "negli" | "nelle" => "in",
        "sull'" | "sul" | "sullo" | "sulla" | "sui" | "sugli" | "sulle" => "su",
        "coll'" | "col" | "coi" => "con",
        "quest'" => "questo",
        "quell'" => "quello",
        "anch'" => "anche",
        "senz'" => "senza",
        "com'" => "come",
        "cos'" => "cosa",
        "dov'" => "dove",
        _ => return None,
    })
}

pub(super) fn portuguese(contraction: &str) -> Option<&'static str> {
    Some(match contraction {
        "no" | "na" | "nos" | "nas" | "num" | "numa" => "em",
        "pelo" | "pela" | "pelos" | "pelas" => "por",
        "aos" | "à" | "às" => "ao",
        "pra" => "para",
        "d'" => "de",
        _ => return None,
    })
}

/// A hyphen has split `n-am` already.
pub(super) fn romanian(contraction: &str) -> Option<&'static str> {
    Some(match contraction {
        "n" => "nu",
        "s" => "se",
        "l" => "îl",
        "într" => "în",
        "dintr" => "din",
        _ => return None,
    })
}

pub(super) fn spanish(contraction: &str) -> Option<&'static str> {
    (contraction == "al").then_some("a")
}
