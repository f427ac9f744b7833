//! What the write and search routes share: decoding, admission control, and waiting for the job's reply.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use streamlsh_connectors::handoff::call::{Reply, Request};
use streamlsh_connectors::payload::bodies::Bodies;
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_pipelines::{Control, Fields, Job, hosting};
use tokio::sync::Semaphore;

use crate::Options;
use crate::pool::{Lease, Pool};
use crate::problem::Problem;
use crate::tracker::{PendingCall, RequestTracker, lock};
use crate::upload::{SMALL_BYTES, Upload, Uploads};

/// A request may hold one record per this many bytes of the body size limit. Records are limited as well as
/// bytes because tiny records grow the most when decoded.
const BYTES_PER_RECORD: usize = 128;

/// The state of the write and search routes.
pub(crate) struct Service {
    pub(crate) tracker: RequestTracker,
    pub(crate) takes_interests: bool,
    pub(crate) is_read_only: bool,
    pub(crate) timeout: Duration,
    pub(crate) fields: Fields,
    /// The similarity from which `/dedup` calls an item a duplicate, unless the request gives its own.
    pub(crate) radius: Option<f64>,
    /// Each kind of request has its own pool, so that requests that wait for a stalled stream cannot crowd
    /// out the other kinds.
    pub(crate) writes: Pool,
    pub(crate) searches: Pool,
    pub(crate) deadline_searches: Pool,
    pub(crate) standing: Pool,
    uploads: Uploads,
    /// Decode small bodies, on the connection thread.
    small_decoders: Decoders,
    /// Decode large bodies, on a blocking thread.
    large_decoders: Decoders,
    /// Lets only one large body be decoded at a time.
    decode_permit: Arc<Semaphore>,
    control: Control,
}

/// A body decoder for each role of record.
struct Decoders([(Role, Mutex<Bodies>); 3]);

impl Decoders {
    fn new(job: &Job) -> Self {
        Self(
            [Role::Items, Role::Interests, Role::Queries]
                .map(|role| (role, Bodies::new(role, &job.read).into())),
        )
    }

    /// Decodes the records of an upload, and fails if there are more than `limit`.
    fn decode(
        &self,
        role: Role,
        Upload { bytes, leases: _leases }: Upload,
        limit: usize,
    ) -> Result<Vec<Entry>, Problem> {
        let (_, bodies) = self.0.iter().find(|(own, _)| *own == role).unwrap_or(&self.0[0]);
        let entries = lock(bodies).decode(bytes, limit + 1);
        match entries.map_err(|cause| Problem::bad_request(cause.into_message()))? {
            entries if entries.len() <= limit => Ok(entries),
            _ if limit == 1 => Err(Problem::bad_request("this route takes one record")),
            _ => {
                let cause = format!("the body is over the limit of {limit} records; send it in parts");
                Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, cause))
            }
        }
    }
}

impl Service {
    /// The capacities of the pools must fit within the memory that the job reserves for the server:
    /// `SERVER_BODIES` times the body size limit.
    pub(crate) fn new(job: &Job, options: &Options, control: &Control) -> Self {
        let body = hosting::body_bytes(job);
        Self {
            tracker: RequestTracker::new(job.process, options.takes_interests, 2 * body),
            takes_interests: options.takes_interests,
            is_read_only: job.read_only,
            timeout: options.timeout.into(),
            fields: job.read.fields.clone(),
            radius: job.read.limits.min_similarity.or(Some(hosting::DUPLICATE_SCORE)),
            writes: Pool::new("writes", 2 * body),
            searches: Pool::new("searches", body / 2),
            deadline_searches: Pool::new("searches with deadlines", body / 2),
            standing: Pool::new("standing queries", body / 2),
            uploads: Uploads {
                pool: Pool::new("uploads", 2 * body),
                max_bytes: body,
                timeout: options.client_timeout(),
            },
            small_decoders: Decoders::new(job),
            large_decoders: Decoders::new(job),
            decode_permit: Semaphore::new(1).into(),
            control: control.clone(),
        }
    }

    /// Reads and decodes the body of `request`, which may hold at most `limit` records.
    pub(crate) async fn read(
        self: &Arc<Self>,
        role: Role,
        request: axum::extract::Request,
        limit: usize,
    ) -> Result<Vec<Entry>, Problem> {
        let upload = self.uploads.receive(request).await?;
        let limit = limit.min(self.uploads.max_bytes / BYTES_PER_RECORD);
        if upload.bytes.len() <= SMALL_BYTES {
            return self.small_decoders.decode(role, upload, limit);
        }
        let permit = Arc::clone(&self.decode_permit).acquire_owned().await;
        let service = Arc::clone(self);
        let decode = move || {
            let _held_while_decoding = permit;
            // The write pool may have filled up during the wait for the permit. Check it again, so as not to
            // decode a request that will be refused.
            if role != Role::Queries {
                service.writes.check_room()?;
            }
            service.large_decoders.decode(role, upload, limit)
        };
        let decoded = tokio::task::spawn_blocking(decode).await;
        decoded.map_err(Problem::internal)?
    }

    /// Sends `request` to the job, unless the job is stopping.
    pub(crate) fn submit(
        &self,
        request: Request,
        lease: Lease,
        timeout: Duration,
    ) -> Result<PendingCall, Problem> {
        if hosting::is_stopping(&self.control) {
            return Err(Problem::unavailable("the server is stopping; this request has had no effect"));
        }
        Ok(self.tracker.submit(request, lease, timeout))
    }

    /// Waits for the call's next reply, and turns a refusal into a [`Problem`]. Returns `None` if `timeout`
    /// passes first, or if the call expired in the job's queue.
    pub(crate) async fn await_reply(
        pending: &PendingCall,
        timeout: Duration,
    ) -> Result<Option<(Reply, Option<Lease>)>, Problem> {
        match tokio::time::timeout(timeout, pending.next()).await.ok().transpose()? {
            Some((Reply::Refused(cause), _)) => Err(Problem::bad_request(cause)),
            Some((Reply::Unanswerable(cause), _)) => {
                Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, cause))
            }
            Some((Reply::Expired, _)) => Ok(None),
            reply => Ok(reply),
        }
    }

    /// The 504 error. `outcome` is a last sentence that tells the client what the timeout means for it.
    pub(crate) fn timed_out(&self, outcome: &str) -> Problem {
        let cause = format!(
            "timed out after {:?} (--request-timeout): the stream is catching up, or is held up by a worker, a process \
             or a sink. {outcome}",
            self.timeout
        );
        Problem::new(StatusCode::GATEWAY_TIMEOUT, cause)
    }
}
