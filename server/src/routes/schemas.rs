//! The schemas of records and answers in the OpenAPI document. No value of these types is ever built: the
//! connectors read and write the JSON, as they do for every other source and sink.

#![expect(dead_code, reason = "only the OpenAPI document uses these types")]

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

/// A string, or an integer that is kept digit for digit.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Name)]
pub(super) enum NameSchema {
    Text(String),
    Integer(i64),
}

/// RFC 3339, or seconds, milliseconds, microseconds or nanoseconds since the epoch.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Time)]
pub(super) enum TimeSchema {
    Text(String),
    Epoch(f64),
}

/// Numbers, or base64 of little-endian f32.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Vector)]
pub(super) enum VectorSchema {
    Numbers(Vec<f32>),
    Base64(String),
}

/// The content of a record. Give exactly one of these keys, with the same kind and dimension as the first
/// item.
#[derive(Serialize, ToSchema)]
#[schema(as = Content)]
pub(super) struct ContentSchema {
    #[schema(example = "Oil tops 100 dollars")]
    text: Option<String>,
    vector: Option<VectorSchema>,
    /// Weights by term, or the arrays `indices` and `values`.
    sparse: Option<BTreeMap<String, Value>>,
    set: Option<Vec<NameSchema>>,
}

/// An item. It replaces any item with the same id.
#[derive(Serialize, ToSchema)]
#[schema(as = Item)]
pub(super) struct ItemSchema {
    /// The server generates an id if this is missing.
    id: Option<NameSchema>,
    /// Defaults to the time of arrival.
    time: Option<TimeSchema>,
    #[serde(flatten)]
    content: ContentSchema,
    #[schema(minimum = 0, maximum = 1)]
    quality: Option<f32>,
    /// Returned with each match.
    meta: Option<BTreeMap<String, Value>>,
    /// For `/dedup`: the tests on `meta` that a match must pass, as in a query.
    #[serde(rename = "where")]
    filter: Option<BTreeMap<String, Value>>,
    /// Remove the item with this id instead.
    delete: Option<bool>,
}

/// One item, or an array of items.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Items)]
pub(super) enum ItemsSchema {
    One(Box<ItemSchema>),
    Many(Vec<ItemSchema>),
}

/// A sign of interest in an item. If it carries content, it can revive an item that has been forgotten.
#[derive(Serialize, ToSchema)]
#[schema(as = Interest)]
pub(super) struct InterestSchema {
    id: NameSchema,
    time: Option<TimeSchema>,
    #[serde(flatten)]
    content: ContentSchema,
    #[schema(minimum = 0, maximum = 1)]
    quality: Option<f32>,
    /// The `meta` of the item, if this interest revives it.
    meta: Option<BTreeMap<String, Value>>,
}

/// One interest, or an array of interests.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Interests)]
pub(super) enum InterestsSchema {
    One(Box<InterestSchema>),
    Many(Vec<InterestSchema>),
}

/// A count, or `all`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Top)]
pub(super) enum TopSchema {
    Count(u32),
    All(String),
}

/// A query. Limits that it leaves out default to the server's flags.
// `standing` is left out on purpose, and appears only in the route's description. A client generated from
// this schema would wait for the end of an endless response.
#[derive(Serialize, ToSchema)]
#[schema(as = Query)]
pub(super) struct QuerySchema {
    id: Option<NameSchema>,
    /// The time of the query, which advances the stream's clock. Defaults to the present, or to the stream's
    /// clock if the stream replays old data.
    time: Option<TimeSchema>,
    #[serde(flatten)]
    content: ContentSchema,
    /// In place of content: the id of a live item to search with. That item is left out of the matches.
    like: Option<NameSchema>,
    top: Option<TopSchema>,
    #[schema(minimum = -1, maximum = 1)]
    min_similarity: Option<f64>,
    #[schema(example = "50d")]
    max_age: Option<String>,
    #[schema(minimum = 0, maximum = 1)]
    min_quality: Option<f32>,
    #[schema(minimum = 0, maximum = 1)]
    min_popularity: Option<f64>,
    #[schema(minimum = -1, maximum = 1)]
    max_similarity: Option<f64>,
    /// A half-life. Matches are ranked by their scores, halved for each half-life of their age.
    #[schema(example = "12h")]
    recency: Option<String>,
    /// Leave out a match that is at least this similar to a better one.
    #[schema(minimum = -1, maximum = 1)]
    distinct: Option<f64>,
    /// A filter on `meta`: for each key, the value that it must have, a list of allowed values, or an object with
    /// any of `gt`, `gte`, `lt`, `lte` and `not`.
    r#where: Option<BTreeMap<String, Value>>,
    /// Answer within this time, from the shards that have replied.
    #[schema(example = "50ms")]
    deadline: Option<String>,
}

/// An item that matches a query.
#[derive(Serialize, ToSchema)]
#[schema(as = Match)]
pub(super) struct MatchSchema {
    id: String,
    /// The similarity, to four decimals. It is true unless the answer is `estimated`.
    score: f64,
    /// Under `recency`, the decayed score by which it is ranked.
    rank_score: Option<f64>,
    time: Option<String>,
    meta: Option<BTreeMap<String, Value>>,
}

/// The answer to a query.
#[derive(Serialize, ToSchema)]
#[schema(as = Answer)]
pub(super) struct AnswerSchema {
    query: String,
    /// Under `--scope`, the query's.
    scope: Option<String>,
    time: Option<String>,
    /// Present if a deadline cut the answer short.
    partial: Option<bool>,
    /// In a partial answer, the share of the query's shards that replied.
    coverage: Option<f64>,
    /// The time up to which those shards had every record, if that is before the query's time.
    as_of: Option<String>,
    /// Present under `--store sketches`, when scores are estimates.
    estimated: Option<bool>,
    /// Sorted by score, highest first.
    matches: Vec<MatchSchema>,
    /// Present if the query has keys that mean nothing: their names.
    ignored: Option<Vec<String>>,
}

/// Whether an item sent to `/dedup` is a duplicate.
#[derive(Serialize, ToSchema)]
#[schema(as = Verdict)]
pub(super) struct VerdictSchema {
    id: String,
    scope: Option<String>,
    time: Option<String>,
    /// A duplicate is not indexed.
    duplicate: bool,
    /// Present under `--store sketches`, when the score is an estimate.
    estimated: Option<bool>,
    /// The best match, if the item is a duplicate.
    matches: Vec<MatchSchema>,
}

/// An item that the index holds.
#[derive(Serialize, ToSchema)]
#[schema(as = LiveItem)]
pub(super) struct LiveItemSchema {
    id: String,
    scope: Option<String>,
    time: Option<String>,
    quality: f32,
    meta: Option<BTreeMap<String, Value>>,
}

/// A live group.
#[derive(Serialize, ToSchema)]
#[schema(as = Group)]
pub(super) struct GroupSchema {
    /// The id of its first item.
    group: String,
    scope: Option<String>,
    /// The number of members that it has had.
    size: u64,
    /// The times of its first and its latest member.
    first: Option<String>,
    last: Option<String>,
    /// The heaviest terms of its centroid.
    terms: Vec<String>,
    /// That of its first item.
    meta: Option<BTreeMap<String, Value>>,
    /// Its recent members, each weighed by how recent it is.
    growth: f64,
    /// The start of a text that is typical of it.
    example: Option<String>,
}
