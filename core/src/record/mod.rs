//! Records as users write them: parsed and checked, but not yet analysed.

pub mod filter;
mod membership;
mod question;

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::membership::Membership;
pub use self::question::{Limits, Question, Top};
use crate::base::bounds::{self, MAX_DIMENSION, MAX_TERMS};
use crate::base::budget::allocated;
use crate::base::scope::ScopeHash;
use crate::base::words::{self, AnalysisVersion};
use crate::base::{hash, sort};
use crate::{Invalid, invalid, kernels};

/// The name of an item or a query. Short ones need no allocation.
pub type Id = compact_str::CompactString;

/// The hash of a word, a shingle, a set member or a sparse index.
///
/// It has 48 bits. Among ten million live terms, one query term in 28 million collides with another term.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Term(pub(crate) u64);

impl Term {
    /// How the spelling begins that gives a term by its hash. Twelve hexadecimal digits follow.
    const LITERAL: &str = "#term:";

    /// The term with this spelling.
    #[inline]
    pub fn new(spelling: &str) -> Self {
        let literal = spelling.strip_prefix(Self::LITERAL).filter(|digits| digits.len() == 12);
        let hash = literal.and_then(|digits| u64::from_str_radix(digits, 16).ok());
        hash.map_or_else(|| Self::from_hash(hash::of_text(spelling)), Self)
    }

    /// A spelling of this term. The original one is not kept.
    pub(crate) fn literal(self) -> String {
        format!("{}{:012x}", Self::LITERAL, self.0)
    }

    pub(crate) fn from_hash(hash: u64) -> Self {
        Self(hash >> 16)
    }

    /// The term as the records of one `scope` store it, so that they have lists of their own. Only its low 16 bits
    /// change, and a second call changes them back.
    pub(crate) fn salted(self, scope: ScopeHash) -> Self {
        Self(self.0 ^ u64::from(scope.0 as u16))
    }

    /// The bits that are the same in every scope.
    pub(crate) fn unsalted_bits(self) -> u32 {
        (self.0 >> 16) as u32
    }

    /// The low 32 bits, which are all that sketches use. A collision in them can add a candidate, but never a
    /// match.
    pub(crate) fn short(self) -> u32 {
        self.0 as u32
    }
}

/// What a record is compared by: a text, a vector or a set. The constructors ensure that it can be scored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Content(pub(crate) Form);

/// The forms of [`Content`], each with the invariant that its constructor ensures.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Form {
    /// Has at least one word.
    Text(String),
    /// Finite, and not all zero.
    Dense(Vec<f32>),
    /// Sorted, distinct and not empty; weights are finite and not zero.
    Sparse(Vec<(Term, f32)>),
    /// Sorted, distinct and not empty.
    Set(Vec<Term>),
}

/// The refusal of a text that would have no terms.
pub(crate) fn no_words() -> Invalid {
    invalid!(Content: "the text has no words, and so no features")
}

impl Content {
    /// Text in any script, in which some version of analysis finds a word. The run's own analysis may still
    /// refuse it.
    pub fn text(text: String) -> Result<Self, Invalid> {
        if words::has_more_words_than(AnalysisVersion::One, MAX_TERMS, &text) {
            return Err(bounds::exceeded(MAX_TERMS, "words"));
        }
        if !words::has_words(AnalysisVersion::Two, &text) && !words::has_words(AnalysisVersion::One, &text) {
            return Err(no_words());
        }
        Ok(Self(Form::Text(text)))
    }

    /// A dense vector. An empty one passes here, so that [`Kind::admits`] can name both lengths.
    pub fn dense(values: Vec<f32>) -> Result<Self, Invalid> {
        if values.len() > MAX_DIMENSION {
            return Err(bounds::exceeded(MAX_DIMENSION, "components"));
        }
        // Check all components first without an early exit, which lets the compiler vectorise the loop.
        let are_finite = values.iter().fold(true, |all, value| all & value.is_finite());
        if !are_finite && let Some(index) = values.iter().position(|value| !value.is_finite()) {
            return Err(invalid!(Value: "component {index} of the vector is not a finite 32-bit number"));
        }
        if !values.is_empty() && values.iter().all(|&value| value == 0.0) {
            return Err(invalid!(Content: "the vector is all zeros, so it has no direction"));
        }
        Ok(Self(Form::Dense(values)))
    }

    /// A sparse vector. The weights of a repeated term add up.
    pub fn sparse(mut weights: Vec<(Term, f32)>) -> Result<Self, Invalid> {
        weights.sort_by_key(|&(term, _)| term);
        weights.dedup_by(|repeat, first| {
            let same = repeat.0 == first.0;
            if same {
                first.1 += repeat.1;
            }
            same
        });
        if weights.iter().any(|(_, weight)| !weight.is_finite()) {
            return Err(invalid!(Value: "a weight of the sparse vector is not a finite 32-bit number"));
        }
        weights.retain(|&(_, weight)| weight != 0.0);
        if weights.is_empty() {
            return Err(invalid!(Content: "the sparse vector is empty or all zeros, so it has no direction"));
        }
        Ok(Self(Form::Sparse(weights)))
    }

    /// A set. Repeated members count once.
    pub fn set(mut members: Vec<Term>) -> Result<Self, Invalid> {
        if members.is_empty() {
            return Err(invalid!(Content: "the set is empty, and so has no features"));
        }
        sort::by_hash(&mut members, |term| term.0);
        members.dedup();
        Ok(Self(Form::Set(members)))
    }

    /// Whether the content has the invariants that the constructors ensure. Deserialising it from a
    /// checkpoint bypasses them.
    pub(crate) fn is_well_formed(&self) -> bool {
        let remade = match self.0.clone() {
            Form::Text(text) => Self::text(text),
            Form::Dense(values) => Self::dense(values),
            Form::Sparse(weights) => Self::sparse(weights),
            Form::Set(members) => Self::set(members),
        };
        remade.as_ref() == Ok(self)
    }

    /// The text, if this is one.
    #[doc(hidden)]
    pub fn as_text(&self) -> Option<&str> {
        if let Form::Text(text) = &self.0 { Some(text) } else { None }
    }

    /// The standard key of this content in a record, and its value as JSON.
    pub fn to_field(&self) -> (&'static str, String) {
        let (key, json) = match &self.0 {
            Form::Text(text) => ("text", serde_json::to_string(text)),
            Form::Dense(values) => ("vector", serde_json::to_string(values)),
            Form::Sparse(weights) => {
                let weights = weights.iter().map(|&(term, weight)| (term.literal(), weight));
                ("sparse", serde_json::to_string(&weights.collect::<BTreeMap<_, _>>()))
            }
            Form::Set(members) => {
                ("set", serde_json::to_string(&members.iter().map(|term| term.literal()).collect::<Vec<_>>()))
            }
        };
        (key, json.expect("strings and finite numbers are valid JSON"))
    }

    /// The kind of this content, which must match that of the run.
    pub fn kind(&self) -> Kind {
        match &self.0 {
            Form::Text(_) => Kind::Text,
            Form::Dense(values) => Kind::Dense(values.len()),
            Form::Sparse(_) => Kind::Sparse,
            Form::Set(_) => Kind::Set,
        }
    }

    /// The heap memory that the content takes.
    pub fn bytes(&self) -> usize {
        allocated(match &self.0 {
            Form::Text(text) => text.len(),
            Form::Dense(values) => size_of_val(&values[..]),
            Form::Sparse(weights) => size_of_val(&weights[..]),
            Form::Set(members) => size_of_val(&members[..]),
        })
    }

    /// Starts loading the first cache lines of the content, and the last.
    pub(crate) fn prefetch(&self) {
        fn first_lines<T>(values: &[T]) {
            values
                .iter()
                .step_by(64 / size_of::<T>())
                .take(8)
                .chain(values.last())
                .for_each(kernels::prefetch);
        }
        match &self.0 {
            Form::Text(text) => first_lines(text.as_bytes()),
            Form::Dense(values) => first_lines(values),
            Form::Sparse(weights) => first_lines(weights),
            Form::Set(members) => first_lines(members),
        }
    }

    /// Whether this is a sparse vector with a negative weight.
    pub fn is_signed(&self) -> bool {
        matches!(&self.0, Form::Sparse(weights) if weights.iter().any(|&(_, weight)| weight < 0.0))
    }
}

/// The kind of content in a run, which its first item fixes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Text.
    Text,
    /// Dense vectors of this dimension.
    Dense(usize),
    /// Sparse vectors.
    Sparse,
    /// Sets.
    Set,
}

impl Kind {
    /// Checks that `content` is of the kind of the `run`. That is `None` until the run has had an item.
    pub fn admits(run: Option<Self>, content: &Content) -> Result<(), Invalid> {
        match (run, content.kind()) {
            (None, Self::Dense(0)) => Err(invalid!(Content: "the vector is empty")),
            (Some(run), found) if run != found => {
                Err(invalid!(ContentKind: "found {found}, but the run's first item was {run}"))
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text => f.write_str("text"),
            Self::Dense(dimension) => write!(f, "a vector of length {dimension}"),
            Self::Sparse => f.write_str("a sparse vector"),
            Self::Set => f.write_str("a set"),
        }
    }
}

/// What a record asks of the index.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// Index an item, in place of any with the same id.
    Insert {
        /// What the item is about.
        content: Content,
        /// From 0 to 1: the chance that the item enters each table.
        quality: f32,
        /// A JSON object, returned with every match.
        meta: Option<Box<str>>,
    },
    /// Remove the item, or end the standing query, with this id.
    Delete,
    /// Note an interest in the item with this id.
    Interest {
        /// The item's content, which revives it if it has been forgotten.
        content: Option<Content>,
        /// The item's new quality.
        quality: Option<f32>,
        /// The item's `meta`, for use if it is revived.
        meta: Option<Box<str>>,
    },
    /// Find the items most like some content.
    Query {
        /// What to search for. `None` means the content of the item that [`Question::like`] names.
        content: Option<Content>,
        /// Which matches are wanted.
        question: Box<Question>,
        /// Whether to answer again whenever the answer changes.
        standing: bool,
    },
    /// For `follow`: the multiset of the object with this id, or the next tokens of this key.
    Tokens(Vec<Term>),
}

impl Action {
    /// An [`Action::Tokens`], unless `tokens` is empty.
    pub fn tokens(tokens: Vec<Term>) -> Result<Self, Invalid> {
        if tokens.is_empty() {
            Err(invalid!(Content: "the set is empty, and so has no features"))
        } else {
            Ok(Self::Tokens(tokens))
        }
    }

    /// Whether the content, quality and `meta` would pass the checks on input records. An action that is read
    /// from the write log bypasses those checks.
    pub fn is_well_formed(&self) -> bool {
        let (quality, meta) = match self {
            Self::Insert { quality, meta, .. } => (Some(*quality), meta),
            Self::Interest { quality, meta, .. } => (*quality, meta),
            _ => (None, &None),
        };
        self.content().is_none_or(Content::is_well_formed)
            && quality.is_none_or(|quality| (0.0..=1.0).contains(&quality))
            && meta.as_ref().is_none_or(|meta| meta.len() <= bounds::MAX_META_BYTES)
    }

    /// Whether this is a query that [leaves the clock alone](Question::is_passive).
    pub fn is_passive(&self) -> bool {
        matches!(self, Self::Query { question, .. } if question.is_passive)
    }

    /// The record's content, if it has any.
    pub fn content(&self) -> Option<&Content> {
        match self {
            Self::Insert { content, .. } => Some(content),
            Self::Interest { content, .. } | Self::Query { content, .. } => content.as_ref(),
            Self::Delete | Self::Tokens(_) => None,
        }
    }
}
