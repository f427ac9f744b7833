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

/// This many bytes of each body or answer need no lease, so large requests can never crowd out a small
/// search. The connection limit bounds the uncounted memory.
pub(crate) const SMALL_BYTES: usize = 16 << 10;

/// How long a refused body is read and discarded. A client whose connection closes while it is sending may
/// never see the error response.
const LINGER: Duration = Duration::from_secs(2);

/// The magic numbers of gzip and zstd.
const COMPRESSION_MAGIC: [&[u8]; 2] = [b"\x1f\x8b", b"\x28\xb5\x2f\xfd"];

/// A request body, with the leases that account for it.
pub(crate) struct Upload {
    pub(crate) bytes: Vec<u8>,
    pub(crate) leases: Vec<Lease>,
}

/// The limits on request bodies: their total memory, the size of each, and the time for each to arrive.
pub(crate) struct Uploads {
    pub(crate) pool: Pool,
    pub(crate) max_bytes: usize,
    pub(crate) timeout: Duration,
}

impl Uploads {
    /// Reads the whole body of `request`. A compressed or multipart body is refused.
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
            Ok(Ok(upload)) if COMPRESSION_MAGIC.iter().any(|magic| upload.bytes.starts_with(magic)) => {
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

    /// Leases bytes as they arrive, so that a client cannot fill the pool just by declaring a large
    /// `Content-Length`.
    async fn read(&self, body: &mut BodyDataStream) -> Result<Upload, Problem> {
        let (mut bytes, mut leases) = (Vec::new(), Vec::new());
        let mut covered = SMALL_BYTES;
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

/// Discards the body of a refused `request`, and returns `problem`. A client that sent `Expect` is still
/// waiting for permission to send its body, so there is nothing to discard.
pub(crate) async fn refuse(request: Request, problem: Problem) -> Problem {
    if !request.headers().contains_key(EXPECT) {
        discard(request.into_body().into_data_stream()).await;
    }
    problem
}

/// Reads and drops `body`, for at most [`LINGER`].
async fn discard(mut body: BodyDataStream) {
    let _ = timeout(LINGER, async { while let Some(Ok(_)) = body.next().await {} }).await;
}
