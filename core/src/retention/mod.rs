//! When copies are forgotten.
//!
//! A policy runs on each shard, yet must decide as one policy over the whole index would. So it
//! uses only what all shards share: the clock, an arrival's draws, and the order of arrivals.

mod smooth;
mod threshold;
mod window;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::admission::Arrival;
use crate::clock::{Clock, Tick};
use crate::memento::{Marker, no_marks};
use crate::plan::Plan;
use crate::shard::store::{Slot, Store};
use crate::table_set::TableSet;
use crate::time::{Span, Time};
use crate::{Invalid, invalid};

/// A retention policy, as users name it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Retention {
    /// Forget only for lack of memory, and then spare the items that interest has renewed.
    Auto,
    /// The same, but an interest renews only the copies that an item lacks.
    None,
    /// Each copy survives each tick with this probability.
    Smooth(f64),
    /// Smooth, with the probability that leaves half of the copies after this long.
    HalfLife(Span),
    /// Each table keeps its newest arrivals, this many.
    Threshold(u32),
    /// Each bucket keeps its newest copies, this many.
    Bucket(u32),
    /// An item is kept while its age is at most this.
    Window(Span),
}

/// One shard's side of a retention policy. Each method's default does nothing.
pub(crate) trait Policy: Send {
    /// Hears of an item that entered `tables` on any shard, before it is stored on this one.
    fn count(&mut self, _tables: &TableSet, _store: &mut Store) {}

    /// Takes charge of the copies of `arrival` that this shard has just stored, in `held`.
    fn admit(&mut self, _slot: Slot, _arrival: &Arrival, _held: &TableSet) {}

    /// What [`Policy::readmit`] will need to know of each item.
    fn marks(&self, _store: &Store) -> Marker {
        no_marks()
    }

    /// Takes charge of the copies that this shard has just restored, in `held`. Items come oldest first.
    fn readmit(&mut self, _slot: Slot, _id: &str, _marks: &[i64], _held: &TableSet) {}

    /// Evicts the copies whose time has come.
    fn expire(&mut self, _clock: Clock, _store: &mut Store) {}

    /// The next time at which the clock alone may evict a copy.
    fn next_expiry(&self, _clock: Clock) -> Option<Time> {
        None
    }

    /// Drops every mention of a dead copy, so that its slot can be used again.
    fn sweep(&mut self, _store: &Store) {}

    /// Its memory.
    fn bytes(&self) -> usize {
        0
    }
}

/// For `auto` and `none`, and for `bucket:N`, which the tables apply as they insert.
pub(crate) struct Passive;

impl Policy for Passive {}

impl Retention {
    pub(crate) fn policy(plan: &Plan) -> Box<dyn Policy> {
        match plan.retention {
            Self::Auto | Self::None | Self::Bucket(_) => Box::new(Passive),
            Self::Smooth(survival) => Box::new(smooth::Smooth::new(libm::log(survival), plan)),
            Self::HalfLife(span) => Box::new(smooth::Smooth::with_half_life(span, plan)),
            Self::Threshold(capacity) => Box::new(threshold::Threshold::new(capacity, plan.tables)),
            Self::Window(span) => Box::new(window::Window::new(span)),
        }
    }

    /// The same policy, changed to keep about `factor` times as much. `None` if it has no size.
    pub fn scaled(self, factor: f64) -> Option<Self> {
        let count = |count: u32| (f64::from(count) * factor).round().max(1.0) as u32;
        let span = |span: Span| Span::seconds((span.nanos() as f64 * factor / 1e9).max(1.0) as u32);
        Some(match self {
            Self::Auto | Self::None => return None,
            Self::Smooth(survival) => {
                Self::Smooth(((1e6 - 1e6 * (1.0 - survival) / factor).round() / 1e6).clamp(1e-6, 1.0 - 1e-6))
            }
            Self::HalfLife(half_life) => Self::HalfLife(span(half_life)),
            Self::Threshold(capacity) => Self::Threshold(count(capacity)),
            Self::Bucket(capacity) => Self::Bucket(count(capacity)),
            Self::Window(length) => Self::Window(span(length)),
        })
    }

    /// Whether a shard must also hear of the items that it does not hold.
    pub(crate) fn counts_all_arrivals(self) -> bool {
        matches!(self, Self::Threshold(_))
    }

    /// Whether an item is forgotten because others arrive.
    pub(crate) fn is_by_count(self) -> bool {
        matches!(self, Self::Threshold(_) | Self::Bucket(_))
    }

    pub(crate) fn bucket_capacity(self) -> Option<usize> {
        match self {
            Self::Bucket(capacity) => Some(capacity as usize),
            _ => None,
        }
    }

    pub(crate) fn check(self, tick: Tick) -> Result<(), Invalid> {
        let cause = match self {
            Self::Smooth(survival) if !(survival > 0.0 && survival < 1.0) => "P must be above 0 and below 1",
            Self::HalfLife(Span::ZERO) => "a half-life cannot be zero",
            Self::HalfLife(_) if matches!(tick, Tick::Items(_)) => {
                "a half-life needs a --tick of time; use smooth:P"
            }
            Self::Threshold(0) | Self::Bucket(0) => "N must be at least 1",
            _ => return Ok(()),
        };
        Err(invalid!("--retention {self}: {cause}"))
    }
}

impl FromStr for Retention {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let count = |text: &str| text.parse().map_err(|_| invalid!("N must be a whole number below 2^32"));
        Ok(match text.split_once(':') {
            None if text == "auto" => Self::Auto,
            None if text == "none" => Self::None,
            Some(("smooth", survival)) => {
                Self::Smooth(survival.parse().map_err(|_| invalid!("P must be a number"))?)
            }
            Some(("half-life", span)) => Self::HalfLife(span.parse()?),
            Some(("threshold", capacity)) => Self::Threshold(count(capacity)?),
            Some(("bucket", capacity)) => Self::Bucket(count(capacity)?),
            Some(("window", span)) => Self::Window(span.parse()?),
            _ => {
                return Err(invalid!(
                    "expected auto, smooth:P, half-life:D, threshold:N, bucket:N, window:D or none"
                ));
            }
        })
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::None => f.write_str("none"),
            Self::Smooth(survival) => write!(f, "smooth:{survival}"),
            Self::HalfLife(span) => write!(f, "half-life:{span}"),
            Self::Threshold(capacity) => write!(f, "threshold:{capacity}"),
            Self::Bucket(capacity) => write!(f, "bucket:{capacity}"),
            Self::Window(span) => write!(f, "window:{span}"),
        }
    }
}
