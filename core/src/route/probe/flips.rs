//! Buckets one bit away from a vector's own: for a query to visit, or for an item to spread to.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Extent, ProbePlan, ProbeRule, Probing, Visit};
use crate::base::hash::KeyedRng;
use crate::plan::Plan;
use crate::sketch::{Bucket, KEY_BITS, Sketch};

/// Which bits of each key to flip, one at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Flips {
    /// This many, at random.
    Random(u8),
    /// Those whose hyperplanes are nearest to the vector, this many.
    Distance(u8),
}

crate::spellings!(Flips { Random(count: u8) = "random:F", Distance(count: u8) = "distance:F", });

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
        draws: KeyedRng,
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

impl ProbeRule for Flips {
    fn extent(&self) -> Extent {
        Extent::Flips(self.count())
    }

    fn start(&self, _: &Plan) -> Box<dyn ProbePlan> {
        Box::new(*self)
    }
}

pub(super) struct Near;

impl ProbeRule for Near {
    fn extent(&self) -> Extent {
        Extent::Near
    }

    fn start(&self, plan: &Plan) -> Box<dyn ProbePlan> {
        Box::new(Flips::Distance(plan.hashes()))
    }
}
