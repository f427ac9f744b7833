//! The languages that have a Snowball stemmer and a list of stop words.

use std::fmt;
use std::str::FromStr;

use rust_stemmers::{Algorithm, Stemmer};
use serde::{Deserialize, Serialize};

use super::{contractions, stop_lists};
use crate::base::words::{AnalysisVersion, Orthography};
use crate::{Invalid, invalid};

/// The name, ISO 639-1 code and stemmer of each language.
const KNOWN: [(&str, &str, Algorithm); 17] = [
    ("arabic", "ar", Algorithm::Arabic),
    ("danish", "da", Algorithm::Danish),
    ("dutch", "nl", Algorithm::Dutch),
    ("english", "en", Algorithm::English),
    ("finnish", "fi", Algorithm::Finnish),
    ("french", "fr", Algorithm::French),
    ("german", "de", Algorithm::German),
    ("greek", "el", Algorithm::Greek),
    ("hungarian", "hu", Algorithm::Hungarian),
    ("italian", "it", Algorithm::Italian),
    ("norwegian", "no", Algorithm::Norwegian),
    ("portuguese", "pt", Algorithm::Portuguese),
    ("romanian", "ro", Algorithm::Romanian),
    ("russian", "ru", Algorithm::Russian),
    ("spanish", "es", Algorithm::Spanish),
    ("swedish", "sv", Algorithm::Swedish),
    ("turkish", "tr", Algorithm::Turkish),
];

/// The language of a text, which decides the stop words that are dropped and how words are stemmed.
///
/// It parses from an English name such as `german`, an ISO 639-1 code such as `de`, or `none`, which drops
/// and stems nothing. The default is English. The others are Arabic, Danish, Dutch, Finnish, French, German,
/// Greek, Hungarian, Italian, Norwegian, Portuguese, Romanian, Russian, Spanish, Swedish and Turkish.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Language(Option<&'static (&'static str, &'static str, Algorithm)>);

impl Language {
    pub(super) fn stemmer(self) -> Option<Stemmer> {
        self.0.map(|&(_, _, algorithm)| Stemmer::create(algorithm))
    }

    pub(super) fn stop_words(self, version: AnalysisVersion) -> Vec<&'static str> {
        match (self.0, version) {
            (None, _) => Vec::new(),
            (Some(&(_, code, _)), AnalysisVersion::One) => stop_words::get(code).to_vec(),
            (Some((_, code, _)), AnalysisVersion::Two) => stop_lists::of(code).split_whitespace().collect(),
        }
    }

    pub(super) fn orthography(self) -> Orthography {
        let with = |expand| Orthography { expand, ..Orthography::PLAIN };
        match self.0.map(|&(_, code, _)| code) {
            Some("de") => Orthography { has_umlaut_digraphs: true, ..with(contractions::german) },
            Some("el") => with(contractions::greek),
            Some("en") => Orthography { has_thousands_commas: true, ..with(contractions::english) },
            Some("es") => with(contractions::spanish),
            Some("fi") => Orthography { from_endings: &["sta", "stä", "lta", "ltä"], ..Orthography::PLAIN },
            Some("fr") => with(contractions::french),
            Some("hu") => Orthography {
                from_endings: &["ból", "ből", "ról", "ről", "tól", "től"],
                ..Orthography::PLAIN
            },
            Some("it") => with(contractions::italian),
            Some("nl") => with(contractions::dutch),
            Some("pt") => with(contractions::portuguese),
            Some("ro") => with(contractions::romanian),
            Some("tr") => Orthography {
                from_endings: &["dan", "den", "tan", "ten"],
                has_dotless_i: true,
                ..Orthography::PLAIN
            },
            _ => Orthography::PLAIN,
        }
    }

    /// Whether the stemmer would cut off the ending by which `word` negates, or gives a direction.
    pub(super) fn stemming_loses_meaning(self, word: &str) -> bool {
        match self.0 {
            Some((_, "el", _)) => matches!(word, "κατα" | "κατω"),
            Some((_, "es" | "pt", _)) => word == "nada",
            Some((_, "fi", _)) => word == "ennen",
            Some((_, "sv", _)) => word == "före",
            Some((_, "tr", _)) => ["siz", "sız", "suz", "süz"].iter().any(|ending| word.ends_with(ending)),
            _ => false,
        }
    }
}

impl Default for Language {
    fn default() -> Self {
        Self(KNOWN.iter().find(|(name, ..)| *name == "english"))
    }
}

impl FromStr for Language {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.to_ascii_lowercase();
        match KNOWN.iter().find(|(name, code, _)| text == *name || text == *code) {
            None if text != "none" => {
                Err(invalid!("expected none or one of: {}", KNOWN.map(|(name, ..)| name).join(", ")))
            }
            known => Ok(Self(known)),
        }
    }
}

impl fmt::Display for Language {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.map_or("none", |(name, ..)| name))
    }
}

#[doc(hidden)]
impl From<Language> for String {
    fn from(language: Language) -> Self {
        language.to_string()
    }
}

#[doc(hidden)]
impl TryFrom<String> for Language {
    type Error = Invalid;

    fn try_from(name: String) -> Result<Self, Invalid> {
        name.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_language_has_stop_words_and_the_manual_lists_them() {
        for (name, code, _) in KNOWN {
            let language: Language = code.parse().unwrap();
            assert_eq!(language.to_string(), name);
            assert!(!language.stop_words(AnalysisVersion::One).is_empty(), "{name}");
            let listed = format!("| `{name}` | {} |", language.stop_words(AnalysisVersion::Two).join(" "));
            assert!(
                include_str!("../../../docs/stop-words.md").lines().any(|line| line == listed),
                "{listed}"
            );
        }
    }
}
