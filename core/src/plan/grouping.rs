//! How the items of a stream are put in groups.

use serde::{Deserialize, Serialize};

use crate::base::score::Metric;
use crate::base::time::Span;
use crate::record::Kind;

/// Which group an item joins, of those that its matches are in.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Grouping {
    /// That of its best match, for `dedup --clusters`.
    Chain,
    /// The one with the nearest centroid, for `group`.
    Centroid {
        /// Whether the items are lines of a log, and the groups their templates. Otherwise they are stories.
        is_of_templates: bool,
        /// How long after one member has been written the next is due.
        repeat_after: Option<Span>,
    },
}

impl Grouping {
    /// The least similarity at which a line of a log joins a template. One term in a dozen may differ.
    pub const TEMPLATE_SCORE: f64 = 0.85;

    /// The least similarity at which an item of this `kind` joins a story. Two titles of one story may share a
    /// single word, whereas the embeddings of unrelated texts are seldom orthogonal.
    pub fn story_score(kind: Kind, metric: Metric) -> f64 {
        let closeness = match (kind, metric) {
            (Kind::Dense(_), _) => 0.45,
            (_, Metric::Jaccard) => 0.07,
            (_, Metric::Containment) => 0.15,
            (_, Metric::Cosine | Metric::Angular) => 0.15,
        };
        metric.score(closeness).value()
    }
}
