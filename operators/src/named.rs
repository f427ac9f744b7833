//! Lets differential, which sorts its records, carry values that are costly or impossible to compare.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

/// A value that is ordered and identified by its `name` alone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Named<N, T> {
    pub(crate) name: N,
    pub(crate) value: T,
}

impl<N: Ord, T> Ord for Named<N, T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name.cmp(&other.name)
    }
}

impl<N: Ord, T> PartialOrd for Named<N, T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<N: Ord, T> PartialEq for Named<N, T> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl<N: Ord, T> Eq for Named<N, T> {}
