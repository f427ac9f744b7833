//! The closeness of one query to each of many items.

use std::cell::OnceCell;

use crate::base::score::Metric;
use crate::item::vector::{PreparedQuery, Vector};
use crate::item::{ItemData, signature};
use crate::kernels::Kernels;

#[derive(Clone)]
pub(crate) struct Scorer<'a> {
    query: &'a ItemData,
    /// A sparse query, prepared for dot products when it has its first candidate.
    prepared: OnceCell<Box<PreparedQuery<'a>>>,
    metric: Metric,
    kernels: Kernels,
    /// Whether `query` is an item, and the items are standing queries.
    is_reversed: bool,
}

impl<'a> Scorer<'a> {
    pub(crate) fn new(query: &'a ItemData, metric: Metric, kernels: Kernels) -> Self {
        Self { query, prepared: OnceCell::new(), metric, kernels, is_reversed: false }
    }

    pub(super) fn reversed(self) -> Self {
        Self { is_reversed: true, ..self }
    }

    /// The closeness of `item`, which for a signature is an estimate. `None` if it is below `floor`, or if the item
    /// cannot be a match at all.
    #[inline]
    pub(crate) fn closeness(&self, item: &ItemData, floor: f64) -> Option<f64> {
        let (own, other) = (self.query.squared_length(), item.squared_length());
        let lengths = if self.is_reversed { (other, own) } else { (own, other) };
        let dot = match (self.query.vector(), item.vector()) {
            (Vector::Sparse(own), Vector::Sparse(theirs)) => match &**self
                .prepared
                .get_or_init(|| PreparedQuery::new(own).into())
            {
                PreparedQuery::Short(query) => self.kernels.short_dot(query, bytemuck::cast_slice(theirs)),
                PreparedQuery::Long(probe) if self.metric == Metric::Jaccard => {
                    probe.overlap(theirs, least_overlap(floor, lengths))
                }
                PreparedQuery::Long(probe) => probe.dot(theirs),
            }
            .or((self.metric == Metric::Angular).then_some(0))?,
            (Vector::Dense(own), Vector::Dense(theirs)) if own.len() == theirs.len() => {
                self.kernels.dot(own, theirs)
            }
            (Vector::Signature(own), Vector::Signature(theirs)) => {
                return signature::estimate(own, theirs).filter(|&estimate| estimate >= floor);
            }
            _ => return None,
        };
        self.metric.closeness_from(floor, dot, lengths)
    }
}

/// At most the number of members that two sets of these `sizes` share, if their Jaccard similarity reaches `floor`.
fn least_overlap(floor: f64, sizes: (u32, u32)) -> usize {
    let floor = floor.max(0.0);
    (floor * f64::from(sizes.0 + sizes.1) / (1.0 + floor)) as usize
}
