//! Popularity: (1 - alpha) times the sum of alpha^age over the ticks with any interest.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// An item's popularity as of its last tick of interest. The decay since then is applied when it is read, so
/// nothing needs updating on each tick.
#[derive(Debug, Clone, Copy, PartialEq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C)]
pub struct Popularity {
    pub(crate) score: f64,
    pub(crate) tick: i64,
}

impl Popularity {
    /// The popularity after an interest in `tick`. Further interests in the same tick add nothing.
    pub(crate) fn after_interest(before: Option<Self>, tick: i64, decay: f64) -> Self {
        match before {
            Some(counted) if counted.tick == tick => counted,
            _ => Self { score: Self::at(before, tick, decay) + (1.0 - decay), tick },
        }
    }

    /// The value of `popularity` once it has decayed until `tick`. Zero for an item that has had no interest.
    pub(crate) fn at(popularity: Option<Self>, tick: i64, decay: f64) -> f64 {
        popularity.map_or(0.0, |last| last.score * libm::pow(decay, tick.saturating_sub(last.tick) as f64))
    }
}
