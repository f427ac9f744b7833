//! Checks a plan that was read from a checkpoint. The checksum shows that the file is undamaged, but not that
//! the plan makes sense.

use super::{Estimator, Family, IndexOptions, Plan, Search};
use crate::base::bounds::MAX_DIMENSION;
use crate::record::Kind;
use crate::{Invalid, invalid};

impl Plan {
    /// Checks that some set of flags could have given this plan, by running the checks on flags again.
    pub fn check(&self) -> Result<(), Invalid> {
        let (family, hashes, depth) = match self.search {
            Search::Exact => (None, None, None),
            Search::Codes | Search::Cells { .. } => (Some(Family::Hyperplane), None, None),
            Search::Terms { depth } => (None, None, Some(depth)),
            Search::Buckets { family, hashes } => (Some(family), Some(hashes), None),
        };
        let selects = self.probe.scheme().is_some();
        let options = IndexOptions {
            metric: Some(self.metric),
            recall: self.recall,
            family,
            hashes,
            tables: Some(self.tables),
            probe: self.probe,
            spread: self.spread,
            reuse_hashes: self.reuse_hashes,
            cache_near: self.cache_near,
            replicas: self.replicas,
            estimator: (selects || self.estimator == Estimator::Sample).then_some(self.estimator),
            sample_size: (self.estimator == Estimator::Sample).then_some(self.sample_size),
            miss_rate: selects.then_some(self.miss_rate),
            drop_rate: self.drop_rate,
            tick: self.tick,
            retention: self.retention,
            partition: Some(self.partition),
            insertion_factor: self.insertion_factor,
            interest_decay: self.interest_decay,
            store: self.store,
            ..IndexOptions::default()
        };
        options.check()?;
        let suits_kind = match self.kind {
            Kind::Dense(dimension) => {
                (1..=MAX_DIMENSION).contains(&dimension) && !options.needs_terms() && depth.is_none()
            }
            _ => !self.has_cells(),
        };
        let is_in_range =
            depth.is_none_or(|depth| (0.0..=1.0).contains(&depth)) && self.neighbour_cosine.is_finite();
        // Each run chooses `dedup` and `refresh` for itself, so a saved plan has neither.
        if suits_kind
            && is_in_range
            && (self.has_buckets() || !options.needs_buckets())
            && (self.has_buckets() || self.keeps_content())
            && self.dedup.is_none()
            && !self.refresh
        {
            return Ok(());
        }
        Err(invalid!("its settings do not go together"))
    }

    /// The kind of content that the index holds.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The fewest workers that can run this plan, with each replica on a different worker.
    pub fn least_workers(&self) -> usize {
        self.replicas.into()
    }
}
