//! The retention policies as settings. [`crate::index::retention`] has the code that evicts by them.

use crate::base::clock::Tick;
use crate::base::time::Span;
use crate::{Invalid, invalid};

crate::choice_enum! {
    /// When the index forgets items.
    ///
    /// An item has one *copy* in each table that it entered, and can be found while any copy lives. Under
    /// every policy, copies are also evicted when memory runs short. A policy parses from the text shown
    /// beside it.
    Retention {
        /// Forget only for lack of memory, mostly the oldest copies. An item's first interest in each tick
        /// resets its age.
        Auto = "auto",
        /// As `Auto`, but an interest renews an item only if that restores a copy that the item lacks.
        None = "none",
        /// Each copy survives each tick with this probability, which is above 0 and below 1.
        Smooth(survival: f64) = "smooth:P",
        /// As `Smooth`, with the probability that leaves half of the copies after this long. It needs a tick
        /// that is measured in time.
        HalfLife(span: Span) = "half-life:D",
        /// Each table keeps only this many of its newest arrivals.
        Threshold(capacity: u32) = "threshold:N",
        /// Each bucket keeps only this many of its newest copies. It needs hash tables and
        /// [`Partition::Sketch`](super::Partition::Sketch).
        Bucket(capacity: u32) = "bucket:N",
        /// An item is kept while its age is at most this.
        Window(length: Span) = "window:D",
    }
}

/// Why copies expire under a retention policy, apart from lack of memory. The router and the interest
/// tracker decide by this, so a new policy with one of these causes needs no change there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExpiryCause {
    /// Copies never expire.
    None,
    /// Each copy may expire at random on each tick, so a live copy has the same prospects as a new one.
    Chance,
    /// Copies expire a fixed time after they last entered the index.
    Age,
    /// Later arrivals in the same table push copies out. Each shard must therefore be told of the arrivals
    /// that it does not hold.
    FullTable,
    /// Later arrivals in the same bucket push copies out, once it holds this many. The tables evict them as
    /// they insert.
    FullBucket(u32),
}

impl Retention {
    /// Why copies expire under this policy.
    #[doc(hidden)]
    pub fn cause(self) -> ExpiryCause {
        match self {
            Self::Auto | Self::None => ExpiryCause::None,
            Self::Smooth(_) | Self::HalfLife(_) => ExpiryCause::Chance,
            Self::Threshold(_) => ExpiryCause::FullTable,
            Self::Bucket(capacity) => ExpiryCause::FullBucket(capacity),
            Self::Window(_) => ExpiryCause::Age,
        }
    }

    /// The same policy, changed to keep about `factor` times as much. `None` if the policy has no size.
    #[doc(hidden)]
    pub fn scaled(self, factor: f64) -> Option<Self> {
        let count = |count: u32| (f64::from(count) * factor).round().max(1.0) as u32;
        let span = |span: Span| Span::seconds((span.nanos() as f64 * factor / 1e9).max(1.0) as u32);
        Some(match self {
            Self::Auto | Self::None => return None,
            Self::Smooth(survival) => {
                let millionths = (1e6 - 1e6 * (1.0 - survival) / factor).round();
                Self::Smooth((millionths / 1e6).clamp(1e-6, 1.0 - 1e-6))
            }
            Self::HalfLife(half_life) => Self::HalfLife(span(half_life)),
            Self::Threshold(capacity) => Self::Threshold(count(capacity)),
            Self::Bucket(capacity) => Self::Bucket(count(capacity)),
            Self::Window(length) => Self::Window(span(length)),
        })
    }

    /// The probability that chance spares a copy for this many `ticks`.
    pub(crate) fn survival(self, ticks: i64, tick: Tick) -> f64 {
        let per_tick = match (self, tick) {
            (Self::Smooth(survival), _) => survival,
            (Self::HalfLife(half_life), Tick::Every(period)) => {
                libm::exp2(-(period.nanos() as f64) / half_life.nanos() as f64)
            }
            _ => 1.0,
        };
        libm::pow(per_tick, ticks.max(0) as f64)
    }

    /// The most copies that a bucket may hold, if the policy limits that.
    pub(crate) fn bucket_capacity(self) -> Option<usize> {
        if let ExpiryCause::FullBucket(capacity) = self.cause() { Some(capacity as usize) } else { None }
    }

    /// Refuses a parameter that makes no sense, alone or with this `tick`.
    pub(crate) fn check(self, tick: Tick) -> Result<(), Invalid> {
        let fault = match (self, tick) {
            (Self::Smooth(survival), _) if !(survival > 0.0 && survival < 1.0) => {
                "P must be above 0 and below 1"
            }
            (Self::HalfLife(Span::ZERO), _) => "a half-life cannot be zero",
            (Self::HalfLife(_), Tick::Items(_)) => "a half-life needs a --tick of time; use smooth:P",
            (Self::Threshold(0) | Self::Bucket(0), _) => "N must be at least 1",
            _ => return Ok(()),
        };
        Err(invalid!("--retention {self}: {fault}"))
    }
}
