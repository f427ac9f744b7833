//! Similarity metrics, and scores as answers state them.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

crate::named_enum! {
    /// How similar two records are.
    Metric {
        /// The cosine of the angle between the vectors.
        Cosine = "cosine",
        /// One minus the angle over pi.
        Angular = "angular",
        /// Shared terms over all terms; weights play no part.
        Jaccard = "jaccard",
    }
}

impl Metric {
    /// The cosine, or the Jaccard similarity. It orders pairs as the score does, and costs less.
    #[inline]
    pub(crate) fn closeness(self, dot: i32, squared_lengths: (u32, u32)) -> f64 {
        let (dot, a, b) = (f64::from(dot), f64::from(squared_lengths.0), f64::from(squared_lengths.1));
        match self {
            Self::Jaccard => dot / (a + b - dot),
            Self::Cosine | Self::Angular => dot / (a * b).sqrt(),
        }
    }

    pub(crate) fn score(self, closeness: f64) -> Score {
        Score::new(match self {
            Self::Angular => angular(closeness),
            Self::Cosine | Self::Jaccard => closeness,
        })
    }

    /// The closeness of a pair with this similarity.
    pub(crate) fn closeness_at(self, similarity: f64) -> f64 {
        match self {
            Self::Angular => libm::cos((1.0 - similarity.max(0.0)) * PI),
            Self::Cosine | Self::Jaccard => similarity,
        }
    }

    /// The least cosine of a pair that is this close. That of two sets is at least their Dice similarity.
    #[inline]
    pub(crate) fn least_cosine(self, closeness: f64) -> f64 {
        if self == Self::Jaccard { 2.0 * closeness / (1.0 + closeness) } else { closeness }
    }

    /// A closeness below which no pair rounds up to `score`.
    pub(crate) fn least_closeness(self, score: Score) -> f64 {
        self.closeness_at(score.value() - Score::STEP)
    }
}

/// The angular similarity at a cosine. `libm` gives the same bits on every host.
pub(crate) fn angular(cosine: f64) -> f64 {
    1.0 - libm::acos(cosine.clamp(-1.0, 1.0)) / PI
}

/// A similarity, to four decimals. Ranking and radii use this value, so ties are those one sees.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Score(i16);

impl Score {
    pub(crate) const SCALE: i16 = 10_000;
    const STEP: f64 = 1.0 / Self::SCALE as f64;

    /// The nearest to a similarity from -1 to 1.
    pub fn new(similarity: f64) -> Self {
        Self((similarity.clamp(-1.0, 1.0) * f64::from(Self::SCALE)).round() as i16)
    }

    /// The score as a number from -1 to 1.
    pub fn value(self) -> f64 {
        f64::from(self.0) / f64::from(Self::SCALE)
    }

    /// Appends it with a decimal point always, so that readers which infer types see one type.
    pub fn write(self, out: &mut Vec<u8>) {
        let size = self.0.unsigned_abs();
        let digit = |place: u16| b'0' + (size / place % 10) as u8;
        let text = [b'-', digit(10_000), b'.', digit(1000), digit(100), digit(10), digit(1)];
        let end = text.iter().rposition(|&byte| byte != b'0').map_or(0, |last| last + 1).max(4);
        out.extend(&text[usize::from(self.0 >= 0)..end]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_print_as_the_shortest_decimal() {
        for units in -Score::SCALE..=Score::SCALE {
            let (score, mut written) = (Score(units), Vec::new());
            score.write(&mut written);
            assert_eq!(written, format!("{:?}", score.value()).as_bytes());
        }
    }

    #[test]
    fn the_least_closeness_of_a_score_turns_no_equal_away() {
        for metric in [Metric::Cosine, Metric::Angular] {
            for step in -99_991..=99_991 {
                let cosine = f64::from(step) / 99_991.0;
                assert!(metric.least_closeness(metric.score(cosine)) <= cosine, "{metric} {cosine}");
            }
        }
    }
}
