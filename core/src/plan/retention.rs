//! The retention policies as settings. [`crate::index::retention`] has the code that evicts by them.

use crate::base::clock::Tick;
use crate::base::time::Span;
use crate::{Invalid, invalid};

crate::choice_enum! {
    /// When copies are forgotten.
    Retention {
        /// Only for lack of memory, and then the items that interest has renewed are spared.
        Auto = "auto",
        /// The same, but an interest renews only the copies that an item lacks.
        None = "none",
        /// Each copy survives each tick with this probability.
        Smooth(survival: f64) = "smooth:P",
        /// Smooth, with the probability that leaves half of the copies after this long.
        HalfLife(span: Span) = "half-life:D",
        /// Each table keeps its newest arrivals, this many.
        Threshold(capacity: u32) = "threshold:N",
        /// Each bucket keeps its newest copies, this many.
        Bucket(capacity: u32) = "bucket:N",
        /// An item is kept while its age is at most this.
        Window(length: Span) = "window:D",
    }
}

/// What copies die of, besides lack of memory. It is all that the rest of the index knows of a policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExpiryCause {
    /// Nothing.
    None,
    /// A coin for each tick, so that a live copy is as good as a new one.
    Chance,
    /// The time since they last entered.
    Age,
    /// Later arrivals in their table. Each shard must then hear of those that it does not hold.
    FullTable,
    /// Later arrivals in their bucket, which holds this many. The tables see to that as they insert.
    FullBucket(u32),
}

impl Retention {
    /// What copies die of under this policy.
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
