//! Turns stored items back into records. Their content is the vector that the index holds: a text has become its
//! weighted terms, and a vector has unit length.

use std::sync::Arc;

use super::encode::Encoder;
use super::vector::{UNIT, Vector, salt};
use super::{Attributes, Item};
use crate::base::time::Time;
use crate::plan::Plan;
use crate::record::{Content, Form, Id, Kind};
use crate::text::TermWeights;

/// An item as a user could write it.
pub struct DecodedItem {
    /// The item's id.
    pub id: Id,
    /// [`Time::START`] for an untimed item.
    pub time: Time,
    /// The item's quality, as its latest interest has left it.
    pub quality: f32,
    /// The item's `meta`.
    pub meta: Option<Box<str>>,
    /// Content that is encoded as the stored vector.
    pub content: Content,
}

/// Decodes the items of one index.
pub struct ItemDecoder {
    plan: Plan,
    encoder: Encoder,
}

impl ItemDecoder {
    /// A decoder for an index with this `plan` and these `weights`.
    pub fn new(plan: &Plan, weights: &Arc<TermWeights>) -> Self {
        Self { plan: plan.clone(), encoder: Encoder::new(plan.metric, Arc::clone(weights), 0) }
    }

    /// Decodes an `item` that fits the plan.
    pub fn decode(&self, item: &Item) -> DecodedItem {
        let Attributes { time, quality, meta, .. } = item.attributes();
        let mut features = item.vector().features().to_vec();
        salt(&mut features, item.scope_hash());
        let content = content_of(
            if features.is_empty() { item.vector() } else { Vector::Sparse(&features) },
            &self.plan,
        );
        DecodedItem { id: item.name().into(), time, quality, meta: meta.map(Box::from), content }
    }

    /// What decoding would give for `content`, once the index had stored it. `None` if it is of another kind.
    pub fn as_stored(&mut self, content: &Content) -> Option<Content> {
        (content.kind() == self.plan.kind).then(|| content_of(self.encoder.encode(content), &self.plan))
    }
}

/// Content that `plan` encodes as `vector`.
pub(crate) fn content_of(vector: Vector<'_>, plan: &Plan) -> Content {
    let real = |value: i16| (f64::from(value) / UNIT) as f32;
    let features = vector.features().iter();
    Content(match plan.kind {
        Kind::Dense(dimension) => {
            Form::Dense(vector.values()[..dimension].iter().copied().map(real).collect())
        }
        _ if plan.metric.is_of_sets() => Form::Set(features.map(|feature| feature.term()).collect()),
        _ => Form::Sparse(
            features
                .filter(|feature| feature.weight() != 0)
                .map(|feature| (feature.term(), real(feature.weight())))
                .collect(),
        ),
    })
}
