//! The settings of `follow`.

use serde::{Deserialize, Serialize};

use crate::base::clock::Tick;
use crate::record::Top;
use crate::{Invalid, invalid};

const USUAL_HASHES: u16 = 100;
const MAX_HASHES: u16 = 4096;

crate::named_enum! {
    /// How the similarity of an object and a window is measured.
    ///
    /// Both are multisets of tokens. Their *overlap* is the sum, over all tokens, of the lesser of the two
    /// counts.
    #[derive(Default)]
    FollowMetric {
        /// The overlap divided by the size of the union, which is the sum of the greater counts.
        #[default]
        Jaccard = "jaccard",
        /// The overlap itself, a whole number.
        Overlap = "overlap",
        /// The overlap divided by the geometric mean of the two sizes.
        Cosine = "cosine",
        /// The overlap divided by the mean of the two sizes.
        Dice = "dice",
    }
}

crate::named_enum! {
    /// How the best objects for a window are found.
    ///
    /// GP, MHI and MHB are the algorithms of Xu et al., "Continuous similarity search for evolving queries".
    /// The two MinHash methods are approximate and need [`FollowMetric::Jaccard`]. The others all give the
    /// same, exact answers.
    #[derive(Default)]
    FollowMethod {
        /// Keep every object's overlap with the window up to date through an inverted index.
        #[default]
        Exact = "exact",
        /// GP: skip each object until an upper bound on its score reaches the best objects.
        Pruning = "pruning",
        /// MHI: choose objects by MinHash estimates, kept up to date through an inverted index.
        MinHash = "minhash",
        /// MHB: the same answers as `MinHash`, from a scan of every object's signature.
        MinHashScan = "minhash-scan",
        /// Score every object after every event.
        Brute = "brute",
    }
}

impl FollowMethod {
    /// Whether the method ranks objects by MinHash estimates, and not by true scores.
    pub(super) fn estimates(self) -> bool {
        matches!(self, Self::MinHash | Self::MinHashScan)
    }
}

crate::named_enum! {
    /// Which events are answered.
    #[derive(Default)]
    FollowEmit {
        /// Answer every event.
        #[default]
        All = "all",
        /// Answer a key's first event, and each event that changes the key's matches or their scores.
        Changes = "changes",
    }
}

/// The settings of `follow`, which finds the objects that best match each key's latest tokens.
///
/// Start from [`FollowOptions::default`] and set the fields that you need.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FollowOptions {
    /// The number of a key's latest tokens that make up its window. It is at least 1, and 10 by default.
    pub window: u16,
    /// The most matches in an answer. The default is 10.
    pub top: Top,
    /// How objects are scored. The default is Jaccard similarity.
    pub metric: FollowMetric,
    /// How the best objects are found. The default is [`FollowMethod::Exact`].
    pub method: FollowMethod,
    /// The number of hashes for the MinHash methods, from 1 to 4,096. If unset, it is 100.
    pub hashes: Option<u16>,
    /// The seed of the MinHashes. The default is 0.
    pub seed: u64,
    /// Which events are answered. The default is all of them.
    pub emit: FollowEmit,
    /// A key is forgotten once more than this has passed since its last event. [`Tick::Items`] counts the
    /// events of all keys. The default is a million events.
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
    /// Refuses settings that are out of range or contradict each other.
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

    /// These settings with the exact method, whose answers the others are measured against.
    #[doc(hidden)]
    pub fn ideal(&self) -> Self {
        Self { method: FollowMethod::Exact, ..self.clone() }
    }

    /// The settings that must match those of a checkpoint, each as its flag and the text of its value.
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
