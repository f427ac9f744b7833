//! Describes records and answers for the OpenAPI document. They are read and written by the same code as
//! in every other source and sink, which knows nothing of these types.

#![expect(dead_code, reason = "they only describe")]

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

/// A string, or an integer that is kept digit for digit.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Name {
    Text(String),
    Integer(i64),
}

/// RFC 3339, or seconds, milliseconds, microseconds or nanoseconds since the epoch.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Time {
    Text(String),
    Epoch(f64),
}

/// Numbers, or base64 of little-endian f32.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Vector {
    Numbers(Vec<f32>),
    Base64(String),
}

/// Exactly one of these, of the kind and dimension of the first item.
#[derive(Serialize, ToSchema)]
pub(super) struct Content {
    #[schema(example = "Oil tops 100 dollars")]
    text: Option<String>,
    vector: Option<Vector>,
    /// Weights by term, or the arrays `indices` and `values`.
    sparse: Option<BTreeMap<String, Value>>,
    set: Option<Vec<Name>>,
}

/// An item, in place of any with the same id.
#[derive(Serialize, ToSchema)]
pub(super) struct Item {
    /// One is made up if it has none.
    id: Option<Name>,
    /// That of its arrival if it has none.
    time: Option<Time>,
    #[serde(flatten)]
    content: Content,
    #[schema(minimum = 0, maximum = 1)]
    quality: Option<f32>,
    /// Returned with each match.
    meta: Option<BTreeMap<String, Value>>,
    /// Remove the item with this id instead.
    delete: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Items {
    One(Box<Item>),
    Many(Vec<Item>),
}

/// A sign of interest in an item. Its content revives one that has been forgotten.
#[derive(Serialize, ToSchema)]
pub(super) struct Interest {
    id: Name,
    time: Option<Time>,
    #[serde(flatten)]
    content: Content,
    #[schema(minimum = 0, maximum = 1)]
    quality: Option<f32>,
    /// To revive it with.
    meta: Option<BTreeMap<String, Value>>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Interests {
    One(Box<Interest>),
    Many(Vec<Interest>),
}

/// A count, or `all`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Top {
    Count(u32),
    All(String),
}

/// What it leaves out is as the server's flags say.
// `standing` is only in the route's description: a client that is generated from this would wait for the reply to end.
#[derive(Serialize, ToSchema)]
pub(super) struct Query {
    id: Option<Name>,
    /// It moves the stream's clock. If it has none, the present; or for a stream of the past, that clock.
    time: Option<Time>,
    #[serde(flatten)]
    content: Content,
    /// In place of content: a live item to search with, and to leave out.
    like: Option<Name>,
    top: Option<Top>,
    #[schema(minimum = -1, maximum = 1)]
    min_similarity: Option<f64>,
    #[schema(example = "50d")]
    max_age: Option<String>,
    #[schema(minimum = 0, maximum = 1)]
    min_quality: Option<f32>,
    #[schema(minimum = 0, maximum = 1)]
    min_popularity: Option<f64>,
    /// Tests on `meta`: for each key, a value or a list of them.
    r#where: Option<BTreeMap<String, Value>>,
    /// Answer within this time, from the shards that have replied.
    #[schema(example = "50ms")]
    deadline: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Match {
    id: String,
    /// The true similarity, to four decimals.
    score: f64,
    time: Option<String>,
    meta: Option<BTreeMap<String, Value>>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Answer {
    query: String,
    time: Option<String>,
    /// Present if a deadline cut it short.
    partial: Option<bool>,
    /// The share of its shards that replied, if it is partial.
    coverage: Option<f64>,
    /// The time up to which they had every record, if that is before the query's.
    as_of: Option<String>,
    /// From the highest score.
    matches: Vec<Match>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Verdict {
    id: String,
    time: Option<String>,
    /// If so, it has not been indexed.
    duplicate: bool,
    /// The best, if it is a duplicate.
    matches: Vec<Match>,
}
