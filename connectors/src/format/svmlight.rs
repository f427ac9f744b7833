//! The `svmlight` format, which LIBSVM shares: `LABEL [qid:N] INDEX:VALUE ... [# COMMENT]`.

use std::borrow::Cow;

use streamlsh_core::Invalid;

use super::{Codec, Syntax};
use crate::fields::{Object, Value};
use crate::record::entry::Role;

/// Both the codec and the syntax of the format.
#[derive(Clone)]
pub(super) struct Svmlight;

impl Codec for Svmlight {
    fn extensions(&self) -> &[&str] {
        &["svm", "libsvm"]
    }

    fn syntax(&self, _: Role) -> Option<&'static dyn Syntax> {
        Some(&Self)
    }
}

/// Splits a line into its label, its `qid`, its pairs and its comment. Any may be empty.
fn parts(line: &str) -> [&str; 4] {
    fn first_word(text: &str) -> (&str, &str) {
        text.trim_start().split_once(char::is_whitespace).unwrap_or((text.trim_start(), ""))
    }
    let (line, comment) = line.split_once('#').unwrap_or((line, ""));
    let (label, rest) =
        Some(first_word(line)).filter(|(label, _)| !label.contains(':')).unwrap_or(("", line));
    let (qid, pairs) = rest.trim_start().strip_prefix("qid:").map_or(("", rest), first_word);
    [label, qid, pairs, comment.trim()]
}

/// Whether the first `lines` of a source look like this format.
pub(super) fn is_likely(lines: &[Cow<'_, str>]) -> bool {
    let is_number = |text: &str| text.parse::<f64>().is_ok();
    let is_pair = |pair: &str| {
        pair.split_once(':').is_some_and(|(index, value)| index.parse::<u64>().is_ok() && is_number(value))
    };
    let mut records = lines.iter().filter(|line| Svmlight.is_record(line.as_bytes())).map(|line| parts(line));
    // Only the first pairs are checked, since the sample may end in the middle of a very long line.
    let is_record = |[label, _, pairs, _]: [&str; 4]| {
        label.split_terminator(',').all(is_number) && pairs.split_whitespace().take(100).all(is_pair)
    };
    records.clone().all(is_record) && records.any(|[.., pairs, _]| !pairs.trim().is_empty())
}

impl Syntax for Svmlight {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        let named = ["label", "qid", "sparse", "comment"].into_iter().zip(parts(text));
        Ok(Object::new(named.map(|(key, text)| (key.into(), Value::plain(text))).collect()))
    }

    fn is_record(&self, bytes: &[u8]) -> bool {
        !bytes.trim_ascii_start().starts_with(b"#")
    }
}
