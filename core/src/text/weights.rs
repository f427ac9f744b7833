//! Inverse document frequencies: counted once, then fixed for a run.

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::{Analysis, Analyzer};
use crate::base::hash;
use crate::record::{Content, Form, Term};

/// The most terms counted. Past it the rarest are dropped, and weigh as unseen ones do.
const MAX_TERMS: usize = 1 << 21;
const BYTES_PER_TERM: usize = 100;

/// In distinct terms. More would fill the signature of a [`crate::kernels::Clue`].
const LONGEST_SHORT_MEAN: f32 = 14.0;

/// In how many documents each term occurs.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Frequencies {
    /// How the documents became terms.
    pub analysis: Analysis,
    /// The number of documents. With none, all terms weigh the same.
    pub documents: u64,
    /// Each term with its number of documents, sorted by term.
    pub terms: Vec<(Term, u64)>,
}

impl Frequencies {
    /// Tells them from others.
    pub fn fingerprint(&self) -> u64 {
        hash::of_sequence(
            self.terms.iter().flat_map(|&(term, count)| [term.0, count]).chain([self.documents]),
        )
    }
}

/// Counts [`Frequencies`] over texts, sets or sparse vectors, in bounded memory.
pub struct FrequencyCounter {
    analysis: Analysis,
    analyzer: Analyzer,
    documents: u64,
    counts: HashMap<Term, u64>,
    max_terms: usize,
}

impl FrequencyCounter {
    /// A counter that has seen nothing. With the weights that follow, it takes at most about that many `bytes`.
    pub fn new(analysis: Analysis, bytes: usize) -> Self {
        Self {
            analysis,
            analyzer: Analyzer::new(TermWeights::equal(analysis).into()),
            documents: 0,
            counts: HashMap::new(),
            max_terms: MAX_TERMS.min(bytes / BYTES_PER_TERM),
        }
    }

    /// Counts one document. A dense vector has no terms, and is passed over.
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
            // Halving, not trimming, keeps the cost per term constant.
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

/// The weight of each term: ln(N / (df + 1)) + 1.
#[derive(Debug, Serialize, Deserialize)]
pub struct TermWeights {
    analysis: Analysis,
    /// Each term's weight, and N / (df + 1) itself.
    seen: HashMap<Term, (f32, f32)>,
    unseen: (f32, f32),
    weighs_sets: bool,
    /// The distinct terms of a document; 0 without documents.
    mean_length: f32,
}

impl TermWeights {
    /// The weights that follow from `frequencies`. Unless it `weighs_sets`, their members weigh the same.
    pub fn new(frequencies: &Frequencies, weighs_sets: bool) -> Self {
        let documents = frequencies.documents.max(1) as f64;
        let weight = |count: u64| {
            let rarity = documents / (count as f64 + 1.0);
            ((libm::log(rarity) + 1.0) as f32, rarity as f32)
        };
        let seen = frequencies.terms.iter().map(|&(term, count)| (term, weight(count))).collect();
        let mean_length = frequencies.terms.iter().map(|&(_, count)| count as f64).sum::<f64>() / documents;
        Self {
            analysis: frequencies.analysis,
            seen,
            unseen: weight(0),
            weighs_sets,
            mean_length: mean_length as f32,
        }
    }

    pub(super) fn equal(analysis: Analysis) -> Self {
        Self::new(&Frequencies { analysis, ..Frequencies::default() }, false)
    }

    pub(crate) fn analysis(&self) -> Analysis {
        self.analysis
    }

    pub(crate) fn of(&self, term: Term) -> f32 {
        self.seen.get(&term).unwrap_or(&self.unseen).0
    }

    pub(crate) fn of_member(&self, term: Term) -> f32 {
        if self.weighs_sets { self.of(term) } else { 1.0 }
    }

    /// The documents for each one that has `term`.
    pub(crate) fn rarity(&self, term: Term) -> f32 {
        self.seen.get(&term).unwrap_or(&self.unseen).1
    }

    /// Whether a document with that many distinct terms is within a factor of three of the mean.
    pub(crate) fn is_usual_length(&self, terms: usize) -> bool {
        self.mean_length == 0.0 || (self.mean_length / 3.0..=self.mean_length * 3.0).contains(&(terms as f32))
    }

    /// Whether they were fitted on documents as short as titles, queries or baskets.
    pub(crate) fn are_of_short_items(&self) -> bool {
        self.mean_length > 0.0 && self.mean_length <= LONGEST_SHORT_MEAN
    }

    /// Whether the formula can have given them.
    pub fn are_possible(&self) -> bool {
        let is_possible =
            |(weight, rarity): &(f32, f32)| (0.25..64.0).contains(weight) && (0.5..1e20).contains(rarity);
        self.seen.values().chain([&self.unseen]).all(is_possible)
    }

    /// Their memory.
    pub fn bytes(&self) -> usize {
        self.seen.allocation_size()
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
