//! The CPU time of a job's threads, by their roles.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::ignore_poison;

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

/// The times that a job's threads have reported. Clones share them.
#[derive(Debug, Clone)]
pub struct CpuTimes {
    by_thread: Arc<Mutex<BTreeMap<String, Duration>>>,
    /// The time that the whole process had taken before the job.
    earlier: Duration,
}

impl Default for CpuTimes {
    fn default() -> Self {
        Self { by_thread: Arc::default(), earlier: read(ClockId::ProcessCPUTime) }
    }
}

impl CpuTimes {
    /// Starts to count the time of the calling thread under this `name`. The meter must stay on that thread.
    pub fn meter(&self, name: impl Into<String>) -> ThreadMeter {
        ThreadMeter { times: self.clone(), name: name.into(), counted: read(ClockId::ThreadCPUTime) }
    }

    /// The seconds under each name. The rest of the process's time is under `other`.
    pub fn seconds(&self) -> BTreeMap<String, f64> {
        let mut times = ignore_poison(self.by_thread.lock()).clone();
        let counted = self.earlier + times.values().sum::<Duration>();
        times.insert("other".into(), read(ClockId::ProcessCPUTime).saturating_sub(counted));
        times.into_iter().map(|(name, time)| (name, time.as_millis() as f64 / 1000.0)).collect()
    }
}

/// Reports one thread's time when it is told to, and when it is dropped.
pub struct ThreadMeter {
    times: CpuTimes,
    name: String,
    counted: Duration,
}

impl ThreadMeter {
    /// Reports the time since the last report.
    pub(crate) fn report(&mut self) {
        let now = read(ClockId::ThreadCPUTime);
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.counted, now));
        *ignore_poison(self.times.by_thread.lock()).entry(self.name.clone()).or_default() += elapsed;
    }
}

impl Drop for ThreadMeter {
    fn drop(&mut self) {
        self.report();
    }
}
