//! Reads the body of a request, within limits on its size and time.

use std::time::Duration;

use axum::body::BodyDataStream;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, EXPECT};
use futures_util::StreamExt;
use tokio::time::timeout;

use crate::pool::{Lease, Pool};
use crate::problem::Problem;

/// So much of each body or answer is not counted. The limit on connections bounds it, and so a
/// small search is never kept out by large requests.
pub(crate) const SMALL_BYTES: usize = 16 << 10;

/// A client that is cut off while it sends may never see why. So a refused body is read on for this long.
const LINGER: Duration = Duration::from_secs(2);

/// How gzip and zstd begin.
const COMPRESSED: [&[u8]; 2] = [b"\x1f\x8b", b"\x28\xb5\x2f\xfd"];

pub(crate) struct Upload {
    pub(crate) bytes: Vec<u8>,
    pub(crate) leases: Vec<Lease>,
}

pub(crate) struct Uploads {
    pub(crate) pool: Pool,
    pub(crate) max_bytes: usize,
    pub(crate) timeout: Duration,
}

impl Uploads {
    pub(crate) async fn receive(&self, request: Request) -> Result<Upload, Problem> {
        let headers = request.headers();
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let is_form = header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("multipart/"));
        if is_form || header(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
            return Err(refuse(request, not_plain()).await);
        }
        if header(CONTENT_LENGTH).and_then(|length| length.parse().ok()) > Some(self.max_bytes) {
            return Err(refuse(request, self.too_large()).await);
        }
        let mut body = request.into_body().into_data_stream();
        match timeout(self.timeout, self.read(&mut body)).await {
            Ok(Ok(upload)) if COMPRESSED.iter().any(|magic| upload.bytes.starts_with(magic)) => {
                Err(not_plain())
            }
            Ok(Ok(upload)) => Ok(upload),
            Ok(Err(problem)) => {
                discard(body).await;
                Err(problem)
            }
            Err(_) => Err(Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                format!("the body took over {:?} to arrive", self.timeout),
            )),
        }
    }

    /// Bytes count as they come, so that announcing many costs others nothing.
    async fn read(&self, body: &mut BodyDataStream) -> Result<Upload, Problem> {
        let (mut bytes, mut leases, mut covered) = (Vec::new(), Vec::new(), SMALL_BYTES);
        while let Some(chunk) = body.next().await {
            let chunk =
                chunk.map_err(|error| Problem::bad_request(format!("the body cannot be read: {error}")))?;
            let length = bytes.len() + chunk.len();
            if length > self.max_bytes {
                return Err(self.too_large());
            }
            if length > covered {
                let more = (length - covered).max(SMALL_BYTES);
                leases.push(self.pool.lease(more)?);
                covered += more;
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(Upload { bytes, leases })
    }

    fn too_large(&self) -> Problem {
        let cause = format!("the body is over the limit of {} MiB; send it in parts", self.max_bytes >> 20);
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, cause)
    }
}

fn not_plain() -> Problem {
    let cause =
        "a body cannot be compressed or in parts; send plain JSON, as curl's --data-binary @FILE does";
    Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause)
}

/// Passes over the body of a `request` that has this `problem`, unless the client waits to be asked for it.
pub(crate) async fn refuse(request: Request, problem: Problem) -> Problem {
    if !request.headers().contains_key(EXPECT) {
        discard(request.into_body().into_data_stream()).await;
    }
    problem
}

async fn discard(mut body: BodyDataStream) {
    let _ = timeout(LINGER, async { while let Some(Ok(_)) = body.next().await {} }).await;
}
