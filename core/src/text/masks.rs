//! Masks: stretches of text that all count as the same term, however they are spelled.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::{Invalid, invalid};

crate::named_enum! {
    /// A kind of token of which each counts as the same term.
    #[derive(PartialOrd, Ord)]
    Mask {
        /// URLs, and short links such as `t.co/x1`.
        Links = "links",
        /// Names after an `@`.
        Mentions = "mentions",
        /// Any token with a digit, such as `42`, `10.0.0.1:80` or `job_7f3a`.
        Numbers = "numbers",
    }
}

impl Mask {
    fn pattern(self) -> &'static str {
        // Links and numbers end where a script without spaces begins.
        match self {
            Self::Links => concat!(
                r"(?-u:(?i:[a-z][a-z0-9+]*://|\bwww\.)",
                // A bare host is in lower case and does not end in `.js`, unlike `ASP.NET/C#` and
                // `node.js/deno`.
                r"|\b(?:[a-z0-9-]+\.)+(?:[a-ik-z][a-z]+|j[a-rt-z][a-z]*)/)",
                r#"[[^\s<>"]&&[\p{ascii}\p{Latin}\p{Greek}\p{Cyrillic}\p{Arabic}]]+"#
            ),
            Self::Mentions => r"(?-u:\B)@[\p{Latin}\p{Greek}\p{Cyrillic}0-9_]+(?:[-.@][a-zA-Z0-9_]+)*",
            Self::Numbers => concat!(
                r"[-+]?(?:[\p{Latin}\p{Greek}\p{Cyrillic}]+[-_.]*)*\d",
                r"(?:[-_.]*[\p{Latin}\p{Greek}\p{Cyrillic}\d]|[,:/+]\d)*"
            ),
        }
    }
}

/// A regular expression, in the syntax of the `regex` crate. All its matches count as the same term.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct MaskPattern(Regex);

impl PartialEq for MaskPattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl FromStr for MaskPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Regex::new(text).map(Self).map_err(|error| invalid!("{error}"))
    }
}

impl fmt::Display for MaskPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[doc(hidden)]
impl From<MaskPattern> for String {
    fn from(pattern: MaskPattern) -> Self {
        pattern.to_string()
    }
}

#[doc(hidden)]
impl TryFrom<String> for MaskPattern {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

/// A stretch of a text.
#[derive(Clone)]
pub(super) struct Stretch {
    pub(super) range: Range<usize>,
    /// The number of the mask that covers it, if one does.
    pub(super) mask: Option<usize>,
}

/// Cuts texts into the stretches that masks cover, and those between them.
pub(super) struct Masker {
    patterns: Vec<Regex>,
    stretches: Vec<Stretch>,
    uncut: Vec<Stretch>,
}

impl Masker {
    /// Each mask applies to what the ones before it have left: the user's `patterns` first, and then the
    /// `kinds`.
    pub(super) fn new(patterns: &[MaskPattern], kinds: &[Mask]) -> Self {
        let kinds = kinds.iter().map(|kind| Regex::new(kind.pattern()).expect("the tests use each pattern"));
        let patterns = patterns.iter().map(|pattern| pattern.0.clone()).chain(kinds).collect();
        Self { patterns, stretches: Vec::new(), uncut: Vec::new() }
    }

    /// The stretches of `text`, in order. A match of no characters masks nothing.
    #[inline]
    pub(super) fn cut(&mut self, text: &str) -> &[Stretch] {
        let Self { patterns, stretches, uncut } = self;
        stretches.clear();
        stretches.push(Stretch { range: 0..text.len(), mask: None });
        for (number, pattern) in patterns.iter().enumerate() {
            std::mem::swap(stretches, uncut);
            stretches.clear();
            for Stretch { range, mask } in uncut.drain(..) {
                let mut done = range.start;
                // A pattern sees the text before the stretch too, so that `^` and `\b` keep their meanings.
                let mut from = range.start;
                while mask.is_none()
                    && from < range.end
                    && let Some(found) = pattern.find_at(&text[..range.end], from)
                {
                    from = found.end().max(found.start() + 1);
                    if !found.is_empty() {
                        stretches.push(Stretch { range: done..found.start(), mask: None });
                        stretches.push(Stretch { range: found.range(), mask: Some(number) });
                        done = found.end();
                    }
                }
                stretches.push(Stretch { range: done..range.end, mask });
            }
        }
        stretches
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `text` with each masked stretch replaced by the number of its mask, in brackets.
    fn masked(patterns: &[&str], kinds: &[Mask], text: &str) -> String {
        let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.parse().unwrap()).collect();
        let show = |Stretch { range, mask }: &Stretch| {
            mask.map_or(text[range.clone()].into(), |mask| format!("[{mask}]"))
        };
        Masker::new(&patterns, kinds).cut(text).iter().map(show).collect()
    }

    #[test]
    fn each_kind_masks_its_tokens_whole() {
        let numbers = "blk_-16 from /10.0.0.1:80 took -1,200.5ms, id=fe80-abcd-e2 retries:3. 涨100元";
        assert_eq!(
            masked(&[], &[Mask::Numbers], numbers),
            "[0] from /[0] took [0], id=[0] retries:[0]. 涨[0]元"
        );
        let links =
            "See HTTPS://a.example/x?y=1 or t.co/Zz, www.example.org看 and/or node.js/deno ASP.NET/C#";
        assert_eq!(masked(&[], &[Mask::Links], links), "See [0] or [0] [0]看 and/or node.js/deno ASP.NET/C#");
        let mentions = "@ann_1: ask @bob@social.example. Not eve@example.org @ noon";
        assert_eq!(masked(&[], &[Mask::Mentions], mentions), "[0]: ask [0]. Not eve@example.org @ noon");
    }

    #[test]
    fn earlier_masks_win_and_empty_matches_mask_nothing() {
        let kinds = [Mask::Links, Mask::Numbers];
        assert_eq!(masked(&[r"user \w+", "^é", "z*"], &kinds, "éé user b0é t.co/1 7"), "[1]é [0] [3] [4]");
    }
}
