//! Buckets one bit away from a vector's own: for a query to visit, or for an item to spread to.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{ProbePlan, Probing, Visit};
use crate::hash::Draws;
use crate::sketch::{Bucket, KEY_BITS, Sketch};
use crate::{Invalid, invalid};

/// Which bits of each key to flip, one at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Flips {
    /// This many, at random.
    Random(u8),
    /// Those whose hyperplanes are nearest to the vector, this many.
    Distance(u8),
}

impl Flips {
    pub(crate) fn count(self) -> u8 {
        let (Self::Random(count) | Self::Distance(count)) = self;
        count
    }

    /// The flipped neighbours of the `own` bucket, which is one of `sketch`.
    pub(crate) fn of(
        self,
        own: Bucket,
        sketch: &Sketch,
        draws: Draws,
    ) -> impl Iterator<Item = Bucket> + use<> {
        let rank = |(bit, margin): (u8, f32)| match self {
            Self::Random(_) => (draws.flip(own.table, bit), bit),
            // Floats without a sign sort as their bits do.
            Self::Distance(_) => (margin.to_bits().into(), bit),
        };
        let mut bits: SmallVec<[_; KEY_BITS as usize]> = sketch.margins(own.table).map(rank).collect();
        bits.sort_unstable();
        bits.into_iter().take(self.count().into()).map(move |(_, bit)| own.flipped(bit))
    }
}

impl ProbePlan for Flips {
    fn visit(&mut self, probing: &Probing<'_>, visits: &mut Vec<Visit>) {
        let draws = probing.draws();
        for &own in &probing.sketch.buckets {
            visits.extend([own].into_iter().chain(self.of(own, probing.sketch, draws)).map(Visit::from));
        }
    }
}

impl FromStr for Flips {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let count = |text: &str| {
            let count = text.parse().ok().filter(|&count| count <= KEY_BITS);
            count.ok_or_else(|| invalid!("F must be a whole number, at most {KEY_BITS}"))
        };
        match text.split_once(':') {
            Some(("random", flips)) => count(flips).map(Self::Random),
            Some(("distance", flips)) => count(flips).map(Self::Distance),
            _ => Err(invalid!("expected random:F or distance:F")),
        }
    }
}

impl fmt::Display for Flips {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Random(count) => write!(f, "random:{count}"),
            Self::Distance(count) => write!(f, "distance:{count}"),
        }
    }
}
