//! The order of matches under `recency`: by score times 2^(-age / half-life).
//!
//! All matches decay at one rate, so their order does not change with time. A standing query's list therefore stays
//! sorted, and only the values that are shown depend on when they are written.

use serde::{Deserialize, Serialize};

use crate::base::score::Score;
use crate::base::time::{Span, Time};

/// Ranks count in steps of this many nanoseconds, which leaves two bits for their signs.
const STEP_NANOS: i128 = 4;

/// Added to every moment, to make it positive.
const OFFSET: i64 = 1 << 62;

/// Orders matches as their decayed scores do. Its size is the moment at which a match with a score of 1 would
/// have the same decayed score, and its sign is that of the score. Without `recency`, all ranks are the default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecencyRank(i64);

/// A stream without times stays at one moment.
fn nanos(time: Time) -> i128 {
    time.real().map_or(0, |time| time.nanos().into())
}

impl RecencyRank {
    /// The rank of a match with this `score`, whose age counts from `birth`.
    pub(crate) fn new(score: Score, birth: Time, half_life: Span) -> Self {
        let score = score.value();
        if score == 0.0 {
            return Self(0);
        }
        let moment = nanos(birth) + (half_life.nanos() as f64 * libm::log2(score.abs())) as i128;
        let size = (moment / STEP_NANOS) as i64 + OFFSET;
        Self(if score > 0.0 { size } else { -size })
    }

    /// The decayed score at the time `now`.
    pub(crate) fn score_at(self, now: Time, half_life: Span) -> f64 {
        let moment = i128::from(self.0.abs() - OFFSET) * STEP_NANOS;
        let halvings = (nanos(now) - moment) as f64 / half_life.nanos() as f64;
        self.0.signum() as f64 * libm::exp2(-halvings.max(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_order_and_show_as_the_formula_does_at_any_time() {
        let (hour, at) = (3_600_000_000_000, |nanos| Time::from_nanos(1_700_000_000_000_000_000 + nanos));
        let half_life = Span::seconds(3600);
        let scores = [-0.9, -0.3, 0.0, 0.0001, 0.31, 0.6, 1.0];
        let matches =
            scores.into_iter().flat_map(|score| [0, hour / 3, hour, 7 * hour].map(|birth| (score, birth)));
        for now in [7 * hour, 500 * hour] {
            let decayed = |(score, birth): (f64, i64)| score * (-(now - birth) as f64 / hour as f64).exp2();
            let rank = |(score, birth)| RecencyRank::new(Score::new(score), at(birth), half_life);
            for a in matches.clone() {
                assert!((rank(a).score_at(at(now), half_life) - decayed(a)).abs() < 1e-9);
                for b in matches.clone() {
                    assert_eq!(
                        rank(a).partial_cmp(&rank(b)),
                        decayed(a).partial_cmp(&decayed(b)),
                        "{a:?} {b:?}"
                    );
                }
            }
        }
    }
}
