//! Decodes the fields of a query.

use streamlsh_core::base::bounds::{self, MAX_META_BYTES};
use streamlsh_core::record::filter::Filter;
use streamlsh_core::record::{Action, Question};
use streamlsh_core::{Invalid, invalid};

use super::{Decoder, optional};
use crate::fields::{Object, Value};

/// The record's `where`, which is empty if it has none.
pub(crate) fn filter(record: &Object<'_>) -> Result<Filter, Invalid> {
    let filter = optional(record, "where", |tests| match tests.raw().len() {
        0..=MAX_META_BYTES => Filter::parse(&tests.spelling()?),
        _ => Err(bounds::too_large(MAX_META_BYTES, "`where`")),
    });
    Ok(filter?.unwrap_or_default())
}

/// The name under which the record has a filter as other search engines take one, if it does.
pub(crate) fn misnamed_filter(record: &Object<'_>) -> Option<&'static str> {
    ["filter", "filters"]
        .into_iter()
        .find(|name| record.get(name).is_some_and(|field| !field.value.is_absent()))
}

impl Decoder {
    pub(super) fn query(&self, record: &Object<'_>) -> Result<Action, Invalid> {
        let radius = |key| optional(record, key, |radius| self.number(radius));
        let mut limits = self.limits;
        limits.top = optional(record, "top", |top| top.spelling()?.parse())?.unwrap_or(limits.top);
        limits.max_age = optional(record, "max_age", |age| age.spelling()?.parse())?.or(limits.max_age);
        limits.min_similarity = radius("min_similarity")?.or(limits.min_similarity);
        limits.min_quality = radius("min_quality")?.map(|radius| radius as f32).or(limits.min_quality);
        limits.min_popularity = radius("min_popularity")?.or(limits.min_popularity);
        limits.max_similarity = radius("max_similarity")?.or(limits.max_similarity);
        limits.distinct = radius("distinct")?.or(limits.distinct);
        limits.recency = optional(record, "recency", |span| span.spelling()?.parse())?.or(limits.recency);
        let like = optional(record, "like", |id| self.id(id))?;
        let standing = optional(record, "standing", Value::flag)?.unwrap_or(false);
        limits.deadline = match optional(record, "deadline", |span| span.spelling()?.parse())? {
            Some(_) if standing => return Err(invalid!("a standing query cannot have a `deadline`")),
            None if standing => None,
            own => own.or(limits.deadline),
        };
        limits.changes = match optional(record, "changes", Value::flag)? {
            Some(true) if !standing => return Err(invalid!("only a standing query can have `changes`")),
            own => standing && own.unwrap_or(limits.changes),
        };
        limits.check()?;
        let filter = filter(record)?;
        // A server refuses such a query instead.
        if self.is_of_a_source
            && let Some(key) = misnamed_filter(record)
        {
            self.finder.warn("filter", "", || {
                format!(
                    "`{key}` is ignored, and its query is answered unfiltered; give the filter as `where`"
                )
            });
        }
        let chooser = self.chooser(record);
        let content = match (chooser.content(like.is_none())?, &like) {
            (Some(_), Some(_)) => return Err(invalid!(Content: "it has both content and `like`")),
            (None, None) => return Err(chooser.missing()),
            (content, _) => content,
        };
        let question = Question { limits, filter, like, is_current: standing, ..Question::default() };
        Ok(Action::Query { content, question: question.into(), standing })
    }
}
