//! Turns content into the fixed-point vectors that are stored and scored.

use std::sync::Arc;

use crate::kernels::DENSE_LANES;
use crate::record::{Content, Form, Term};
use crate::score::Metric;
use crate::text::{Analyzer, TermWeights};
use crate::vector::{Feature, Vector, quantizer};

/// One thread's encoder. It keeps its buffers between records.
pub(crate) struct Encoder {
    metric: Metric,
    weights: Arc<TermWeights>,
    analyzer: Analyzer,
    weighted: Vec<(Term, f32)>,
    features: Vec<Feature>,
    values: Vec<i16>,
}

impl Encoder {
    pub(crate) fn new(metric: Metric, weights: Arc<TermWeights>) -> Self {
        let analyzer = Analyzer::new(Arc::clone(&weights));
        Self { metric, weights, analyzer, weighted: Vec::new(), features: Vec::new(), values: Vec::new() }
    }

    pub(crate) fn encode(&mut self, content: &Content) -> Vector<'_> {
        self.weighted.clear();
        match &content.0 {
            Form::Dense(values) => return self.dense(values),
            Form::Sparse(weights) => self.weighted.extend(weights),
            Form::Set(members) => {
                self.weighted.extend(members.iter().map(|&term| (term, self.weights.of(term))))
            }
            Form::Text(text) => self.weighted.extend(self.analyzer.terms(text)),
        }
        self.sparse()
    }

    fn dense(&mut self, values: &[f32]) -> Vector<'_> {
        let quantize = quantizer(values.iter().copied());
        self.values.clear();
        self.values.extend(values.iter().copied().map(quantize));
        self.values.resize(values.len().next_multiple_of(DENSE_LANES), 0);
        Vector::Dense(&self.values)
    }

    fn sparse(&mut self) -> Vector<'_> {
        self.features.clear();
        if self.metric == Metric::Jaccard {
            // With weights of 1, a dot product counts shared terms and a squared length counts all.
            self.features.extend(self.weighted.iter().map(|&(term, _)| Feature::new(term, 1)));
        } else {
            let quantize = quantizer(self.weighted.iter().map(|&(_, weight)| weight));
            self.features
                .extend(self.weighted.iter().map(|&(term, weight)| Feature::new(term, quantize(weight))));
        }
        Vector::Sparse(&self.features)
    }
}
