//! What `--store sketches` keeps of an item: a *signature* of a fixed size, from which Jaccard similarity is
//! estimated. States hold signatures, so the way to make one never changes.
//!
//! It has the low two bits of each of [`SIGNATURE_HASHES`] MinHashes (Li and König, "b-Bit Minwise Hashing"), and then the
//! item's key in each table, for which those bits would be too few.

use super::min_hashes;
use super::vector::{Feature, SIGNATURE_WORDS};
use crate::plan::formulas::binomial_upper_quantile;
use crate::plan::{Plan, SIGNATURE_HASHES};

/// The chance that two different MinHashes differ in their two bits.
const SHOWN: f64 = 0.75;

/// This is six deviations above the estimate of an unrelated pair, so a scan of millions finds none by chance.
const LEAST_ESTIMATE: f64 = 0.15;

/// The words of a signature for this many `tables`.
pub(super) fn words_for(tables: u16) -> usize {
    SIGNATURE_WORDS + usize::from(tables).div_ceil(2)
}

/// The key of `signature` in each table, and perhaps a zero after them.
pub(crate) fn keys(signature: &[u64]) -> &[u32] {
    bytemuck::cast_slice(&signature[SIGNATURE_WORDS..])
}

/// The estimated Jaccard similarity of two items, or `None` if it is no sign that they share a term.
#[inline]
pub(crate) fn estimate(a: &[u64], b: &[u64]) -> Option<f64> {
    const LOW_BITS: u64 = u64::MAX / 3;
    let differing = |(a, b): (&u64, &u64)| (((a ^ b) | (a ^ b) >> 1) & LOW_BITS).count_ones();
    let differing: u32 = a[..SIGNATURE_WORDS].iter().zip(&b[..SIGNATURE_WORDS]).map(differing).sum();
    Some(1.0 - f64::from(differing) / (SHOWN * SIGNATURE_HASHES as f64))
        .filter(|&estimate| estimate >= LEAST_ESTIMATE)
}

/// How far an estimate may be below a radius, for its pair to count as within it. Without that, half of the pairs
/// at the radius would be missed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Allowance {
    /// In standard deviations.
    deviations: f64,
}

impl Allowance {
    /// The allowance under which a pair at the radius is missed with this `chance`.
    pub(crate) fn missing(chance: f64) -> Self {
        const TRIALS: u32 = 10_000;
        let excess = f64::from(binomial_upper_quantile(TRIALS, 0.5, chance)) + 0.5 - f64::from(TRIALS) / 2.0;
        Self { deviations: (excess / (f64::from(TRIALS).sqrt() / 2.0)).max(0.0) }
    }

    /// The closeness of a pair with this `estimate`, for a query with this `radius`: the radius itself if the
    /// estimate is a little below.
    #[inline]
    pub(crate) fn closeness(self, estimate: f64, radius: f64) -> f64 {
        let (hashes, differs) = (SIGNATURE_HASHES as f64, SHOWN * (1.0 - radius.max(0.0)));
        // The half is the correction for a count that is taken to be normal.
        let margin = (self.deviations * (hashes * differs * (1.0 - differs)).sqrt() + 0.5) / (SHOWN * hashes);
        if (radius - margin..radius).contains(&estimate) { radius } else { estimate }
    }
}

/// Makes the signatures of one plan.
pub(super) struct SignatureMaker {
    seed: u64,
    hashes_per_key: usize,
    tables: u16,
    signature: Vec<u64>,
}

impl SignatureMaker {
    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            seed: plan.seed,
            hashes_per_key: plan.hashes().into(),
            tables: plan.tables,
            signature: Vec::new(),
        }
    }

    /// The signature of a set of `features`, which must not be empty.
    pub(super) fn sign(&mut self, features: &[Feature]) -> &[u64] {
        let mut min_hashes = [0; SIGNATURE_HASHES];
        min_hashes::fill(&mut min_hashes, self.seed, features);
        let packed = |hashes: &[u64]| hashes.iter().fold(0, |word, hash| word << 2 | hash & 3);
        self.signature.clear();
        self.signature.extend(min_hashes.chunks(SIGNATURE_HASHES / SIGNATURE_WORDS).map(packed));
        self.signature.resize(words_for(self.tables), 0);
        let keys: &mut [u32] = bytemuck::cast_slice_mut(&mut self.signature[SIGNATURE_WORDS..]);
        for (key, hashes) in
            keys.iter_mut().zip(min_hashes.chunks(self.hashes_per_key)).take(self.tables.into())
        {
            *key = min_hashes::key(hashes);
        }
        &self.signature
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::hash::mix;
    use crate::record::Term;

    /// The signatures of the `nth` pair of sets that have `shared` of `all` their members in common.
    fn pair(nth: u64, shared: u64, all: u64) -> [Vec<u64>; 2] {
        let mut maker = SignatureMaker { seed: 0, hashes_per_key: 5, tables: 11, signature: Vec::new() };
        let own = (all - shared) / 2;
        [0..own + shared, own..all].map(|members| {
            let feature = |member| Feature::new(Term::from_hash(mix(nth << 32 | member)), 1);
            maker.sign(&members.map(feature).collect::<Vec<_>>()).to_vec()
        })
    }

    #[test]
    fn estimates_and_keys_follow_their_formulas_for_sets_of_any_size() {
        const PAIRS: u64 = 600;
        for all in [10, 200, 3000] {
            let pairs: Vec<_> = (0..PAIRS).map(|nth| pair(nth, all * 4 / 5, all)).collect();
            let mean = |of: &dyn Fn(&[u64], &[u64]) -> f64| {
                pairs.iter().map(|[a, b]| of(a, b)).sum::<f64>() / PAIRS as f64
            };
            let error = |a: &[u64], b: &[u64]| estimate(a, b).unwrap() - 0.8;
            assert!(mean(&error).abs() < 0.003, "{all}");
            // Independent MinHashes would have sqrt(0.15 * 0.85 / 512) / 0.75, which is 0.021.
            assert!(mean(&|a, b| error(a, b).powi(2)).sqrt() < 0.023, "{all}");
            let agreeing =
                |a: &[u64], b: &[u64]| keys(a).iter().zip(keys(b)).take(11).filter(|(a, b)| a == b).count();
            assert!((mean(&|a, b| agreeing(a, b) as f64) / 11.0 - 0.8_f64.powi(5)).abs() < 0.02, "{all}");
            let allowance = Allowance::missing(0.025);
            let counts = |a: &[u64], b: &[u64]| allowance.closeness(estimate(a, b).unwrap(), 0.8) >= 0.8;
            assert!(mean(&|a, b| f64::from(u8::from(counts(a, b)))) >= 0.965, "{all}");
        }
    }

    #[test]
    fn equal_sets_score_one_and_disjoint_ones_are_no_match() {
        for nth in 0..200 {
            let ([a, b], [c, d]) = (pair(nth, 1, 1), pair(nth, 0, 2 + 2 * nth));
            assert_eq!((estimate(&a, &b), estimate(&c, &d)), (Some(1.0), None));
        }
    }
}
