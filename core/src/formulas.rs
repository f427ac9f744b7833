//! The probabilities from which parameters are chosen.

/// The chance that at least one of `tables` succeeds, if each does with probability `per_table`.
pub(crate) fn success_probability(per_table: f64, tables: u16) -> f64 {
    1.0 - libm::pow(1.0 - per_table, f64::from(tables))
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
