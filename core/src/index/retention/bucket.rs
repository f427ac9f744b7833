//! Bucket: each bucket keeps its newest N copies. The tables evict as they insert, so it has no state.

use super::{ExpiryCause, Retention, Rule, scaled_count};
use crate::base::clock::Tick;
use crate::plan::{Decay, Family, Flow, Plan, Search};

pub(crate) struct Capacity(pub(crate) u32);

impl Rule for Capacity {
    fn cause(&self) -> ExpiryCause {
        ExpiryCause::FullBucket(self.0)
    }

    fn validation_error(&self, _: Tick) -> Option<&'static str> {
        (self.0 == 0).then_some("N must be at least 1")
    }

    /// As if all buckets were equally full.
    fn decay(&self, plan: &Plan, flow: Option<Flow>) -> Option<Decay> {
        let Search::Buckets { family: Family::Hyperplane, hashes } = plan.search else { return None };
        Some(plan.cut_after(f64::from(self.0) * libm::exp2(hashes.into()) / plan.buckets_per_table(), flow?))
    }

    fn scaled(&self, factor: f64) -> Option<Retention> {
        Some(Retention::Bucket(scaled_count(self.0, factor)))
    }
}
