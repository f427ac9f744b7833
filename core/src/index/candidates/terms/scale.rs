//! How [`super::sums`] scales a vector, so that the products of two vectors' weights add up to their closeness.

use crate::base::score::Metric;

/// What a vector's weights are divided by.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    /// Its length, for a cosine.
    Unit,
    /// The number of its terms, for the side whose containment is measured.
    Share,
    /// Nothing, for the side that contains it.
    Whole,
}

impl Scale {
    /// The scales of a query and of an item under `metric`.
    pub(super) fn of(metric: Metric) -> [Self; 2] {
        if metric == Metric::Containment { [Self::Share, Self::Whole] } else { [Self::Unit; 2] }
    }

    pub(super) fn divisor(self, squared_length: u32) -> f64 {
        match self {
            Self::Unit => f64::from(squared_length).sqrt(),
            Self::Share => squared_length.into(),
            Self::Whole => 1.0,
        }
    }

    /// A vector's factor in the bound on what some of its terms can add, if they have this `share` of its squared
    /// length.
    pub(super) fn rest(self, share: f32) -> f32 {
        match self {
            Self::Unit => share.sqrt(),
            Self::Share => share,
            Self::Whole => 1.0,
        }
    }
}
