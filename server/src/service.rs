//! What the routes that write and search share: decoding, room, and the wait for a reply.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use streamlsh_connectors::bodies::Bodies;
use streamlsh_connectors::call::{Reply, Request};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_pipelines::{Control, Job, hosting};
use tokio::sync::Semaphore;

use crate::Options;
use crate::pool::{Lease, Pool};
use crate::problem::Problem;
use crate::tracker::{PendingCall, RequestTracker, lock};
use crate::upload::{SMALL_BYTES, Upload, Uploads};

/// A request may have a record for each so many bytes of the largest body. Tiny ones grow most when decoded.
const BYTES_PER_RECORD: usize = 128;

pub(crate) struct Service {
    pub(crate) exchange: RequestTracker,
    pub(crate) takes_interests: bool,
    pub(crate) timeout: Duration,
    /// That at which an item is a duplicate, unless a request has its own.
    pub(crate) radius: Option<f64>,
    /// Each kind has room of its own, so that those which must wait for a stalled stream keep out no others.
    pub(crate) writes: Pool,
    pub(crate) searches: Pool,
    pub(crate) hurried: Pool,
    pub(crate) standing: Pool,
    uploads: Uploads,
    /// Small bodies are decoded at once. Large ones take turns on another thread.
    small: Decoders,
    large: Decoders,
    turn: Arc<Semaphore>,
    control: Control,
}

struct Decoders([(Role, Mutex<Bodies>); 3]);

impl Decoders {
    fn new(job: &Job) -> Self {
        Self(
            [Role::Items, Role::Interests, Role::Queries]
                .map(|role| (role, Bodies::new(role, &job.read).into())),
        )
    }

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
    /// The pools must fit within the `SERVER_BODIES` that the job sets aside.
    pub(crate) fn new(job: &Job, options: &Options, control: &Control) -> Self {
        let body = hosting::body_bytes(job);
        Self {
            exchange: RequestTracker::new(job.process, options.takes_interests, 2 * body),
            takes_interests: options.takes_interests,
            timeout: options.timeout.into(),
            radius: job.read.limits.min_similarity.or(Some(hosting::DUPLICATE_SCORE)),
            writes: Pool::new("writes", 2 * body),
            searches: Pool::new("searches", body / 2),
            hurried: Pool::new("searches with deadlines", body / 2),
            standing: Pool::new("standing queries", body / 2),
            uploads: Uploads {
                pool: Pool::new("uploads", 2 * body),
                max_bytes: body,
                timeout: options.client_patience(),
            },
            small: Decoders::new(job),
            large: Decoders::new(job),
            turn: Semaphore::new(1).into(),
            control: control.clone(),
        }
    }

    /// The records in the body of `request`, of which there may be at most `limit`.
    pub(crate) async fn read(
        self: &Arc<Self>,
        role: Role,
        request: axum::extract::Request,
        limit: usize,
    ) -> Result<Vec<Entry>, Problem> {
        let (upload, limit) =
            (self.uploads.receive(request).await?, limit.min(self.uploads.max_bytes / BYTES_PER_RECORD));
        if upload.bytes.len() <= SMALL_BYTES {
            return self.small.decode(role, upload, limit);
        }
        let (turn, service) = (Arc::clone(&self.turn).acquire_owned().await, Arc::clone(self));
        let decode = move || {
            let _until_it_is_done = turn;
            // The room may have gone while it waited, and decoding is most of what a refusal would waste.
            if role == Role::Queries { Ok(()) } else { service.writes.check_room() }?;
            service.large.decode(role, upload, limit)
        };
        let decoded = tokio::task::spawn_blocking(decode).await;
        decoded.map_err(Problem::internal)?
    }

    pub(crate) fn place(
        &self,
        request: Request,
        lease: Lease,
        timeout: Duration,
    ) -> Result<PendingCall, Problem> {
        if hosting::is_stopping(&self.control) {
            return Err(Problem::unavailable("the server is stopping; this request has had no effect"));
        }
        Ok(self.exchange.place(request, lease, timeout))
    }

    /// The first reply, or `None` if there is none within `timeout`.
    pub(crate) async fn hear(
        pending: &PendingCall,
        timeout: Duration,
    ) -> Result<Option<(Reply, Option<Lease>)>, Problem> {
        match tokio::time::timeout(timeout, pending.next()).await.ok().transpose()? {
            Some((Reply::Refused(cause), _)) => Err(Problem::bad_request(cause)),
            Some((Reply::Unanswerable(cause), _)) => {
                Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, cause))
            }
            Some((Reply::Expired, _)) => Ok(None),
            heard => Ok(heard),
        }
    }

    /// `outcome` says what the client is left with.
    pub(crate) fn timed_out(&self, outcome: &str) -> Problem {
        let cause = format!(
            "timed out after {:?} (--request-timeout): the stream is catching up, or is held up by a worker, a process \
             or a sink. {outcome}",
            self.timeout
        );
        Problem::new(StatusCode::GATEWAY_TIMEOUT, cause)
    }
}
