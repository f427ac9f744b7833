//! Similarity metrics, and scores as answers state them.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

crate::named_enum! {
    /// How the similarity of two records is measured.
    #[derive(PartialOrd, Ord, Hash)]
    Metric {
        /// The cosine of the angle between the two vectors, from -1 to 1.
        Cosine = "cosine",
        /// One minus the angle between the two vectors divided by pi, from 0 to 1.
        Angular = "angular",
        /// The number of shared terms divided by the number of terms in either record, from 0 to 1. Weights
        /// are ignored, and dense vectors cannot use it.
        Jaccard = "jaccard",
        /// The share of the query's terms that the item has, from 0 to 1. Weights are ignored, and dense vectors
        /// cannot use it.
        Containment = "containment",
    }
}

impl Metric {
    /// Whether the metric compares sets of terms and ignores their weights. Its closeness is then its
    /// similarity, and otherwise the cosine. Encoding, hashing and the finders' bounds all go by this.
    #[doc(hidden)]
    #[inline]
    pub fn is_of_sets(self) -> bool {
        match self {
            Self::Jaccard | Self::Containment => true,
            Self::Cosine | Self::Angular => false,
        }
    }

    /// The *closeness* of a pair: its cosine, or for sets its similarity. Closeness orders pairs as the score
    /// does, and is cheaper to compute than an angular score. The first of the lengths is the query's.
    #[inline]
    pub(crate) fn closeness(self, dot: i32, squared_lengths: (u32, u32)) -> f64 {
        self.closeness_of(dot.into(), (squared_lengths.0.into(), squared_lengths.1.into()))
    }

    /// The same, or `None` if it is below `floor`. Most pairs are far below, and that shows without a division or a
    /// root.
    #[inline]
    pub(crate) fn closeness_from(self, floor: f64, dot: i32, squared_lengths: (u32, u32)) -> Option<f64> {
        const MARGIN: f64 = 1.0 + 1e-9;
        let (shared, a, b) = (f64::from(dot), f64::from(squared_lengths.0), f64::from(squared_lengths.1));
        let is_far = match self {
            Self::Cosine | Self::Angular => {
                floor > 0.0 && shared * shared.abs() * MARGIN < floor * floor * a * b
            }
            Self::Jaccard => shared * MARGIN < floor * (a + b - shared),
            Self::Containment => false,
        };
        (!is_far).then(|| self.closeness(dot, squared_lengths)).filter(|&closeness| closeness >= floor)
    }

    /// The same for numbers that need not be whole. The squared length of a set is its size.
    #[inline]
    pub(crate) fn closeness_of(self, dot: f64, (a, b): (f64, f64)) -> f64 {
        match self {
            Self::Cosine | Self::Angular => dot / (a * b).sqrt(),
            Self::Jaccard => dot / (a + b - dot),
            Self::Containment => dot / a,
        }
    }

    /// The score of a pair with this closeness.
    pub(crate) fn score(self, closeness: f64) -> Score {
        Score::new(match self {
            Self::Angular => angular(closeness),
            Self::Cosine | Self::Jaccard | Self::Containment => closeness,
        })
    }

    /// The closeness of a pair with this similarity.
    pub(crate) fn closeness_at(self, similarity: f64) -> f64 {
        match self {
            Self::Angular => libm::cos((1.0 - similarity.max(0.0)) * PI),
            Self::Cosine | Self::Jaccard | Self::Containment => similarity,
        }
    }

    /// The least cosine that a pair with this closeness can have. Under Jaccard that is its Dice similarity.
    /// Containment bounds no cosine, so its finder adds up the closeness itself.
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

/// A similarity, rounded to four decimals. Ranking and radii use the rounded value, so two matches tie
/// exactly when their printed scores are equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Score(i16);

impl Score {
    pub(crate) const SCALE: i16 = 10_000;
    const STEP: f64 = 1.0 / Self::SCALE as f64;

    /// The score nearest to `similarity`, which is clamped to the range from -1 to 1.
    pub fn new(similarity: f64) -> Self {
        // This rounds as `f64::round` does, which is a call on x86-64.
        let scaled = similarity.clamp(-1.0, 1.0) * f64::from(Self::SCALE);
        let whole = scaled as i16;
        Self(whole + (2.0 * (scaled - f64::from(whole))) as i16)
    }

    /// The score as a number from -1 to 1.
    pub fn value(self) -> f64 {
        f64::from(self.0) / f64::from(Self::SCALE)
    }

    /// Appends the score as text. It always has a decimal point, so that tools which infer column types see
    /// floats only.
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
    fn a_similarity_is_rounded_to_the_nearest_score_and_a_tie_away_from_zero() {
        for halves in -20_002..=20_002 {
            let exact = f64::from(halves) / 20_000.0;
            for similarity in [exact.next_down(), exact, exact.next_up()] {
                assert_eq!(Score::new(similarity).0, (similarity.clamp(-1.0, 1.0) * 1e4).round() as i16);
            }
        }
    }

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
