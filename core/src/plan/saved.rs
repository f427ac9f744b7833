//! Checks a plan that was read from a checkpoint, whose checksum shows only that it is as someone wrote it.

use super::{Estimator, Family, IndexOptions, Plan, Search};
use crate::base::bounds::MAX_DIMENSION;
use crate::record::Kind;
use crate::{Invalid, invalid};

impl Plan {
    /// Whether flags could have given it, by the checks that those would have had to pass.
    pub fn check(&self) -> Result<(), Invalid> {
        let (family, hashes, depth) = match self.search {
            Search::Exact => (None, None, None),
            Search::Codes => (Some(Family::Hyperplane), None, None),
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
            ..IndexOptions::default()
        };
        options.check()?;
        let suits_kind = match self.kind {
            Kind::Dense(dimension) => {
                (1..=MAX_DIMENSION).contains(&dimension) && !options.needs_terms() && depth.is_none()
            }
            _ => true,
        };
        let is_in_range =
            depth.is_none_or(|depth| (0.0..=1.0).contains(&depth)) && self.neighbour_cosine.is_finite();
        // `dedup` is chosen by each run.
        if suits_kind
            && is_in_range
            && (self.has_buckets() || !options.needs_buckets())
            && self.dedup.is_none()
            && !self.refresh
        {
            return Ok(());
        }
        Err(invalid!("its settings do not go together"))
    }

    /// That of its items.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The workers that it needs, to keep its replicas apart.
    pub fn least_workers(&self) -> usize {
        self.replicas.into()
    }
}
