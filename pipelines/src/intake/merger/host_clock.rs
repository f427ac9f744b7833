//! The merger's source of real time, which a test can replace.

use std::time::Instant;

use streamlsh_connectors::record::entry::wall_clock;
use streamlsh_core::base::time::Time;

/// The clocks of the host, as opposed to the stream's clock, which only records advance.
pub(super) trait HostClock {
    /// The monotonic time, which measures waits and timeouts.
    fn now(&self) -> Instant;

    /// The wall-clock time, which is compared with the times of records.
    fn wall_time(&self) -> Time;
}

/// The operating system's clocks.
pub(super) struct SystemClock;

impl HostClock for SystemClock {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn wall_time(&self) -> Time {
        wall_clock()
    }
}
