//! The records that `group` writes: one for each item, and one for each group.

use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::group::{GroupSummary, TermSpeller};
use streamlsh_core::record::Membership;

use super::record::{OutputFields, OutputRecord, OutputValue, visit_id};

/// What `group` says of an item.
pub struct GroupedItem<'a> {
    /// The item's id.
    pub id: &'a str,
    /// The item's time, if the stream has had one.
    pub time: Option<Time>,
    /// The group that it has joined or begun.
    pub membership: &'a Membership,
}

impl OutputFields for GroupedItem<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit_id("id", self.id, &mut visit);
        if let Some(time) = self.time {
            visit("time", OutputValue::Time(time));
        }
        visit("group", OutputValue::Text(scope::local(&self.membership.group)));
        visit("size", OutputValue::Count(self.membership.size));
        if let Some(score) = self.membership.score {
            visit("score", OutputValue::Score(score));
        }
    }
}

impl OutputRecord for GroupedItem<'_> {}

/// A whole group.
pub struct GroupRecord<'a> {
    summary: &'a GroupSummary,
    /// As JSON.
    terms: String,
    /// Whether it is listed over HTTP, where it also has its growth and its example.
    is_listed: bool,
}

impl<'a> GroupRecord<'a> {
    /// The record that `--groups` gets.
    pub fn new(summary: &'a GroupSummary, speller: &mut TermSpeller) -> Self {
        Self { summary, terms: serde_json::Value::from(speller.terms(summary)).to_string(), is_listed: false }
    }

    /// The same, for `GET /groups`.
    pub fn listed(self) -> Self {
        Self { is_listed: true, ..self }
    }
}

impl OutputFields for GroupRecord<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        let (summary, first) = (self.summary, self.summary.first());
        visit_id("group", first.name(), &mut visit);
        visit("size", OutputValue::Count(summary.size()));
        for (name, time) in [("first", first.time()), ("last", summary.last())] {
            time.real().into_iter().for_each(|time| visit(name, OutputValue::Time(time)));
        }
        visit("terms", OutputValue::Json(&self.terms));
        if let Some(meta) = first.meta() {
            visit("meta", OutputValue::Json(meta));
        }
        if self.is_listed {
            visit("growth", OutputValue::Decimal(summary.growth));
            if !summary.example().is_empty() {
                visit("example", OutputValue::Text(summary.example()));
            }
        }
    }
}

impl OutputRecord for GroupRecord<'_> {}
