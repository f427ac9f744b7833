//! What an HTTP server needs in order to run a job. This is internal to streamlsh, and may change in any
//! release.

use std::sync::Arc;

pub use crate::job::dedup::DUPLICATE_SCORE;
pub use crate::job::groups::LiveGroups;
pub use crate::job::memory::{body_bytes, resident_bytes};
pub use crate::job::monitor::{JobKind, JobStatus, Lag, Monitor, WorkerStatus};
pub use crate::job::requests::RequestChannel;
use crate::{Control, Error, Job, Report};

/// Runs a job as [`crate::run`] does, with the calls of `request_channel` as one more source. Unless it
/// fails, the job ends only when `control` stops it.
pub fn serve(job: &Job, request_channel: RequestChannel, control: &Control) -> Result<Report, Error> {
    if !request_channel.takes_interests && !job.interests.is_empty() {
        return Err(Error::Usage("--no-interests contradicts --interests".into()));
    }
    crate::run(&Job { request_channel: Some(request_channel), ..job.clone() }, control)
}

/// Makes the job of `control` keep `monitor` up to date. Call this before the job starts.
pub fn attach(monitor: &Arc<Monitor>, control: &Control) {
    control.attach(Arc::clone(monitor));
}

/// Whether the job of `control` has been told to stop.
pub fn is_stopping(control: &Control) -> bool {
    control.is_stopping()
}
