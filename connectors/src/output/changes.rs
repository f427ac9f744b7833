//! The answer to a standing query that asks for `changes`.

use std::collections::HashSet;
use std::sync::Arc;

use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;

use super::record::{MatchAt, OutputFields, OutputRecord, OutputValue, visit_id};

/// How an answer differs from the one before. An item that has been replaced, and is still a match, only enters.
pub struct ChangedAnswer<'a> {
    query: &'a str,
    time: Option<Time>,
    entered: Vec<&'a Match>,
    /// The ids, as JSON.
    left: String,
}

impl<'a> ChangedAnswer<'a> {
    /// The change at this `time` from the `old` matches of `query` to the `new`. Both are in order.
    pub fn new(query: &'a str, time: Option<Time>, old: &[Arc<Match>], new: &'a [Arc<Match>]) -> Self {
        let entered: Vec<_> =
            new.iter().filter(|found| old.binary_search(found).is_err()).map(Arc::as_ref).collect();
        let replaced: HashSet<_> = entered.iter().map(|found| &found.id).collect();
        let gone =
            old.iter().filter(|found| new.binary_search(found).is_err() && !replaced.contains(&found.id));
        let left = gone.map(|found| scope::local(&found.id)).collect::<serde_json::Value>().to_string();
        Self { query, time, entered, left }
    }

    /// About its size.
    pub fn bytes(&self) -> usize {
        self.entered.iter().map(|found| found.bytes()).sum::<usize>() + self.left.len()
    }
}

impl OutputFields for ChangedAnswer<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit_id("query", self.query, &mut visit);
        if let Some(time) = self.time {
            visit("time", OutputValue::Time(time));
        }
        visit("left", OutputValue::Json(&self.left));
    }
}

impl OutputRecord for ChangedAnswer<'_> {
    const LIST: &'static str = "entered";

    fn matches(&self) -> Option<impl Iterator<Item = impl OutputFields>> {
        Some(self.entered.iter().map(|found| MatchAt(found, self.time)))
    }
}
