//! Counts the documents that each term occurs in, to fit term weights.

use hashbrown::HashMap;

use super::templates::TemplateFinder;
use super::{Analysis, AnalysisVersion, Analyzer, Frequencies, TermWeights};
use crate::record::{Content, Form, Term};

/// The most distinct terms that are counted. Beyond it the rarest are dropped, and later weigh the same as
/// unseen terms.
const MAX_TERMS: usize = 1 << 21;
/// A rough bound on the memory that a term takes, in the counter and in the weights made from it.
const BYTES_PER_TERM: usize = 100;

/// Floods are left out if they have at least one in this many of the terms of all texts. Any stream has some
/// runs of notices, and those hardly change a weight.
const TERMS_PER_FLOODED: u64 = 20;

/// In how many of some documents each term occurs.
struct DocumentCounts {
    documents: u64,
    /// The sum of all counts, including any that have been dropped.
    terms: u64,
    counts: HashMap<Term, u64>,
    max_terms: usize,
}

impl DocumentCounts {
    fn new(max_terms: usize) -> Self {
        Self { documents: 0, terms: 0, counts: HashMap::new(), max_terms }
    }

    /// Adds some `documents`, which have each of `terms` that many times.
    fn add(&mut self, documents: u64, terms: impl Iterator<Item = (Term, u64)>) {
        self.documents += documents;
        for (term, count) in terms {
            *self.counts.entry(term).or_default() += count;
            self.terms += count;
        }
        if self.counts.len() > self.max_terms {
            // Dropping the rarer half at once, and not only the excess, keeps the amortised cost per term
            // constant.
            let mut counts: Vec<u64> = self.counts.values().copied().collect();
            let middle = counts.len() / 2;
            let median = *counts.select_nth_unstable(middle).1;
            self.counts.retain(|_, count| *count > median);
        }
    }

    fn add_one(&mut self, terms: impl Iterator<Item = Term>) {
        self.add(1, terms.map(|term| (term, 1)));
    }
}

/// Counts [`Frequencies`] over texts, sets or sparse vectors, in bounded memory.
pub struct FrequencyCounter {
    analysis: Analysis,
    analyzer: Analyzer,
    /// `None` if the copies in a flood count as other texts do.
    templates: Option<TemplateFinder>,
    ordinary: DocumentCounts,
    copies: DocumentCounts,
}

impl FrequencyCounter {
    /// An empty counter. The counter and the weights made from it take at most about `bytes` together.
    pub fn new(analysis: Analysis, bytes: usize) -> Self {
        let max_terms = MAX_TERMS.min(bytes / BYTES_PER_TERM);
        Self {
            analyzer: Analyzer::new(TermWeights::equal(analysis.clone()).into(), bytes / 16),
            analysis,
            templates: None,
            ordinary: DocumentCounts::new(max_terms),
            copies: DocumentCounts::new(max_terms / 4),
        }
    }

    /// This counter, made to leave out floods of near copies of a text. The first version of analysis never
    /// does.
    pub fn without_floods(self) -> Self {
        Self {
            templates: (self.analysis.version != AnalysisVersion::One).then(TemplateFinder::default),
            ..self
        }
    }

    /// Counts one document. A dense vector has no terms, and is ignored.
    pub fn add(&mut self, content: &Content) {
        match &content.0 {
            Form::Text(text) => {
                let terms = self.analyzer.terms(text).iter().map(|&(term, _)| term);
                let Some(templates) = &mut self.templates else { return self.ordinary.add_one(terms) };
                if templates.add(terms) {
                    self.end_block();
                }
            }
            Form::Set(members) => self.ordinary.add_one(members.iter().copied()),
            Form::Sparse(weights) => self.ordinary.add_one(weights.iter().map(|&(term, _)| term)),
            Form::Dense(_) => {}
        }
    }

    fn end_block(&mut self) {
        let Self { templates: Some(templates), ordinary, copies, .. } = self else { return };
        templates.end_block(|terms, is_copy| {
            if is_copy { &mut *copies } else { &mut *ordinary }.add_one(terms.iter().copied());
        });
    }

    /// The counts so far, and the number of near copies that are left out of them.
    pub fn finish(mut self) -> (Frequencies, u64) {
        self.end_block();
        let Self { analysis, mut ordinary, mut copies, .. } = self;
        if copies.terms * TERMS_PER_FLOODED < ordinary.terms + copies.terms {
            ordinary.add(std::mem::take(&mut copies.documents), copies.counts.into_iter());
        }
        let mut terms: Vec<_> = ordinary.counts.into_iter().collect();
        terms.sort_unstable();
        (Frequencies { analysis, documents: ordinary.documents, terms }, copies.documents)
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
        let weights = TermWeights::new(&counter.finish().0, false);
        for (word, expected) in [("oil", 1.0), ("gas", 2f32.ln() + 1.0), ("sun", 4f32.ln() + 1.0)] {
            assert!((weights.of(Term::new(word)) - expected).abs() < 1e-6, "{word}");
        }
    }

    #[test]
    fn a_flood_is_left_out_from_its_first_copy_unless_it_is_a_small_part_of_the_texts() {
        let ordinary = |number: u64| text(&format!("oil word{} term{}", number % 97, number % 89));
        let copy =
            |number| text(&format!("your parcel waits at the oil depot until Friday with code x{number}"));
        let count = |copies: u64, skips_floods: bool| {
            let counter = FrequencyCounter::new(Analysis::default(), usize::MAX);
            let mut counter = if skips_floods { counter.without_floods() } else { counter };
            (0..copies).map(copy).chain((0..5000).map(ordinary)).for_each(|content| counter.add(&content));
            counter.finish()
        };
        assert_eq!(count(1030, true), (count(0, false).0, 1030));
        assert_eq!(count(60, true), count(60, false));
    }

    #[test]
    fn endless_new_words_stay_bounded_and_spare_the_common_ones() {
        let mut counter = FrequencyCounter::new(Analysis::default(), 100 * BYTES_PER_TERM);
        for number in 0..5000 {
            counter.add(&text(&format!("oil word{number}")));
        }
        let (frequencies, _) = counter.finish();
        assert!(frequencies.terms.len() <= 100);
        assert!(frequencies.terms.contains(&(Term::new("oil"), 5000)));
    }
}
