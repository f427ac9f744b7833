//! Inverse document frequencies: counted once, then fixed for a run.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::{Analysis, RoughRarities};
use crate::base::hash;
use crate::record::Term;

/// Documents count as short if their mean number of distinct terms is at most this. More terms would saturate
/// the signature of a [`crate::kernels::BoundedPosting`].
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
    /// A hash of the counts, to tell whether two runs use the same frequencies.
    pub fn fingerprint(&self) -> u64 {
        hash::of_sequence(
            self.terms.iter().flat_map(|&(term, count)| [term.0, count]).chain([self.documents]),
        )
    }
}

/// The weight of each term: ln(N / (df + 1)) + 1, for a term that occurs in df of N documents.
#[derive(Debug, Serialize, Deserialize)]
pub struct TermWeights {
    analysis: Analysis,
    /// Each counted term's weight, and its *rarity*, N / (df + 1).
    seen: HashMap<Term, (f32, f32)>,
    /// The weight and rarity of any other term.
    unseen: (f32, f32),
    weighs_sets: bool,
    /// The mean number of distinct terms in a document; 0 if there were no documents.
    mean_length: f32,
    /// Under `--scope`, the rarities by [`Term::unsalted_bits`], which serve the terms of every scope.
    #[serde(default)]
    unsalted_rarities: Option<HashMap<u32, f32>>,
    #[serde(skip)]
    rough_rarities: OnceLock<Arc<RoughRarities>>,
}

impl TermWeights {
    /// Computes the weights from `frequencies`. They apply to the members of sets only if `weighs_sets` is
    /// true.
    pub fn new(frequencies: &Frequencies, weighs_sets: bool) -> Self {
        let documents = frequencies.documents.max(1) as f64;
        let weight = |count: u64| {
            let rarity = documents / (count as f64 + 1.0);
            ((libm::log(rarity) + 1.0) as f32, rarity as f32)
        };
        let seen = frequencies.terms.iter().map(|&(term, count)| (term, weight(count))).collect();
        let mean_length = frequencies.terms.iter().map(|&(_, count)| count as f64).sum::<f64>() / documents;
        Self {
            analysis: frequencies.analysis.clone(),
            seen,
            unseen: weight(0),
            weighs_sets,
            mean_length: mean_length as f32,
            unsalted_rarities: None,
            rough_rarities: OnceLock::new(),
        }
    }

    /// These weights, for an index whose terms are salted with their scopes.
    pub fn with_scopes(self) -> Self {
        let mut rarities = HashMap::with_capacity(self.seen.len());
        for (term, &(_, rarity)) in &self.seen {
            rarities
                .entry(term.unsalted_bits())
                .and_modify(|least| *least = rarity.min(*least))
                .or_insert(rarity);
        }
        Self { unsalted_rarities: Some(rarities), ..self }
    }

    /// Weights under which all terms weigh the same.
    pub(super) fn equal(analysis: Analysis) -> Self {
        Self::new(&Frequencies { analysis, ..Frequencies::default() }, false)
    }

    /// The analysis that the weights were fitted with, and that all texts must go through.
    pub fn analysis(&self) -> &Analysis {
        &self.analysis
    }

    #[inline]
    pub(crate) fn of(&self, term: Term) -> f32 {
        self.seen.get(&term).unwrap_or(&self.unseen).0
    }

    /// The weight of `term` as a member of a set.
    pub(crate) fn of_member(&self, term: Term) -> f32 {
        if self.weighs_sets { self.of(term) } else { 1.0 }
    }

    /// The inverse of the share of documents that have `term`: N / (df + 1).
    #[inline]
    pub(crate) fn rarity(&self, term: Term) -> f32 {
        match &self.unsalted_rarities {
            None => self.seen.get(&term).unwrap_or(&self.unseen).1,
            Some(rarities) => *rarities.get(&term.unsalted_bits()).unwrap_or(&self.unseen.1),
        }
    }

    pub(crate) fn rough_rarities(&self) -> Arc<RoughRarities> {
        let seen = self.seen.iter().map(|(&term, &(_, rarity))| (term, rarity));
        Arc::clone(self.rough_rarities.get_or_init(|| RoughRarities::new(seen, self.unseen.1).into()))
    }

    /// The rarity of a term that was never counted.
    pub(crate) fn unseen_rarity(&self) -> f32 {
        self.unseen.1
    }

    /// Whether a document with that many distinct terms is within a factor of three of the mean.
    pub(crate) fn is_usual_length(&self, terms: usize) -> bool {
        self.mean_length == 0.0 || (self.mean_length / 3.0..=self.mean_length * 3.0).contains(&(terms as f32))
    }

    /// The mean number of distinct terms in a document, if there were any documents.
    pub(crate) fn mean_length(&self) -> Option<f32> {
        (self.mean_length > 0.0).then_some(self.mean_length)
    }

    /// Whether the weights were fitted on short documents, such as titles, queries or shopping baskets.
    pub(crate) fn are_of_short_items(&self) -> bool {
        self.mean_length > 0.0 && self.mean_length <= LONGEST_SHORT_MEAN
    }

    /// Whether every weight is in the range that the formula can give. It checks weights that were
    /// deserialised.
    pub fn are_possible(&self) -> bool {
        let is_possible =
            |(weight, rarity): &(f32, f32)| (0.25..64.0).contains(weight) && (0.5..1e20).contains(rarity);
        let mut unsalted = self.unsalted_rarities.iter().flat_map(HashMap::values);
        self.seen.values().chain([&self.unseen]).all(is_possible)
            && unsalted.all(|&rarity| is_possible(&(1.0, rarity)))
    }

    /// The heap memory that the weights take.
    pub fn bytes(&self) -> usize {
        self.seen.allocation_size()
            + RoughRarities::BYTES
            + self.unsalted_rarities.as_ref().map_or(0, HashMap::allocation_size)
    }
}
