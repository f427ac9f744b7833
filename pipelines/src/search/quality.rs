//! Measures answers against ideal ones, by recall and by NCS: an answer's summed scores over the ideal sum.

use std::collections::HashSet;
use std::hash::Hash;

/// The sums of recall and NCS over the answers so far, from which their means follow.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Quality {
    count: u64,
    recall: f64,
    ncs: f64,
}

impl Quality {
    /// Adds one answer, unless its `ideal` answer is empty.
    pub(crate) fn add<'a, M, N: Hash + Eq>(
        &mut self,
        found: &'a [M],
        ideal: &'a [M],
        id_and_score: impl Fn(&'a M) -> (N, f64),
    ) {
        if ideal.is_empty() {
            return;
        }
        let wanted: HashSet<_> = ideal.iter().map(|ideal| id_and_score(ideal).0).collect();
        let total =
            |matches: &'a [M]| matches.iter().map(|found| id_and_score(found).1.max(0.0)).sum::<f64>();
        let recall = found.iter().filter(|found| wanted.contains(&id_and_score(found).0)).count() as f64
            / ideal.len() as f64;
        self.count += 1;
        self.recall += recall;
        self.ncs += if total(ideal) > 0.0 { total(found) / total(ideal) } else { recall };
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    /// Divides `sum` by the number of answers. `None` if there are none.
    pub(crate) fn mean(&self, sum: f64) -> Option<f64> {
        (self.count > 0).then(|| sum / self.count as f64)
    }

    pub(crate) fn recall(&self) -> Option<f64> {
        self.mean(self.recall)
    }

    pub(crate) fn ncs(&self) -> Option<f64> {
        self.mean(self.ncs)
    }
}
