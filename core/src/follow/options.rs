//! What users ask of `follow`.

use serde::{Deserialize, Serialize};

use crate::base::clock::Tick;
use crate::record::Top;
use crate::{Invalid, invalid};

const USUAL_HASHES: u16 = 100;
const MAX_HASHES: u16 = 4096;

crate::named_enum! {
    /// How well an object fits a window. Both are multisets, and their overlap is the sum of the lesser counts.
    #[derive(Default)]
    FollowMetric {
        /// The overlap over the sum of the greater counts.
        #[default]
        Jaccard = "jaccard",
        /// The overlap itself.
        Overlap = "overlap",
        /// The overlap over the geometric mean of the sizes.
        Cosine = "cosine",
        /// The overlap over the mean of the sizes.
        Dice = "dice",
    }
}

crate::named_enum! {
    /// How the best objects are found.
    #[derive(Default)]
    FollowMethod {
        /// Overlaps kept current through an inverted index.
        #[default]
        Exact = "exact",
        /// The paper's GP, which skips objects whose bounds are too low. It is exact too.
        Pruning = "pruning",
        /// The paper's MHI: MinHash estimates, kept current through an inverted index.
        MinHash = "minhash",
        /// The paper's MHB: the same estimates, from a scan of all signatures.
        MinHashScan = "minhash-scan",
        /// Score every object.
        Brute = "brute",
    }
}

impl FollowMethod {
    pub(super) fn estimates(self) -> bool {
        matches!(self, Self::MinHash | Self::MinHashScan)
    }
}

crate::named_enum! {
    /// Which events are answered.
    #[derive(Default)]
    FollowEmit {
        /// Every one.
        #[default]
        All = "all",
        /// A key's first, and each that changes its matches or their scores.
        Changes = "changes",
    }
}

/// The settings of `follow`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FollowOptions {
    /// The tokens of each key that count: its last, this many.
    pub window: u16,
    /// The most matches.
    pub top: Top,
    /// How objects are scored.
    pub metric: FollowMetric,
    /// How the best are found.
    pub method: FollowMethod,
    /// The number of MinHashes; 100 if unset.
    pub hashes: Option<u16>,
    /// The seed of the MinHashes.
    pub seed: u64,
    /// Which events are answered.
    pub emit: FollowEmit,
    /// A key is forgotten once more than this has passed since its last event.
    pub key_idle: Tick,
}

impl Default for FollowOptions {
    fn default() -> Self {
        Self {
            window: 10,
            top: Top::default(),
            metric: FollowMetric::default(),
            method: FollowMethod::default(),
            hashes: None,
            seed: 0,
            emit: FollowEmit::default(),
            key_idle: Tick::Items(1_000_000),
        }
    }
}

impl FollowOptions {
    /// Finds the settings that have no meaning.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { method, metric, .. } = self;
        if self.window == 0 {
            return Err(invalid!("--window must be at least 1"));
        }
        if !(1..=MAX_HASHES).contains(&self.hash_count()) {
            return Err(invalid!("--hashes must be from 1 to {MAX_HASHES}"));
        }
        if method.estimates() && *metric != FollowMetric::Jaccard {
            return Err(invalid!("--method {method} estimates Jaccard similarity, and not {metric}"));
        }
        self.key_idle.checked().map(drop).map_err(|_| invalid!("--key-idle cannot be zero"))
    }

    /// The settings that give these ones' ideal answers.
    #[doc(hidden)]
    pub fn ideal(&self) -> Self {
        Self { method: FollowMethod::Exact, ..self.clone() }
    }

    /// Those that a saved state must have been made with, by flag.
    #[doc(hidden)]
    pub fn settings(&self) -> Vec<(String, String)> {
        crate::settings! {
            "--window": self.window,
            "--metric": self.metric,
            "--method": self.method,
            "--hashes": self.hash_count(),
            "--seed": self.seed,
            "--key-idle": self.key_idle,
        }
    }

    pub(super) fn hash_count(&self) -> u16 {
        self.hashes.unwrap_or(USUAL_HASHES)
    }
}

impl std::fmt::Display for FollowOptions {
    /// Writes the settings as flags.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { window, metric, method, key_idle, seed, .. } = self;
        write!(f, "--window {window} --metric {metric} --key-idle {key_idle} --method {method}")?;
        if method.estimates() { write!(f, " --hashes {} --seed {seed}", self.hash_count()) } else { Ok(()) }
    }
}
