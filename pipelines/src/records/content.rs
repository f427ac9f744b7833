//! What an item or a query is about.

use serde::{Deserialize, Serialize};
use streamlsh_core::base::bounds::{self, MAX_TERMS};
use streamlsh_core::record::{self as core, Kind, Term};
use streamlsh_core::text::{Analysis, Frequencies};

use crate::fit::Fit;
use crate::{Error, Invalid, Job};

/// What an item or a query is about. All the content of one index must be of one kind.
///
/// The constructors do not fail. Content that cannot be used, such as a vector of zeros, has its record
/// refused.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Content(pub(crate) Result<core::Content, Invalid>);

impl Content {
    /// Text in any script.
    pub fn text(text: impl Into<String>) -> Self {
        Self(core::Content::text(text.into()))
    }

    /// A dense vector, such as an embedding.
    pub fn vector(components: impl Into<Vec<f32>>) -> Self {
        Self(core::Content::dense(components.into()))
    }

    /// Terms with their weights, which are used as given.
    pub fn sparse(weights: impl IntoIterator<Item = (impl AsRef<str>, f32)>) -> Self {
        let weights = weights.into_iter().map(|(term, weight)| (Term::new(term.as_ref()), weight));
        Self(within_limit(weights).and_then(core::Content::sparse))
    }

    /// A set, in which a repeated member counts once.
    pub fn set(members: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let members = members.into_iter().map(|member| Term::new(member.as_ref()));
        Self(within_limit(members).and_then(core::Content::set))
    }

    /// Checks the content against the `kind` of an index's items, if the index has had any, and
    /// against its `analysis`.
    pub(super) fn check(self, kind: Option<Kind>, analysis: &Analysis) -> Result<core::Content, Invalid> {
        let content = self.0?;
        Kind::admits(kind, &content)?;
        analysis.admits(&content)?;
        Ok(content)
    }
}

#[doc(hidden)]
impl From<Result<core::Content, Invalid>> for Content {
    fn from(content: Result<core::Content, Invalid>) -> Self {
        Self(content)
    }
}

/// Collects `terms`, but never more than one past the limit.
fn within_limit<T>(terms: impl Iterator<Item = T>) -> Result<Vec<T>, Invalid> {
    let terms: Vec<_> = terms.take(MAX_TERMS + 1).collect();
    check_term_count(terms.len()).map(|()| terms)
}

/// Refuses content with more `terms` than the limit.
pub fn check_term_count(terms: usize) -> Result<(), Invalid> {
    if terms > MAX_TERMS { Err(bounds::exceeded(MAX_TERMS, "terms")) } else { Ok(()) }
}

/// Learns from the usable items of a user's `sample`, and returns the first of those too. `initial` is what
/// the fit starts from.
pub(crate) fn fit_sample(
    job: &Job,
    initial: Frequencies,
    sample: impl IntoIterator<Item = Content>,
) -> Result<(Fit, core::Content), Error> {
    let mut first_fault = None;
    let usable = sample
        .into_iter()
        .filter_map(|content| content.0.map_err(|cause| _ = first_fault.get_or_insert(cause)).ok());
    let fit = Fit::of(job, initial, usable);
    match fit.first_item().cloned() {
        Some(first_item) => Ok((fit, first_item)),
        None => {
            let cause = first_fault.map_or("it is empty".into(), Invalid::into_message);
            Err(Error::Usage(format!("the sample has no usable item: {cause}")))
        }
    }
}
