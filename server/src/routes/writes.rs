//! The routes that write: items, deletes, interests and deduplication.

use std::sync::Arc;

use axum::body::HttpBody;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use streamlsh_connectors::handoff::call::{self, Reply, WriteRequest};
use streamlsh_connectors::payload::keys;
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_core::base::scope;
use streamlsh_core::invalid;
use streamlsh_core::record::Action;
use streamlsh_core::record::filter::Filter;
use streamlsh_pipelines::Limits;
use utoipa::{IntoParams, IntoResponses, ToSchema};

use super::schemas::{InterestsSchema, ItemsSchema, VerdictSchema};
use super::{Failures, item, json};
use crate::pool::LeasedBytes;
use crate::problem::Problem;
use crate::service::Service;
use crate::upload::refuse;

/// The most items in one `/dedup` request. Each item needs a search, which must finish before the next
/// starts.
const MAX_DEDUP_ITEMS: usize = 1000;

/// The refusal of a delete with a filter.
pub(super) const FILTERED_DELETE: &str = "a delete goes by its id alone, and cannot have a `where`";

/// What became of each record.
#[derive(Serialize, ToSchema)]
#[schema(as = Receipt)]
pub(super) struct ReceiptBody<'a> {
    /// Present if no record was valid: the reason for the first refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    /// The number of records that took effect.
    accepted: usize,
    /// The ids of the accepted records, in order.
    ids: Vec<&'a str>,
    /// Present if any accepted record was dated over `--max-skew` ahead, and so took effect at the stream's
    /// clock: their number.
    #[serde(skip_serializing_if = "Option::is_none")]
    early: Option<u64>,
    /// The records that were refused.
    refused: Vec<Refused<'a>>,
    /// For `/dedup`, a verdict for each valid item.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<VerdictSchema>>)]
    verdicts: Option<Vec<&'a RawValue>>,
}

/// A record that was refused.
#[derive(Serialize, ToSchema)]
struct Refused<'a> {
    /// The record's position in the body, from 0.
    index: usize,
    /// The line on which the record starts, from 1.
    line: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a str>,
    reason: &'a str,
}

/// The responses that all write routes share, for the OpenAPI document.
#[derive(IntoResponses)]
#[expect(dead_code, reason = "only the OpenAPI document uses it")]
enum Outcomes {
    /// Later searches see the accepted records. With `--state`, they are also on disk.
    #[response(status = 200)]
    Taken(ReceiptBody<'static>),
    /// The request cannot be read, or no record was valid. In the second case the body also has the fields of
    /// a receipt.
    #[response(status = 400)]
    Refused(Problem),
}

/// Index items
#[utoipa::path(
    post,
    path = "/items",
    request_body(content = ItemsSchema, description = "One item, an array of them, or JSON Lines."),
    responses(Outcomes, Failures)
)]
pub(super) async fn items(
    State(service): State<Arc<Service>>,
    request: Request,
) -> Result<Response, Problem> {
    post(&service, Role::Items, request, None).await
}

/// Count interests
#[utoipa::path(
    post,
    path = "/interests",
    request_body(content = InterestsSchema, description = "One interest, an array of them, or JSON Lines."),
    responses(Outcomes, (status = 409, description = "The server takes no interests.", body = Problem), Failures)
)]
pub(super) async fn interests(
    State(service): State<Arc<Service>>,
    request: Request,
) -> Result<Response, Problem> {
    if !service.takes_interests {
        let problem = Problem::new(StatusCode::CONFLICT, "this server was started with --no-interests");
        return Err(refuse(request, problem).await);
    }
    post(&service, Role::Interests, request, None).await
}

/// The URL parameters of `/dedup`.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Radius {
    /// The least score at which a match makes an item a duplicate. Defaults to the server's
    /// `--min-similarity`, or else 0.8.
    #[param(minimum = -1, maximum = 1, nullable = false)]
    min_similarity: Option<f64>,
}

/// Index each item unless it is a duplicate
///
/// The search and the insertion are one step, so of two equal items only one is ever new. An item with a
/// `where` is compared only with the items that pass it.
#[utoipa::path(
    post,
    path = "/dedup",
    params(Radius),
    request_body(content = ItemsSchema, description = "One item, an array of them, or JSON Lines."),
    responses(Outcomes, Failures)
)]
pub(super) async fn dedup(
    State(service): State<Arc<Service>>,
    radius: Result<Query<Radius>, QueryRejection>,
    request: Request,
) -> Result<Response, Problem> {
    let checked = radius.map_err(|_| "the only parameter is `min_similarity`, a number".to_owned()).and_then(
        |Query(radius)| {
            let mut limits = Limits::default();
            limits.min_similarity = radius.min_similarity.or(service.radius);
            limits.check().map(|()| limits.min_similarity).map_err(|cause| cause.into_message())
        },
    );
    match checked {
        Ok(radius) => post(&service, Role::Items, request, radius).await,
        Err(cause) => Err(refuse(request, Problem::bad_request(cause)).await),
    }
}

/// Remove an item
///
/// It is not an error if no item has this id.
#[utoipa::path(
    delete,
    path = "/items/{id}",
    params(("id" = String, Path), ("scope" = Option<String>, Query, description = "The item's scope, under `--scope`.")),
    responses(
        Outcomes,
        (status = 404, description = "The id is empty. Post it to `/items` with `delete` instead.", body = Problem),
        Failures
    )
)]
pub(super) async fn delete(
    State(service): State<Arc<Service>>,
    id: Result<Path<String>, PathRejection>,
    request: Request,
) -> Result<Response, Problem> {
    let id = item::id_in(&service, id, request.uri())?;
    if let Err(problem) = check_writable(&service) {
        return Err(refuse(request, problem).await);
    }
    // A body means nothing here, but its sender may believe that a filter in it guards the delete.
    if !request.body().is_end_stream() {
        for entry in service.read(Role::Items, request, 1).await.unwrap_or_default() {
            if !keys::filter_of(&entry).is_ok_and(|filter| filter.is_empty()) {
                return Err(Problem::bad_request(FILTERED_DELETE));
            }
        }
    }
    write(
        &service,
        WriteRequest {
            role: Role::Items,
            entries: vec![call::deletion(&id)],
            unless_similar: None,
            filters: Vec::new(),
        },
    )
    .await
}

fn check_writable(service: &Service) -> Result<(), Problem> {
    match service.is_read_only {
        true => Err(Problem::new(StatusCode::FORBIDDEN, "this server was started with --read-only")),
        false => Ok(()),
    }
}

/// Decodes the body of `request` and writes its records. With `unless_similar`, an item is skipped if a live
/// item is at least that similar to it.
async fn post(
    service: &Arc<Service>,
    role: Role,
    request: Request,
    unless_similar: Option<f64>,
) -> Result<Response, Problem> {
    if let Err(problem) = check_writable(service).and_then(|()| service.writes.check_room()) {
        return Err(refuse(request, problem).await);
    }
    let limit = if unless_similar.is_some() { MAX_DEDUP_ITEMS } else { usize::MAX };
    let mut entries = service.read(role, request, limit).await?;
    let filters =
        if unless_similar.is_some() { entries.iter_mut().map(take_filter).collect() } else { Vec::new() };
    for delete in entries.iter_mut().filter(|entry| matches!(entry.action, Ok(Action::Delete))) {
        if !take_filter(delete).is_empty() {
            delete.refuse(invalid!(Value: "{FILTERED_DELETE}"));
        }
    }
    write(service, WriteRequest { role, entries, unless_similar, filters }).await
}

/// The filter of `entry`. The entry is refused if it has one that cannot be honoured.
fn take_filter(entry: &mut Entry) -> Filter {
    keys::filter_of(entry).unwrap_or_else(|cause| {
        entry.refuse(cause);
        Filter::default()
    })
}

/// Sends a write to the job, and responds with its receipt.
async fn write(service: &Service, write: WriteRequest) -> Result<Response, Problem> {
    let lease = service.writes.admit(write.entries.iter().map(Entry::size).sum())?;
    let is_dedup = write.unless_similar.is_some();
    let pending = service.submit(call::Request::Write(write), lease, service.timeout)?;
    let Some((Reply::Receipt(outcome), lease)) = Service::await_reply(&pending, service.timeout).await?
    else {
        return Err(service.timed_out("The write may yet take effect"));
    };
    let refused = outcome.refused.iter().map(|call::RefusedRecord { index, line, id, reason }| Refused {
        index: *index,
        line: *line,
        id: id.as_deref().filter(|id| !scope::is_unnamed(id)).map(scope::local),
        reason,
    });
    let has_no_valid_record = outcome.ids.is_empty() && outcome.verdicts.is_empty();
    let first_reason = outcome.refused.first().map(|first| first.reason.as_str());
    let receipt = ReceiptBody {
        error: if has_no_valid_record { first_reason } else { None },
        accepted: outcome.ids.len(),
        ids: outcome.ids.iter().map(|id| scope::local(id)).collect(),
        early: (outcome.early > 0).then_some(outcome.early),
        refused: refused.collect(),
        verdicts: is_dedup
            .then(|| outcome.verdicts.iter().flat_map(|verdict| serde_json::from_str(verdict)).collect()),
    };
    let status = if receipt.error.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    let bytes = serde_json::to_vec(&receipt).map_err(Problem::internal)?;
    Ok(json(status, LeasedBytes { bytes, lease }))
}
