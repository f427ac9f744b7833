//! The answer to a standing query that asks for `changes`.

use smallvec::SmallVec;
use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;

use super::record::{MatchAt, OutputFields, OutputRecord, OutputValue, visit_id};

/// How an answer differs from the one before. An item that has been replaced, and is still a match, only enters.
pub struct ChangedAnswer<'a> {
    query: &'a str,
    time: Option<Time>,
    entered: SmallVec<[&'a Match; 4]>,
    /// The ids, as JSON.
    left: String,
}

impl<'a> ChangedAnswer<'a> {
    /// The change of the answer to `query` at this `time`. The matches that have `entered` and `left` are in order.
    pub fn new(
        query: &'a str,
        time: Option<Time>,
        entered: impl Iterator<Item = &'a Match>,
        left: impl Iterator<Item = &'a Match>,
    ) -> Self {
        let entered: SmallVec<[_; 4]> = entered.collect();
        let mut replaced: SmallVec<[_; 4]> = entered.iter().map(|found| &found.id).collect();
        replaced.sort_unstable();
        let gone = left.filter(|found| replaced.binary_search(&&found.id).is_err());
        let gone: SmallVec<[_; 4]> = gone.map(|found| scope::local(&found.id)).collect();
        Self { query, time, entered, left: serde_json::to_string(&gone[..]).expect("strings are valid JSON") }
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
