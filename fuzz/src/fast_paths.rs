//! Fuzzes the fast paths of decoding and of text analysis, against the general ones.

use streamlsh_connectors::fields::{Fields, fast_paths};
use streamlsh_core::text::{self, Analysis};

/// The first byte of `input` chooses a language and the user's fields. The rest is lines of JSON, and also texts.
pub(crate) fn fast_paths(input: &[u8]) {
    let Some((&choice, rest)) = input.split_first() else { return };
    let lines = String::from_utf8_lossy(rest);
    let mut fields = Fields::default();
    match choice % 4 {
        1 => fields.text.push("a".into()),
        2 => fields.vector = Some("a".into()),
        3 => fields.id = Some("a".into()),
        _ => {}
    }
    assert_eq!(fast_paths::first_misread(&fields, lines.split('\n')), None);
    let language = ["en", "de", "fr", "tr", "none"][usize::from(choice / 4) % 5].parse().unwrap();
    assert_eq!(text::first_misread(Analysis { language, ..Analysis::default() }, lines.split('~')), None);
}
