//! The records that go in: items, queries, deletes and interests.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::content::Content;
use crate::Limits;

/// A time as nanoseconds since the epoch. serde would refuse a `SystemTime` from before the epoch.
pub(super) type Nanos = i128;

/// `time` as nanoseconds since the epoch.
pub fn nanos(time: SystemTime) -> Nanos {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as Nanos,
        Err(before) => -(before.duration().as_nanos() as Nanos),
    }
}

/// Something to index, in place of any item with the same id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Item {
    pub(super) id: String,
    pub(super) time: Option<Nanos>,
    pub(super) content: Content,
    pub(super) quality: f32,
    pub(super) meta: Option<String>,
}

impl Item {
    /// An item with no time, a quality of 1 and no `meta`.
    pub fn new(id: impl Into<String>, content: Content) -> Self {
        Self { id: id.into(), time: None, content, quality: 1.0, meta: None }
    }

    /// Gives the item a time. The times of records move the clock by which items are forgotten, so an item
    /// that is over a day in the future is refused.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time: Some(nanos(time)), ..self }
    }

    /// Sets the item's quality, from 0 to 1: the chance that it enters each table.
    pub fn quality(self, quality: f32) -> Self {
        Self { quality, ..self }
    }

    /// Attaches a JSON object, which comes back with each match of the item and which [`Query::filter`]
    /// tests.
    pub fn meta(self, json: impl Into<String>) -> Self {
        Self { meta: Some(json.into()), ..self }
    }
}

/// A search for the items that are most like some content.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Query {
    pub(super) id: String,
    pub(super) time: Option<Nanos>,
    pub(super) content: Content,
    pub(super) limits: Option<Limits>,
    pub(super) filter: Option<String>,
}

impl Query {
    /// A query with the limits of the index. It sees every item so far: in a dataflow, up to the end of its
    /// epoch.
    pub fn new(id: impl Into<String>, content: Content) -> Self {
        Self { id: id.into(), time: None, content, limits: None, filter: None }
    }

    /// Gives the query a time. It sees no later item, and it moves the clock as an item's time does.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time: Some(nanos(time)), ..self }
    }

    /// Gives the query its own limits, in place of all those of the index.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits: Some(limits), ..self }
    }

    /// Admits only the items whose `meta` passes these tests, given as a JSON object such as
    /// `{"lang": ["en", "de"]}`.
    pub fn filter(self, json: impl Into<String>) -> Self {
        Self { filter: Some(json.into()), ..self }
    }
}

/// The removal of an item.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Delete {
    pub(super) id: String,
    pub(super) time: Option<Nanos>,
}

impl Delete {
    /// A delete with no time. In a dataflow it comes before the dated records of its epoch, as an item
    /// without a time does.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), time: None }
    }

    /// Gives the delete a time.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time: Some(nanos(time)), ..self }
    }
}

/// A sign that someone cares for an item, such as a click. It raises the item's popularity and renews its
/// copies.
#[derive(Debug, Clone)]
pub struct Interest {
    pub(super) id: String,
    pub(super) time: Option<Nanos>,
    pub(super) content: Option<Content>,
    pub(super) quality: Option<f32>,
    pub(super) meta: Option<String>,
}

impl Interest {
    /// An interest in the item with this id, at the time of the latest record.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), time: None, content: None, quality: None, meta: None }
    }

    /// Gives the interest a time.
    pub fn at(self, time: SystemTime) -> Self {
        Self { time: Some(nanos(time)), ..self }
    }

    /// Changes the item's quality, from 0 to 1.
    pub fn quality(self, quality: f32) -> Self {
        Self { quality: Some(quality), ..self }
    }

    /// Brings the item's content, with which it is indexed anew if it is unknown or has been forgotten.
    pub fn content(self, content: Content) -> Self {
        Self { content: Some(content), ..self }
    }

    /// Brings the `meta` that goes with that [`content`](Self::content).
    pub fn meta(self, json: impl Into<String>) -> Self {
        Self { meta: Some(json.into()), ..self }
    }
}

/// An [`Item`], a [`Query`] or a [`Delete`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record(pub(super) RecordKind);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum RecordKind {
    Item(Item),
    Query(Query),
    Delete(Delete),
}

impl From<Item> for Record {
    fn from(item: Item) -> Self {
        Self(RecordKind::Item(item))
    }
}

impl From<Query> for Record {
    fn from(query: Query) -> Self {
        Self(RecordKind::Query(query))
    }
}

impl From<Delete> for Record {
    fn from(delete: Delete) -> Self {
        Self(RecordKind::Delete(delete))
    }
}

impl Record {
    pub(crate) fn is_query(&self) -> bool {
        matches!(self.0, RecordKind::Query(_))
    }

    pub(crate) fn into_id(self) -> String {
        let (RecordKind::Item(Item { id, .. })
        | RecordKind::Query(Query { id, .. })
        | RecordKind::Delete(Delete { id, .. })) = self.0;
        id
    }

    /// Orders records as those of files are: by time, with queries last at equal times. A query without a
    /// time comes after all others, and any other record without one comes before.
    pub(crate) fn sort_key(&self) -> (Nanos, bool) {
        match &self.0 {
            RecordKind::Query(query) => (query.time.unwrap_or(Nanos::MAX), true),
            RecordKind::Item(Item { time, .. }) | RecordKind::Delete(Delete { time, .. }) => {
                (time.unwrap_or(Nanos::MIN), false)
            }
        }
    }
}
