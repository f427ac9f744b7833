//! The probabilities from which parameters are chosen.

use super::{Extent, Family, Plan, Probe};
use crate::base::score::angular;
use crate::record::Kind;

/// The settings that decide whether hash tables bring a query and an item together.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) hashes: u8,
    pub(crate) tables: u16,
    pub(crate) probe: Probe,
    /// The number of flipped buckets that an item also enters in each table.
    pub(crate) spread: u8,
    /// Whether keys are made from pairs of half-keys, as under `--reuse-hashes`.
    pub(crate) reuses: bool,
}

/// The chance that a query finds an item, if one hash agrees on them with probability `collision`, and each
/// table holds the item with probability `held`.
///
/// It is exact for the probe plans `exact`, `near` and `random:F`, and otherwise a lower bound: flips that
/// are chosen by margin count as random flips, and with reused hashes no flips are counted.
pub(crate) fn success_probability(shape: Shape, collision: f64, held: f64) -> f64 {
    let (hashes, tables) = (f64::from(shape.hashes), f64::from(shape.tables));
    if shape.reuses
        && let Some(halves) = halves_of(shape.tables)
    {
        // Each pair of agreeing half-keys is a table in which the keys agree.
        let found = |agreeing: u16| 1.0 - libm::pow(1.0 - held, f64::from(agreeing * (agreeing - 1) / 2));
        let half = libm::pow(collision, hashes / 2.0);
        return (2..=halves).map(|agreeing| binomial(halves, agreeing, half) * found(agreeing)).sum();
    }
    let (searched, flips) = match shape.probe.extent() {
        Extent::Own => (tables, 0.0),
        Extent::Near => (tables, hashes),
        Extent::Flips(count) => (tables, count.into()),
        Extent::Visits(visits) => {
            (tables.min(visits.into()), (f64::from(visits) / tables - 1.0).clamp(0.0, hashes))
        }
    };
    let (ours, theirs) = (flips / hashes, f64::from(shape.spread) / hashes);
    // Keys one bit apart meet if either side flips that bit; keys two apart, if each flips a different one.
    let pairs = (hashes * (hashes - 1.0)).max(1.0);
    let both_flip_both =
        flips * (flips - 1.0) * f64::from(shape.spread) * (f64::from(shape.spread) - 1.0) / (pairs * pairs);
    let meets = [1.0, ours + theirs - ours * theirs, 2.0 * ours * theirs - both_flip_both];
    let apart = |bits: u16| binomial(shape.hashes.into(), bits, 1.0 - collision);
    let per_table: f64 = (0..=shape.hashes.into()).zip(meets).map(|(bits, meets)| apart(bits) * meets).sum();
    1.0 - libm::pow(1.0 - held * per_table, searched)
}

/// The chance of exactly that many `successes` in `trials` that each succeed with probability `p`.
fn binomial(trials: u16, successes: u16, p: f64) -> f64 {
    let ways: f64 = (0..successes).map(|taken| f64::from(trials - taken) / f64::from(taken + 1)).product();
    ways * libm::pow(p, successes.into()) * libm::pow(1.0 - p, (trials - successes).into())
}

/// The least `d` such that a Binomial(`trials`, `p`) exceeds `d` with probability at most `tail`.
pub(crate) fn binomial_upper_quantile(trials: u32, p: f64, tail: f64) -> u32 {
    if p <= 0.0 || p >= 1.0 {
        return if p <= 0.0 { 0 } else { trials };
    }
    // In logarithms, since the first terms are far below the smallest f64.
    let log_odds = libm::log((1.0 - p) / p);
    let mut log_mass = f64::from(trials) * libm::log(p);
    let mut above = 0.0;
    for successes in (1..=trials).rev() {
        above += libm::exp(log_mass);
        if above > tail {
            return successes;
        }
        log_mass += log_odds + libm::log(f64::from(successes) / f64::from(trials - successes + 1));
    }
    0
}

/// The number R of half-keys whose R(R-1)/2 pairs make exactly this many `tables`, if there is one.
pub(crate) fn halves_of(tables: u16) -> Option<u16> {
    let halves = (2 * u32::from(tables)).isqrt() + 1;
    (halves * (halves - 1) / 2 == u32::from(tables)).then_some(halves as u16)
}

impl Plan {
    /// Whether two items can weigh the terms that they share in different proportions.
    pub(crate) fn has_unequal_weights(&self) -> bool {
        !self.metric.is_of_sets() && self.kind != Kind::Set
    }

    /// The least chance that one hash of `family` agrees on a pair with this `closeness`.
    pub(crate) fn collision_probability(&self, family: Family, closeness: f64) -> f64 {
        /// A numerical search over weights of more than two sizes found no pair that is worse by more than this.
        const FURTHER_SIZES: f64 = 0.97;
        let squared = closeness.clamp(0.0, 1.0).powi(2);
        match family {
            Family::Hyperplane => angular(closeness),
            Family::MinHash if self.metric.is_of_sets() => closeness,
            // A term is drawn by its squared weight, and two such distributions are up to the sine of the pair's
            // angle apart in total variation. With weights of two sizes, a hash disagrees just that often.
            Family::MinHash if self.has_unequal_weights() => FURTHER_SIZES * (1.0 - (1.0 - squared).sqrt()),
            // The worst case is a set that lies inside the other.
            Family::MinHash => squared,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_of_ten_fair_coins_follow_pascals_triangle() {
        // Of the 1,024 outcomes, 1 has more than nine heads, 11 more than eight, 56 more than seven.
        let quantile = |outcomes: f64| binomial_upper_quantile(10, 0.5, outcomes / 1024.0);
        assert_eq!([0.5, 1.5, 10.5, 11.5, 55.5, 56.5].map(quantile), [10, 9, 9, 8, 8, 7]);
    }
}
