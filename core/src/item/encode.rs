//! Turns content into the fixed-point vectors that are stored and scored.

use std::sync::Arc;

use super::Subject;
use super::vector::{Feature, NEAREST, Vector, quantizer, salt};
use crate::base::scope::ScopeHash;
use crate::base::score::Metric;
use crate::kernels::DENSE_LANES;
use crate::record::{Content, Form, Kind, Term};
use crate::text::{Analyzer, TermWeights};

/// Vectors of up to this many terms are rounded to the nearest integer, which moves no cosine by more than
/// 1e-3. Longer vectors are dithered.
const WIDEST_ROUNDED: usize = 1024;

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
    /// An encoder whose cache of words takes up to about `cache_bytes`.
    pub(crate) fn new(metric: Metric, weights: Arc<TermWeights>, cache_bytes: usize) -> Self {
        let analyzer = Analyzer::new(Arc::clone(&weights), cache_bytes);
        Self { metric, weights, analyzer, weighted: Vec::new(), features: Vec::new(), values: Vec::new() }
    }

    /// Encodes `content` into this encoder's buffers, which the result borrows.
    pub(crate) fn encode(&mut self, content: &Content) -> Vector<'_> {
        self.weighted.clear();
        match &content.0 {
            Form::Dense(values) => return self.dense(values),
            Form::Sparse(weights) => self.weighted.extend(weights),
            Form::Set(members) => {
                self.weighted.extend(members.iter().map(|&term| (term, self.weights.of_member(term))))
            }
            Form::Text(text) => self.weighted.extend(self.analyzer.terms(text)),
        }
        self.sparse()
    }

    /// The same for the record with this `id`, whose terms are salted if it has a scope.
    #[inline]
    pub(crate) fn encode_for(&mut self, id: &str, content: &Content) -> Vector<'_> {
        let scope = ScopeHash::of(id.as_bytes());
        if scope == ScopeHash::default() || matches!(content.0, Form::Dense(_)) {
            return self.encode(content);
        }
        self.encode(content);
        salt(&mut self.features, scope);
        Vector::Sparse(&self.features)
    }

    /// The [subject](Analyzer::subject) of the last text that was encoded.
    pub(crate) fn subject(&self) -> Term {
        self.analyzer.subject()
    }

    /// The vector of the record with this `id` and `subject`, encoded if necessary. `None` if the subject is not
    /// of this `kind`.
    pub(crate) fn vector_of<'a>(
        &'a mut self,
        id: &str,
        subject: &'a Subject,
        kind: Kind,
    ) -> Option<Vector<'a>> {
        match subject {
            Subject::Content(content) => (content.kind() == kind).then(|| self.encode_for(id, content)),
            Subject::Item(item) => item.is_of(kind).then(|| item.vector()),
        }
    }

    fn dense(&mut self, values: &[f32]) -> Vector<'_> {
        let quantize = quantizer(values.iter().copied());
        self.values.clear();
        self.values.extend(values.iter().map(|&value| quantize(value, NEAREST)));
        self.values.resize(values.len().next_multiple_of(DENSE_LANES), 0);
        Vector::Dense(&self.values)
    }

    /// Quantises the terms in `weighted`.
    fn sparse(&mut self) -> Vector<'_> {
        self.features.clear();
        if self.metric.is_of_sets() {
            // With weights of 1, a dot product counts shared terms and a squared length counts all.
            self.features.extend(self.weighted.iter().map(|&(term, _)| Feature::new(term, 1)));
        } else {
            // Many equal weights would all round the same way. Taking the rounding offset from each term's
            // hash makes their errors cancel.
            let is_wide = self.weighted.len() > WIDEST_ROUNDED;
            let offset =
                |term: Term| if is_wide { f64::from(term.short()) / 4_294_967_296.0 } else { NEAREST };
            let quantize = quantizer(self.weighted.iter().map(|&(_, weight)| weight));
            self.features.extend(
                self.weighted
                    .iter()
                    .map(|&(term, weight)| Feature::new(term, quantize(weight, offset(term)))),
            );
        }
        Vector::Sparse(&self.features)
    }
}
