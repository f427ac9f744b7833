//! Queries, and standing ones as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use streamlsh_connectors::call::{self, Reply};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::output;
use streamlsh_connectors::output::record::{QueryAnswer, Shortfall};
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::index::rank::Match;
use streamlsh_core::invalid;
use streamlsh_core::record::Action;

use super::schemas::{Answer, Query};
use super::{Failures, json};
use crate::pool::{Held, Lease};
use crate::problem::Problem;
use crate::service::Service;
use crate::tracker::{PendingCall, is_standing};

/// A quiet stream of events gets a comment this often, which also finds out a client that has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Find the items most like a query
///
/// It sees every write that was acknowledged before it. With `"standing": true`, the reply is a stream of
/// server-sent events that never ends, with the whole answer as the data of one whenever it changes.
#[utoipa::path(
    post,
    path = "/search",
    request_body = Query,
    responses(
        (status = 200, description = "The answer.", body = Answer),
        (status = 400, description = "The query is at fault.", body = Problem),
        (status = 422, description = "It can have no answer, as when it is `like` an unknown item.", body = Problem),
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
    let id = query.id.get_or_insert_with(|| (UNNAMED.fetch_add(1, Relaxed) + 1).to_string().into()).clone();
    if matches!(query.action, Ok(Action::Delete)) {
        query.refuse(invalid!("to end a standing query, close its connection"));
    }
    let (deadline, is_standing, time) =
        (cap_deadline(&mut query, service.timeout), is_standing(&query.action), query.time);
    let pool = match deadline {
        Some(_) => &service.hurried,
        None if is_standing => &service.standing,
        None => &service.searches,
    };
    let timeout = deadline.map_or(service.timeout, Duration::from);
    // The job keeps deadlines itself, unless it is process 0 that is held up.
    let lease = match pool.admit(query.size()) {
        Err(_) if deadline.is_some() && service.exchange.has_been_silent_for(timeout) => {
            return nothing(&id, time);
        }
        lease => lease?,
    };
    let pending = service.place(call::Request::Search(query.into()), lease, timeout)?;
    match Service::hear(&pending, timeout).await? {
        Some((Reply::Answer(first), lease)) if is_standing => Ok(events(event("", &first, lease), pending)),
        Some((Reply::Answer(bytes), _lease)) => Ok(json(StatusCode::OK, Held { bytes, _lease })),
        _ if deadline.is_some() => nothing(&id, time),
        _ => Err(service.timed_out("With a `deadline`, a search is answered from the shards that reply")),
    }
}

/// The answer when no shard has replied.
fn nothing(id: &str, time: Option<Time>) -> Result<Response, Problem> {
    let (mut bytes, shortfall) = (Vec::new(), Shortfall { coverage: 0.0, as_of: None });
    let answer = QueryAnswer::<Match> { query: id, time, shortfall: Some(shortfall), matches: &[] };
    output::json::write(&mut bytes, &answer);
    Ok(json(StatusCode::OK, Held { bytes, _lease: None }))
}

/// Shortens its deadline to `timeout`, and returns it.
fn cap_deadline(query: &mut Entry, timeout: Duration) -> Option<Span> {
    let Ok(Action::Query { question, .. }) = &mut query.action else { return None };
    let deadline = question.limits.deadline.as_mut()?;
    *deadline = Span::millis(timeout.as_millis() as u32).min(*deadline);
    Some(*deadline)
}

/// axum's own events would part an answer from its lease. JSON has no line end in it, so it needs no escapes.
fn event(head: &str, json: &[u8], _lease: Option<Lease>) -> Bytes {
    Bytes::from_owner(Held { bytes: [head.as_bytes(), b"data: ", json, b"\n\n"].concat(), _lease })
}

fn events(first: Bytes, pending: PendingCall) -> Response {
    let later = stream::unfold(Some(pending), |pending| async move {
        match Service::hear(pending.as_ref()?, KEEP_ALIVE).await {
            Ok(Some((Reply::Answer(next), lease))) => Some((event("", &next, lease), pending)),
            Ok(Some(_)) => None,
            Ok(None) => Some((Bytes::from_static(b":\n\n"), pending)),
            Err(problem) => Some((event("event: error\n", &serde_json::to_vec(&problem).ok()?, None), None)),
        }
    });
    let all = stream::iter([first]).chain(later).map(Ok::<_, Infallible>);
    ([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(all)).into_response()
}
