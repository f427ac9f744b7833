//! Checks a record as a reader would, and turns it into an operation for a batch.

use streamlsh_connectors::record::entry::{check_time, wall_clock};
use streamlsh_core::base::bounds::{self, MAX_ID_BYTES, MAX_META_BYTES};
use streamlsh_core::base::time::Time;
use streamlsh_core::invalid;
use streamlsh_core::item::{OriginalItem, Subject};
use streamlsh_core::message::batch::Operation;
use streamlsh_core::record::filter::Filter;
use streamlsh_core::record::{Content, Kind, Question};
use streamlsh_core::text::Analysis;

use super::input::{Delete, Interest, Item, Nanos, Query, Record, RecordKind};
use crate::job::refusal::Refusal;
use crate::{Invalid, Limits};

/// What records are checked against.
#[derive(Clone, Copy)]
pub(crate) struct RecordChecks<'a> {
    /// The kind of the index's items, if it has had any.
    pub(crate) kind: Option<Kind>,
    pub(crate) analysis: &'a Analysis,
    /// The limits of a query that has none of its own.
    pub(crate) limits: Limits,
    /// Whether the records are for the operators. Unlike the synchronous index, those take no interests and
    /// save nothing.
    pub(crate) is_for_operators: bool,
}

/// A record that has passed its checks.
pub(crate) struct CheckedRecord {
    pub(crate) id: String,
    pub(crate) time: Option<Time>,
    pub(crate) operation: Operation,
}

impl CheckedRecord {
    /// The content that the record would put in the index, if any.
    pub(crate) fn item_content(&self) -> Option<&Content> {
        match &self.operation {
            Operation::Insert { content, .. } => Some(content),
            Operation::Interest { original: Some(original), .. } => match &original.content {
                Subject::Content(content) => Some(content),
                Subject::Item(_) => None,
            },
            _ => None,
        }
    }
}

impl RecordChecks<'_> {
    pub(crate) fn record(&self, record: Record) -> Result<CheckedRecord, Refusal> {
        match record.0 {
            RecordKind::Item(item) => self.item(item),
            RecordKind::Query(query) => self.query(query),
            RecordKind::Delete(delete) => self.delete(delete),
        }
    }

    pub(crate) fn item(
        &self,
        Item { id, time, content, quality, meta }: Item,
    ) -> Result<CheckedRecord, Refusal> {
        check(id, time, |_| {
            let quality = check_quality(quality)?;
            let meta = meta.map(|meta| self.check_meta(meta)).transpose()?;
            Ok(Operation::Insert {
                content: content.check(self.kind, self.analysis)?,
                quality,
                has_all_copies: false,
                meta,
                popularity: None,
            })
        })
    }

    pub(crate) fn query(
        &self,
        Query { id, time, content, limits, filter }: Query,
    ) -> Result<CheckedRecord, Refusal> {
        check(id, time, |_| {
            let filter = match filter {
                Some(json) => Filter::parse(check_length(&json, MAX_META_BYTES, "a filter")?)?,
                None => Filter::default(),
            };
            let limits = limits.unwrap_or(self.limits);
            self.check_limits(limits)?;
            Ok(Operation::Search {
                sought: Subject::Content(content.check(self.kind, self.analysis)?),
                question: Question { limits, filter, ..Question::default() }.into(),
                answer: true,
                standing_id: None,
            })
        })
    }

    pub(crate) fn delete(&self, Delete { id, time }: Delete) -> Result<CheckedRecord, Refusal> {
        check(id, time, |_| Ok(Operation::Delete))
    }

    /// An interest without a time is at `latest`, the time of the latest record before it.
    pub(crate) fn interest(&self, interest: Interest, latest: Time) -> Result<CheckedRecord, Refusal> {
        let Interest { id, time, content, quality, meta } = interest;
        check(id, time, |time| {
            let quality = quality.map(check_quality).transpose()?;
            let meta = meta.map(|meta| self.check_meta(meta)).transpose()?;
            let original = match content {
                Some(content) => {
                    let content = Subject::Content(content.check(self.kind, self.analysis)?);
                    Some(OriginalItem { content, meta, time: time.unwrap_or(latest) }.into())
                }
                None if meta.is_some() => {
                    return Err(invalid!(Content: "it has `meta`, but no content for that to go with"));
                }
                None => None,
            };
            Ok(Operation::Interest { original, quality })
        })
    }

    fn check_meta(&self, meta: String) -> Result<Box<str>, Invalid> {
        let json = check_length(&meta, MAX_META_BYTES, "`meta`")?;
        if let Err(cause) = serde_json::from_str::<serde_json::Map<_, _>>(json) {
            return Err(invalid!(Value: "`meta` is not a JSON object: {cause}"));
        }
        // A job that resumes a saved index writes `meta` into its lines of output. In JSON, a line end is
        // only white space.
        Ok(if self.is_for_operators { meta } else { meta.replace(['\n', '\r'], " ") }.into())
    }

    /// Refuses limits that no match could meet, or that this kind of index cannot honour.
    pub(crate) fn check_limits(&self, limits: Limits) -> Result<(), Invalid> {
        if self.is_for_operators && (limits.deadline.is_some() || limits.min_popularity.is_some()) {
            return Err(
                invalid!(Value: "only a pipeline has deadlines, and the interests that give popularity"),
            );
        }
        if limits.deadline.is_some() {
            return Err(invalid!(Value: "only a pipeline has deadlines"));
        }
        limits.check()
    }
}

/// Checks the id and the time that every record has, and then makes its `operation` from that time.
fn check(
    id: String,
    nanos: Option<Nanos>,
    operation: impl FnOnce(Option<Time>) -> Result<Operation, Invalid>,
) -> Result<CheckedRecord, Refusal> {
    let checked = check_length(&id, MAX_ID_BYTES, "an id").and_then(|_| {
        let time =
            nanos.map(|nanos| check_time(Time::checked(nanos, "its time")?, wall_clock())).transpose()?;
        Ok((time, operation(time)?))
    });
    match checked {
        Ok((time, operation)) => Ok(CheckedRecord { id, time, operation }),
        Err(cause) => Err(Refusal::new(id, cause)),
    }
}

/// Passes on a `quality` that is from 0 to 1.
pub fn check_quality(quality: f32) -> Result<f32, Invalid> {
    if (0.0..=1.0).contains(&quality) {
        Ok(quality)
    } else {
        Err(invalid!(Value: "the quality {quality} is outside 0 to 1"))
    }
}

fn check_length<'a>(text: &'a str, limit: usize, what: &str) -> Result<&'a str, Invalid> {
    if text.len() > limit { Err(bounds::too_large(limit, what)) } else { Ok(text) }
}
