//! The search route. A standing query is answered with a stream of server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, HeaderName};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use streamlsh_connectors::handoff::call::{self, Reply};
use streamlsh_connectors::output;
use streamlsh_connectors::output::record::{QueryAnswer, Shortfall};
use streamlsh_connectors::payload::keys;
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::index::rank::Match;
use streamlsh_core::invalid;
use streamlsh_core::record::Action;

use super::schemas::{AnswerSchema, QuerySchema};
use super::{Failures, json};
use crate::connection::EVENT_STREAM;
use crate::pool::{Lease, LeasedBytes};
use crate::problem::Problem;
use crate::service::Service;
use crate::tracker::{PendingCall, is_standing};

/// A quiet event stream gets a comment line this often. Writing it also detects a client that has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Find the items most like a query
///
/// A search sees every write that was acknowledged before it, and changes nothing. With `"standing": true`,
/// the reply is an endless stream of server-sent events. Whenever the answer changes, an event carries the
/// whole new answer, or with `"changes": true`, what has `entered` and `left`.
#[utoipa::path(
    post,
    path = "/search",
    request_body = QuerySchema,
    responses(
        (status = 200, description = "The answer.", body = AnswerSchema),
        (status = 400, description = "The query is invalid.", body = Problem),
        (status = 422, description = "The query is valid but cannot be answered, as when `like` names an unknown item.", body = Problem),
        Failures
    )
)]
pub(super) async fn search(
    State(service): State<Arc<Service>>,
    request: Request,
) -> Result<Response, Problem> {
    static UNNAMED: AtomicU64 = AtomicU64::new(0);
    let query = service.read(Role::Queries, request, 1).await?.pop();
    let mut query = query.ok_or_else(|| Problem::bad_request("the body has no query"))?;
    let id = scope::name(query.id.take(), || (UNNAMED.fetch_add(1, Relaxed) + 1).to_string().into());
    query.id = Some(id.clone());
    if matches!(query.action, Ok(Action::Delete)) {
        query.refuse(invalid!("to end a standing query, close its connection"));
    }
    let ignored = keys::ignored_keys(&query, &service.fields).unwrap_or_else(|cause| {
        query.refuse(cause);
        Vec::new()
    });
    let deadline = cap_deadline(&mut query, service.timeout);
    let is_standing = is_standing(&query.action);
    let time = query.time;
    let pool = match deadline {
        Some(_) => &service.deadline_searches,
        None if is_standing => &service.standing,
        None => &service.searches,
    };
    let timeout = deadline.map_or(service.timeout, Duration::from);
    // Normally the job answers by the deadline. If process 0 is stalled, unanswered calls fill the pool, and
    // a search with a deadline then gets an empty partial answer in place of a 429.
    let lease = match pool.admit(query.size()) {
        Err(_) if deadline.is_some() && service.tracker.has_been_silent_for(timeout) => {
            return Ok(empty_answer(&id, time, &ignored));
        }
        lease => lease?,
    };
    let pending = service.submit(call::Request::Search(query.into()), lease, timeout)?;
    match Service::await_reply(&pending, timeout).await? {
        Some((Reply::Answer(first), lease)) if is_standing => {
            Ok(events(event("", &with_ignored(first, &ignored), lease), pending))
        }
        Some((Reply::Answer(bytes), lease)) => {
            Ok(json(StatusCode::OK, LeasedBytes { bytes: with_ignored(bytes, &ignored), lease }))
        }
        _ if deadline.is_some() => Ok(empty_answer(&id, time, &ignored)),
        _ => Err(service.timed_out("With a `deadline`, a search is answered from the shards that reply")),
    }
}

/// Adds the query's `ignored` keys, if there are any, to its `answer`, which is a JSON object.
fn with_ignored(mut answer: Vec<u8>, ignored: &[String]) -> Vec<u8> {
    if !ignored.is_empty() && answer.pop_if(|last| *last == b'}').is_some() {
        answer.extend(format!(r#","ignored":{}}}"#, serde_json::Value::from(ignored)).as_bytes());
    }
    answer
}

/// The partial answer for a search whose deadline passed before any shard replied.
fn empty_answer(id: &str, time: Option<Time>, ignored: &[String]) -> Response {
    let mut bytes = Vec::new();
    let shortfall = Shortfall { coverage: 0.0, as_of: None };
    let answer = QueryAnswer::<Match> { query: id, time, shortfall: Some(shortfall), matches: &[] };
    output::json::write(&mut bytes, &answer);
    json(StatusCode::OK, LeasedBytes { bytes: with_ignored(bytes, ignored), lease: None })
}

/// Caps the query's deadline at `timeout` and returns it, or `None` if the query has no deadline.
fn cap_deadline(query: &mut Entry, timeout: Duration) -> Option<Span> {
    let Ok(Action::Query { question, .. }) = &mut query.action else { return None };
    let deadline = question.limits.deadline.as_mut()?;
    *deadline = Span::millis(timeout.as_millis() as u32).min(*deadline);
    Some(*deadline)
}

/// Frames `json` as a server-sent event, after the field lines in `head`. axum's event type is not used
/// because it cannot carry the lease. The JSON holds no newline, so it needs no escaping.
fn event(head: &str, json: &[u8], lease: Option<Lease>) -> Bytes {
    Bytes::from_owner(LeasedBytes { bytes: [head.as_bytes(), b"data: ", json, b"\n\n"].concat(), lease })
}

/// The response to a standing query: the `first` event, and then one for each later answer.
fn events(first: Bytes, pending: PendingCall) -> Response {
    let later = stream::unfold(Some(pending), |pending| async move {
        match Service::await_reply(pending.as_ref()?, KEEP_ALIVE).await {
            Ok(Some((Reply::Answer(next), lease))) => Some((event("", &next, lease), pending)),
            Ok(Some(_)) => None,
            Ok(None) => Some((Bytes::from_static(b":\n\n"), pending)),
            Err(problem) => Some((event("event: error\n", &serde_json::to_vec(&problem).ok()?, None), None)),
        }
    });
    let all = stream::iter([first]).chain(later).map(Ok::<_, Infallible>);
    // nginx would otherwise hold events back until its buffer was full.
    let unbuffered = (HeaderName::from_static("x-accel-buffering"), "no");
    ([(CONTENT_TYPE, EVENT_STREAM), unbuffered], Body::from_stream(all)).into_response()
}
