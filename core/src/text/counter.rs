//! Counts the documents that each term occurs in, to fit term weights.

use hashbrown::HashMap;

use super::{Analysis, Analyzer, Frequencies, TermWeights};
use crate::record::{Content, Form, Term};

/// The most distinct terms that are counted. Beyond it the rarest are dropped, and later weigh the same as
/// unseen terms.
const MAX_TERMS: usize = 1 << 21;
/// A rough bound on the memory that a term takes, in the counter and in the weights made from it.
const BYTES_PER_TERM: usize = 100;

/// Counts [`Frequencies`] over texts, sets or sparse vectors, in bounded memory.
pub struct FrequencyCounter {
    analysis: Analysis,
    analyzer: Analyzer,
    documents: u64,
    counts: HashMap<Term, u64>,
    max_terms: usize,
}

impl FrequencyCounter {
    /// An empty counter. The counter and the weights made from it take at most about `bytes` together.
    pub fn new(analysis: Analysis, bytes: usize) -> Self {
        Self {
            analyzer: Analyzer::new(TermWeights::equal(analysis.clone()).into()),
            analysis,
            documents: 0,
            counts: HashMap::new(),
            max_terms: MAX_TERMS.min(bytes / BYTES_PER_TERM),
        }
    }

    /// Counts one document. A dense vector has no terms, and is ignored.
    pub fn add(&mut self, content: &Content) {
        let count = |term| *self.counts.entry(term).or_default() += 1;
        match &content.0 {
            Form::Text(text) => self.analyzer.terms(text).iter().map(|&(term, _)| term).for_each(count),
            Form::Set(members) => members.iter().copied().for_each(count),
            Form::Sparse(weights) => weights.iter().map(|&(term, _)| term).for_each(count),
            Form::Dense(_) => return,
        }
        self.documents += 1;
        if self.counts.len() > self.max_terms {
            // Dropping the rarer half at once, and not only the excess, keeps the amortised cost per term
            // constant.
            let mut counts: Vec<u64> = self.counts.values().copied().collect();
            let middle = counts.len() / 2;
            let median = *counts.select_nth_unstable(middle).1;
            self.counts.retain(|_, count| *count > median);
        }
    }

    /// The counts so far.
    pub fn finish(self) -> Frequencies {
        let mut terms: Vec<_> = self.counts.into_iter().collect();
        terms.sort_unstable();
        Frequencies { analysis: self.analysis, documents: self.documents, terms }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Content {
        Content::text(text.into()).unwrap()
    }

    #[test]
    fn weights_follow_the_formula_and_unseen_terms_are_rare() {
        let mut counter = FrequencyCounter::new(Analysis::default(), usize::MAX);
        for document in ["oil oil gas", "oil", "oil coal", "wind"] {
            counter.add(&text(document));
        }
        let weights = TermWeights::new(&counter.finish(), false);
        for (word, expected) in [("oil", 1.0), ("gas", 2f32.ln() + 1.0), ("sun", 4f32.ln() + 1.0)] {
            assert!((weights.of(Term::new(word)) - expected).abs() < 1e-6, "{word}");
        }
    }

    #[test]
    fn endless_new_words_stay_bounded_and_spare_the_common_ones() {
        let mut counter = FrequencyCounter::new(Analysis::default(), 100 * BYTES_PER_TERM);
        for number in 0..5000 {
            counter.add(&text(&format!("oil word{number}")));
        }
        let frequencies = counter.finish();
        assert!(frequencies.terms.len() <= 100);
        assert!(frequencies.terms.contains(&(Term::new("oil"), 5000)));
    }
}
