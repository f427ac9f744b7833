//! The terms whose lists are split over several shards.

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::record::Term;

/// How the hot terms are divided, from some batch on. Splits only widen as the stream goes on, so a query
/// visits every zone in which an earlier item may have been put.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum TermSplits {
    /// The number of consecutive zones over which each hot term is split, from its own.
    Some(HashMap<Term, usize>),
    /// Every term is split over all zones. An item then needs only the zone of its id.
    All,
}

impl Default for TermSplits {
    fn default() -> Self {
        Self::Some(HashMap::new())
    }
}
