mod rounds;
mod standing;

use std::collections::BTreeMap;

use super::StandingUpdate;
use crate::index::rank::Match;
use crate::message::batch::StandingId;
use crate::record::Top;

/// For each standing query, the number of shards that list each match.
#[derive(Default)]
struct ListedMatches(BTreeMap<StandingId, BTreeMap<Match, isize>>);

impl ListedMatches {
    fn apply(&mut self, updates: Vec<StandingUpdate>) {
        for StandingUpdate { query: (standing_id, _), found, change, .. } in updates {
            let counts = self.0.entry(standing_id).or_default();
            let count = counts.remove(&found).unwrap_or(0) + change;
            assert!(count >= 0, "{found:?} left a list that it was not in");
            if count > 0 {
                counts.insert(found, count);
            }
        }
    }

    fn best(&self, standing_id: StandingId, top: Top) -> Vec<Match> {
        self.0.get(&standing_id).map_or(Vec::new(), |counts| counts.keys().take(top.get()).cloned().collect())
    }
}
