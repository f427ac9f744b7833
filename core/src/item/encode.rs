//! Turns content into the fixed-point vectors that are stored and scored.

use std::sync::Arc;

use super::Subject;
use super::signature::SignatureMaker;
use super::vector::{Feature, NEAREST, Vector, quantize_dense, quantizer, salt};
use crate::base::scope::ScopeHash;
use crate::base::score::Metric;
use crate::kernels::{DENSE_LANES, Kernels};
use crate::plan::Plan;
use crate::record::{Content, Form, Term};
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
    /// Set if only signatures are stored.
    signature_maker: Option<SignatureMaker>,
}

impl Encoder {
    /// An encoder whose cache of words takes up to about `cache_bytes`.
    pub(crate) fn new(metric: Metric, weights: Arc<TermWeights>, cache_bytes: usize) -> Self {
        let analyzer = Analyzer::new(Arc::clone(&weights), cache_bytes);
        Self {
            metric,
            weights,
            analyzer,
            weighted: Vec::new(),
            features: Vec::new(),
            values: Vec::new(),
            signature_maker: None,
        }
    }

    /// This encoder, made to give what an index with this `plan` stores, by these `kernels`.
    pub(crate) fn for_plan(mut self, plan: &Plan, kernels: Kernels) -> Self {
        self.analyzer.kernels = kernels;
        Self { signature_maker: (!plan.keeps_content()).then(|| SignatureMaker::new(plan)), ..self }
    }

    /// Encodes `content` into this encoder's buffers, which the result borrows.
    pub(crate) fn encode(&mut self, content: &Content) -> Vector<'_> {
        self.encode_for("", content)
    }

    /// The same for the record with this `id`, whose terms are salted if it has a scope.
    pub(crate) fn encode_for(&mut self, id: &str, content: &Content) -> Vector<'_> {
        self.weighted.clear();
        self.features.clear();
        // With weights of 1, a dot product counts shared terms and a squared length counts all.
        let (is_of_sets, member) = (self.metric.is_of_sets(), |&term: &Term| Feature::new(term, 1));
        match &content.0 {
            Form::Dense(values) => return self.dense(values),
            Form::Sparse(weights) if is_of_sets => {
                self.features.extend(weights.iter().map(|(term, _)| member(term)))
            }
            Form::Set(members) if is_of_sets => self.features.extend(members.iter().map(member)),
            Form::Text(text) if is_of_sets => {
                self.features.extend(self.analyzer.members(text).iter().map(member))
            }
            Form::Sparse(weights) => quantize_terms(weights, &mut self.features),
            Form::Set(members) => {
                self.weighted.extend(members.iter().map(|&term| (term, self.weights.of_member(term))));
                quantize_terms(&self.weighted, &mut self.features);
            }
            Form::Text(text) => quantize_terms(self.analyzer.terms(text), &mut self.features),
        }
        let scope = ScopeHash::of(id.as_bytes());
        if scope != ScopeHash::default() {
            salt(&mut self.features, scope);
        }
        match &mut self.signature_maker {
            Some(signature_maker) => Vector::Signature(signature_maker.sign(&self.features)),
            None => Vector::Sparse(&self.features),
        }
    }

    /// The [subject](Analyzer::subject) of the last text that was encoded.
    pub(crate) fn subject(&self) -> Term {
        self.analyzer.subject()
    }

    /// The vector of the record with this `id` and `subject`, encoded if necessary. `None` if the subject is not
    /// of the `plan`'s kind.
    pub(crate) fn vector_of<'a>(
        &'a mut self,
        id: &str,
        subject: &'a Subject,
        plan: &Plan,
    ) -> Option<Vector<'a>> {
        match subject {
            Subject::Content(content) => (content.kind() == plan.kind).then(|| self.encode_for(id, content)),
            Subject::Item(item) => item.is_of(plan).then(|| item.vector()),
        }
    }

    fn dense(&mut self, values: &[f32]) -> Vector<'_> {
        self.values.clear();
        self.values.extend(quantize_dense(values));
        self.values.resize(values.len().next_multiple_of(DENSE_LANES), 0);
        Vector::Dense(&self.values)
    }
}

/// Appends the `weighted` terms to `features`.
fn quantize_terms(weighted: &[(Term, f32)], features: &mut Vec<Feature>) {
    // Many equal weights would all round the same way. Taking the rounding offset from each term's hash makes their
    // errors cancel.
    let is_wide = weighted.len() > WIDEST_ROUNDED;
    let offset = |term: Term| if is_wide { f64::from(term.short()) / 4_294_967_296.0 } else { NEAREST };
    let quantize = quantizer(weighted.iter().map(|&(_, weight)| weight));
    features
        .extend(weighted.iter().map(|&(term, weight)| Feature::new(term, quantize(weight, offset(term)))));
}
