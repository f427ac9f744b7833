//! Finds the texts that are near copies of one message, so that term weights need not be fitted on them.
//!
//! Counted like other texts, a flood would make its message's words look common and its changing code rare.
//! The copies would then differ in all that weighs anything, and none would be a duplicate of another.

use hashbrown::HashMap;

use crate::base::hash;
use crate::record::Term;

/// A block ends at this many texts, or at this many terms.
const BLOCK_TEXTS: usize = 1024;
const BLOCK_TERMS: usize = 1 << 16;

/// A message floods a block that has this many copies of it.
const LEAST_COPIES: usize = 32;

/// Texts are suspected of being copies if this many begin with the same [`KEY_TERMS`], in the order of
/// hashes.
const LEAST_SUSPECTS: usize = 8;
const KEY_TERMS: usize = 3;

const MOST_TEMPLATES: usize = 16;

/// The terms that nearly all copies of one message have, sorted.
struct Template(Vec<Term>);

impl Template {
    fn of(texts: &[&[Term]]) -> Self {
        let mut terms = texts.concat();
        terms.sort_unstable();
        Self(
            terms
                .chunk_by(|a, b| a == b)
                .filter(|run| 4 * run.len() >= 3 * texts.len())
                .map(|run| run[0])
                .collect(),
        )
    }

    /// Whether a text with these sorted `terms` has four fifths of the template, and is at most a quarter
    /// longer.
    fn fits(&self, terms: &[Term]) -> bool {
        let mut missing = self.0.iter().filter(|term| terms.binary_search(term).is_err());
        5 * self.0.len() >= 4 * terms.len() && missing.nth(self.0.len() / 5).is_none()
    }
}

/// Holds texts back a block at a time, so that the first copies of a message are known as such too.
#[derive(Default)]
pub(crate) struct TemplateFinder {
    /// The sorted terms of the block's texts, end to end.
    terms: Vec<Term>,
    /// Where each text ends in `terms`.
    ends: Vec<usize>,
    /// The latest templates, oldest first.
    templates: Vec<Template>,
}

impl TemplateFinder {
    /// Adds a text to the block, and returns whether that has filled it.
    pub(crate) fn add(&mut self, terms: impl Iterator<Item = Term>) -> bool {
        self.terms.extend(terms);
        self.ends.push(self.terms.len());
        self.ends.len() >= BLOCK_TEXTS
            || (self.terms.len() >= BLOCK_TERMS && self.ends.len() >= 2 * LEAST_COPIES)
    }

    /// Ends the block. Calls `visit` with the terms of each text, and with whether it is a copy in a flood.
    pub(crate) fn end_block(&mut self, mut visit: impl FnMut(&[Term], bool)) {
        let Self { terms, ends, templates } = self;
        let starts = [0].into_iter().chain(ends.iter().copied());
        let texts: Vec<_> = starts.zip(&*ends).map(|(start, &end)| &terms[start..end]).collect();
        let mut is_copy: Vec<_> =
            texts.iter().map(|text| templates.iter().any(|template| template.fits(text))).collect();
        let key = |at: usize| Some(hash::of_sequence(texts[at].get(..KEY_TERMS)?.iter().map(|term| term.0)));
        let mut suspects = HashMap::<_, usize>::with_capacity(texts.len());
        for at in 0..texts.len() {
            let Some(own) = key(at).filter(|_| !is_copy[at]) else { continue };
            let alike = suspects.entry(own).or_default();
            *alike += 1;
            if *alike != LEAST_SUSPECTS {
                continue;
            }
            let alike: Vec<_> =
                (0..=at).filter(|&other| key(other) == Some(own)).map(|other| texts[other]).collect();
            let template = Template::of(&alike);
            let copies: Vec<_> = (0..texts.len()).filter(|&other| template.fits(texts[other])).collect();
            if copies.len() >= LEAST_COPIES {
                copies.into_iter().for_each(|copy| is_copy[copy] = true);
                templates.drain(..templates.len().saturating_sub(MOST_TEMPLATES - 1));
                templates.push(template);
            }
        }
        texts.into_iter().zip(is_copy).for_each(|(text, is_copy)| visit(text, is_copy));
        terms.clear();
        ends.clear();
    }
}
