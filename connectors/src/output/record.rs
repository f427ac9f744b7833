//! The kinds of record that a run writes, each with its fields in the order in which they are written.

use std::borrow::Borrow;
use std::io::Write;

use streamlsh_core::base::scope;
use streamlsh_core::base::score::Score;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::item::Item;

use crate::source::Origin;

/// The value of one field of output.
#[derive(Debug, Clone, Copy)]
pub enum OutputValue<'a> {
    /// A user's text, which each format must escape.
    Text(&'a str),
    /// JSON that is known to be well formed.
    Json(&'a str),
    /// A whole number.
    Count(u64),
    /// True or false.
    Flag(bool),
    /// A time, which is written as in RFC 3339.
    Time(Time),
    /// A similarity.
    Score(Score),
    /// Any other number, which is written with a decimal point and at most four decimals.
    Decimal(f64),
}

/// Anything that is written as an object: a record, or one of its matches.
pub trait OutputFields {
    /// Calls `visit` with the name and the value of each field that is set.
    fn visit<'a>(&'a self, visit: impl FnMut(&'static str, OutputValue<'a>));
}

/// One record of output.
pub trait OutputRecord: OutputFields {
    /// The key of its matches.
    const LIST: &str = "matches";

    /// The record's matches, best first. `None` if this kind of record has no such list.
    fn matches(&self) -> Option<impl Iterator<Item = impl OutputFields>> {
        None::<std::iter::Empty<(&str, f64)>>
    }
}

/// Calls `visit` with an `id` as the user knows it, under this `name`, and then with its scope if it has one.
#[inline(always)]
pub fn visit_id<'a>(name: &'static str, id: &'a str, visit: &mut impl FnMut(&'static str, OutputValue<'a>)) {
    let (own, id) = scope::split(id);
    visit(name, OutputValue::Text(id));
    if let Some(own) = own {
        visit("scope", OutputValue::Text(own));
    }
}

/// A match, with the time of its answer.
pub(super) struct MatchAt<'a>(pub(super) &'a Match, pub(super) Option<Time>);

impl OutputFields for MatchAt<'_> {
    #[inline]
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        let Self(found, now) = self;
        visit("id", OutputValue::Text(scope::local(&found.id)));
        visit("score", OutputValue::Score(found.score));
        if let Some(score) = found.rank_score(now.unwrap_or(Time::START)) {
            visit("rank_score", OutputValue::Score(score));
        }
        if let Some(time) = found.time {
            visit("time", OutputValue::Time(time));
        }
        if let Some(meta) = &found.meta {
            visit("meta", OutputValue::Json(meta));
        }
    }
}

/// What a deadline has kept out of an answer.
#[derive(Debug, Clone, Copy)]
pub struct Shortfall {
    /// The share of the query's shards that replied.
    pub coverage: f64,
    /// Set if the replies may lack the latest records. They lack none up to this time.
    pub as_of: Option<Time>,
}

/// The answer to a query.
pub struct QueryAnswer<'a, M> {
    /// The query's id.
    pub query: &'a str,
    /// When the query was asked, if the stream has had a time.
    pub time: Option<Time>,
    /// Set if a deadline has cut the answer short.
    pub shortfall: Option<Shortfall>,
    /// Best first.
    pub matches: &'a [M],
}

impl<M> OutputFields for QueryAnswer<'_, M> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit_id("query", self.query, &mut visit);
        if let Some(time) = self.time {
            visit("time", OutputValue::Time(time));
        }
        if let Some(Shortfall { coverage, as_of }) = self.shortfall {
            visit("partial", OutputValue::Flag(true));
            visit("coverage", OutputValue::Decimal(coverage));
            if let Some(time) = as_of {
                visit("as_of", OutputValue::Time(time));
            }
        }
    }
}

impl<M: Borrow<Match>> OutputRecord for QueryAnswer<'_, M> {
    fn matches(&self) -> Option<impl Iterator<Item = impl OutputFields>> {
        Some(self.matches.iter().map(|found| MatchAt(found.borrow(), self.time)))
    }
}

/// What `dedup` says of an item.
pub struct DedupVerdict<'a> {
    /// The item's id.
    pub id: &'a str,
    /// The item's time, if the stream has had one.
    pub time: Option<Time>,
    /// The earlier items that it duplicates, best first.
    pub matches: &'a [Match],
    /// Under `--clusters`, the id of its cluster's first item.
    pub cluster: Option<&'a str>,
}

impl OutputFields for DedupVerdict<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit_id("id", self.id, &mut visit);
        if let Some(time) = self.time {
            visit("time", OutputValue::Time(time));
        }
        visit("duplicate", OutputValue::Flag(!self.matches.is_empty()));
        if let Some(cluster) = self.cluster {
            visit("cluster", OutputValue::Text(scope::local(cluster)));
        }
    }
}

impl OutputRecord for DedupVerdict<'_> {
    fn matches(&self) -> Option<impl Iterator<Item = impl OutputFields>> {
        Some(self.matches.iter().map(|found| MatchAt(found, self.time)))
    }
}

/// A record with scores, which says so if they are estimates.
pub struct Scored<'a, R> {
    /// An answer or a verdict.
    pub record: &'a R,
    /// Whether its index keeps only signatures.
    pub is_estimated: bool,
}

impl<R: OutputFields> OutputFields for Scored<'_, R> {
    #[inline]
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        self.record.visit(&mut visit);
        if self.is_estimated {
            visit("estimated", OutputValue::Flag(true));
        }
    }
}

impl<R: OutputRecord> OutputRecord for Scored<'_, R> {
    const LIST: &'static str = R::LIST;

    fn matches(&self) -> Option<impl Iterator<Item = impl OutputFields>> {
        self.record.matches()
    }
}

/// A live item, without its content.
pub struct LiveItem<'a> {
    item: &'a Item,
    quality: String,
}

impl<'a> LiveItem<'a> {
    /// The record of `item`.
    pub fn new(item: &'a Item) -> Self {
        Self { item, quality: format!("{:?}", item.quality()) }
    }
}

impl OutputFields for LiveItem<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit_id("id", self.item.name(), &mut visit);
        if let Some(time) = self.item.time().real() {
            visit("time", OutputValue::Time(time));
        }
        visit("quality", OutputValue::Json(&self.quality));
        if let Some(meta) = self.item.meta() {
            visit("meta", OutputValue::Json(meta));
        }
    }
}

impl OutputRecord for LiveItem<'_> {}

/// What `follow` says after an event.
pub struct WindowAnswer<'a, I> {
    /// The key that had the event.
    pub key: &'a str,
    /// The number of the key's events so far.
    pub n: u64,
    /// The id and the score of each of the best objects, best first.
    pub matches: I,
}

impl<I> OutputFields for WindowAnswer<'_, I> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit("key", OutputValue::Text(self.key));
        visit("n", OutputValue::Count(self.n));
    }
}

impl<'o, I: Iterator<Item = (&'o str, f64)> + Clone> OutputRecord for WindowAnswer<'_, I> {
    fn matches(&self) -> Option<impl Iterator<Item = impl OutputFields>> {
        Some(self.matches.clone())
    }
}

/// An object of `follow`, by its id and score.
impl OutputFields for (&str, f64) {
    #[inline]
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        let &(id, score) = self;
        visit("id", OutputValue::Text(id));
        // Only an overlap can be above 1, where a `Score` ends.
        visit(
            "score",
            if score > 1.0 { OutputValue::Decimal(score) } else { OutputValue::Score(Score::new(score)) },
        );
    }
}

/// Stands in for a [`WindowAnswer`] that cannot be sent.
pub struct WindowError<'a> {
    /// The key that had the event.
    pub key: &'a str,
    /// The number of the key's events so far.
    pub n: u64,
    /// Why there is no answer.
    pub error: &'a str,
}

impl OutputFields for WindowError<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit("error", OutputValue::Text(self.error));
        visit("key", OutputValue::Text(self.key));
        visit("n", OutputValue::Count(self.n));
    }
}

impl OutputRecord for WindowError<'_> {}

/// Stands in for the answer to a query that was refused, or cannot be answered.
pub struct QueryError<'a> {
    /// The query's id.
    pub query: &'a str,
    /// Why there is no answer.
    pub error: &'a str,
}

impl OutputFields for QueryError<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit_id("query", self.query, &mut visit);
        visit("error", OutputValue::Text(self.error));
    }
}

impl OutputRecord for QueryError<'_> {}

/// A refused record, as `--rejects` gets it.
#[derive(Debug)]
pub struct RejectedRecord {
    /// Where the record was found.
    pub origin: Origin,
    /// Why it was refused.
    pub reason: String,
    /// The record as it was written.
    pub text: String,
}

impl OutputFields for RejectedRecord {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        match &self.origin {
            Origin::Line { source, line } => {
                visit("source", OutputValue::Text(source));
                visit("line", OutputValue::Count(*line));
            }
            Origin::Row(row) => visit("line", OutputValue::Count(*row)),
            Origin::Message { source, partition, offset } => {
                visit("source", OutputValue::Text(source));
                visit("partition", OutputValue::Count((*partition).into()));
                visit("offset", OutputValue::Count(*offset));
            }
        }
        visit("reason", OutputValue::Text(&self.reason));
        visit("text", OutputValue::Text(&self.text));
    }
}

impl OutputRecord for RejectedRecord {}

impl OutputValue<'_> {
    /// Appends the value with no quotes or escapes around it.
    #[inline]
    pub(super) fn write_bare(self, out: &mut Vec<u8>) {
        match self {
            Self::Text(text) | Self::Json(text) => out.extend(text.as_bytes()),
            Self::Count(count) => out.extend(itoa::Buffer::new().format(count).as_bytes()),
            Self::Flag(flag) => out.extend(if flag { &b"true"[..] } else { b"false" }),
            Self::Time(time) => time.write(out),
            Self::Score(score) => score.write(out),
            Self::Decimal(number) => write_decimal(out, number),
        }
    }
}

fn write_decimal(out: &mut Vec<u8>, number: f64) {
    let rounded = (number * 1e4).round() / 1e4;
    // Writing to a vector cannot fail.
    let _ = write!(out, "{rounded:?}");
}
