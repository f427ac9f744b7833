//! What goes in. Nothing here fails: a record that cannot be used comes out as a refusal, in its turn.

pub(crate) mod answer;

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use streamlsh_connectors::entry::{check_time, wall_clock};
use streamlsh_core::base::bounds::{self, MAX_ID_BYTES, MAX_META_BYTES, MAX_TERMS};
use streamlsh_core::base::time::Time;
use streamlsh_core::invalid;
use streamlsh_core::item::Subject;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::record::filter::Filter;
use streamlsh_core::record::{self as core, Kind, Question, Term};

use crate::{Invalid, Limits};

/// What an item or a query is about. All of one index are of one kind.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Content(pub(crate) Result<core::Content, Invalid>);

impl Content {
    /// Text in any script.
    pub fn text(text: impl Into<String>) -> Self {
        Self::new(core::Content::text(text.into()))
    }

    /// A dense vector, such as an embedding.
    pub fn vector(components: impl Into<Vec<f32>>) -> Self {
        Self::new(core::Content::dense(components.into()))
    }

    /// Terms with their weights, which are used as given.
    pub fn sparse(weights: impl IntoIterator<Item = (impl AsRef<str>, f32)>) -> Self {
        let weights = weights.into_iter().map(|(term, weight)| (Term::new(term.as_ref()), weight));
        Self::new(within_limit(weights).and_then(core::Content::sparse))
    }

    /// A set, in which a repeated member counts once.
    pub fn set(members: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let members = members.into_iter().map(|member| Term::new(member.as_ref()));
        Self::new(within_limit(members).and_then(core::Content::set))
    }

    fn new(content: Result<core::Content, Invalid>) -> Self {
        Self(content)
    }

    fn of_kind(self, kind: Kind) -> Result<core::Content, Invalid> {
        let content = self.0?;
        Kind::admits(Some(kind), &content).map(|()| content)
    }
}

fn within_limit<T>(terms: impl Iterator<Item = T>) -> Result<Vec<T>, Invalid> {
    let terms: Vec<_> = terms.take(MAX_TERMS + 1).collect();
    if terms.len() > MAX_TERMS { Err(bounds::exceeded(MAX_TERMS, "terms")) } else { Ok(terms) }
}

/// Since the epoch. serde refuses a `SystemTime` from before it.
type Nanos = i128;

fn nanos(time: SystemTime) -> Nanos {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as Nanos,
        Err(before) => -(before.duration().as_nanos() as Nanos),
    }
}

/// Something to index, in place of any item with the same id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Item {
    id: String,
    time: Option<Nanos>,
    content: Content,
    quality: f32,
    meta: Option<String>,
}

impl Item {
    /// One with no time, a quality of 1 and no `meta`.
    pub fn new(id: impl Into<String>, content: Content) -> Self {
        Self { id: id.into(), time: None, content, quality: 1.0, meta: None }
    }

    /// Dates it. Only the times of records move the clock by which items are forgotten, so one that is over
    /// a day in the future is refused.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time: Some(nanos(time)), ..self }
    }

    /// From 0 to 1: the chance that it enters each table.
    pub fn quality(self, quality: f32) -> Self {
        Self { quality, ..self }
    }

    /// A JSON object, which its matches carry and [`Query::filter`] tests.
    pub fn meta(self, json: impl Into<String>) -> Self {
        Self { meta: Some(json.into()), ..self }
    }

    fn into_operation(self, kind: Kind) -> Result<Operation, Invalid> {
        let Self { content, quality, meta, .. } = self;
        if !(0.0..=1.0).contains(&quality) {
            return Err(invalid!("the quality {quality} is outside 0 to 1"));
        }
        if let Some(meta) = &meta {
            serde_json::from_str::<serde_json::Map<_, _>>(within(MAX_META_BYTES, "`meta`", meta)?)
                .map_err(|cause| invalid!("`meta` is not a JSON object: {cause}"))?;
        }
        Ok(Operation::Insert {
            content: content.of_kind(kind)?,
            quality,
            meta: meta.map(Box::from),
            popularity: None,
        })
    }
}

/// A search for the items that are most like some content.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Query {
    id: String,
    time: Option<Nanos>,
    content: Content,
    limits: Option<Limits>,
    filter: Option<String>,
}

impl Query {
    /// One that sees all the items of its epoch, and has the limits of the index.
    pub fn new(id: impl Into<String>, content: Content) -> Self {
        Self { id: id.into(), time: None, content, limits: None, filter: None }
    }

    /// Dates it, so that it sees no later item.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time: Some(nanos(time)), ..self }
    }

    /// Its own limits, in place of all those of the index.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits: Some(limits), ..self }
    }

    /// Tests on `meta`, as a JSON object such as `{"lang": ["en", "de"]}`.
    pub fn filter(self, json: impl Into<String>) -> Self {
        Self { filter: Some(json.into()), ..self }
    }

    fn into_operation(self, kind: Kind, usual: Limits) -> Result<Operation, Invalid> {
        let filter = self.filter.map(|json| Filter::parse(within(MAX_META_BYTES, "a filter", &json)?));
        let (limits, filter) = (self.limits.unwrap_or(usual), filter.transpose()?.unwrap_or_default());
        check(limits)?;
        let question = Question { limits, filter, ..Question::default() }.into();
        Ok(Operation::Search {
            sought: Subject::Content(self.content.of_kind(kind)?),
            question,
            answer: true,
            standing_id: None,
        })
    }
}

pub(crate) fn check(limits: Limits) -> Result<(), Invalid> {
    if limits.deadline.is_some() || limits.min_popularity.is_some() {
        return Err(invalid!("only a pipeline has deadlines, and the interests that give popularity"));
    }
    limits.check()
}

fn within<'a>(limit: usize, what: &str, text: &'a str) -> Result<&'a str, Invalid> {
    if text.len() > limit { Err(bounds::too_large(limit, what)) } else { Ok(text) }
}

/// The removal of an item.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Delete {
    id: String,
    time: Option<Nanos>,
}

impl Delete {
    /// One with no time, which like an item without one comes before the dated records of its epoch.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), time: None }
    }

    /// Dates it.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time: Some(nanos(time)), ..self }
    }
}

/// An [`Item`], a [`Query`] or a [`Delete`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub(crate) id: String,
    time: Option<Nanos>,
    action: RecordKind,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
enum RecordKind {
    Insert(Item),
    Delete,
    Search(Query),
}

impl From<Item> for Record {
    fn from(mut item: Item) -> Self {
        Self { id: std::mem::take(&mut item.id), time: item.time, action: RecordKind::Insert(item) }
    }
}

impl From<Query> for Record {
    fn from(mut query: Query) -> Self {
        Self { id: std::mem::take(&mut query.id), time: query.time, action: RecordKind::Search(query) }
    }
}

impl From<Delete> for Record {
    fn from(Delete { id, time }: Delete) -> Self {
        Self { id, time, action: RecordKind::Delete }
    }
}

impl Record {
    pub(crate) fn is_query(&self) -> bool {
        matches!(self.action, RecordKind::Search(_))
    }

    /// Sorts an epoch's records as those of files are.
    pub(crate) fn turn(&self) -> (Nanos, bool) {
        (self.time.unwrap_or(if self.is_query() { Nanos::MAX } else { Nanos::MIN }), self.is_query())
    }

    /// Its time, and what it asks of an index of this `kind` with these `limits`.
    pub(crate) fn open(self, kind: Kind, limits: Limits) -> Result<(Option<Time>, Operation), Invalid> {
        within(MAX_ID_BYTES, "an id", &self.id)?;
        let time =
            self.time.map(|nanos| check_time(Time::checked(nanos, "its time")?, wall_clock())).transpose()?;
        let operation = match self.action {
            RecordKind::Insert(item) => item.into_operation(kind)?,
            RecordKind::Delete => Operation::Delete,
            RecordKind::Search(query) => query.into_operation(kind, limits)?,
        };
        Ok((time, operation))
    }
}
