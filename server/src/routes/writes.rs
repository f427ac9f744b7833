//! Items, deletes and interests.

use std::sync::Arc;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use streamlsh_connectors::call::{self, Reply, WriteRequest};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_pipelines::Limits;
use utoipa::{IntoParams, IntoResponses, ToSchema};

use super::schemas::{Interests, Items, Verdict};
use super::{Failures, json};
use crate::pool::Held;
use crate::problem::Problem;
use crate::service::Service;
use crate::upload::refuse;

/// Each is a search, which must be answered before the next can be made.
const MAX_SCREENED: usize = 1000;

/// What became of each record.
#[derive(Serialize, ToSchema)]
pub(super) struct Receipt<'a> {
    /// Present if no record was sound: the first reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    /// The records that took effect.
    accepted: usize,
    /// Their ids, in order.
    ids: Vec<&'a str>,
    /// The records that were at fault.
    refused: Vec<Refused<'a>>,
    /// For `/dedup`, one for each item that was sound.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Verdict>>)]
    verdicts: Option<Vec<&'a RawValue>>,
}

#[derive(Serialize, ToSchema)]
struct Refused<'a> {
    /// Its position in the body, from 0.
    index: usize,
    /// The line that it starts on, from 1.
    line: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a str>,
    reason: &'a str,
}

#[derive(IntoResponses)]
#[expect(dead_code, reason = "it only describes")]
enum Outcomes {
    /// Later searches see the records that were accepted, and with a state they are on disk.
    #[response(status = 200)]
    Taken(Receipt<'static>),
    /// The request cannot be read; or no record was sound, and the fields of a receipt say why.
    #[response(status = 400)]
    Refused(Problem),
}

/// Index items
#[utoipa::path(
    post,
    path = "/items",
    request_body(content = Items, description = "One item, an array of them, or JSON Lines."),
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
    request_body(content = Interests, description = "One interest, an array of them, or JSON Lines."),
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

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Radius {
    /// The score from which a match makes an item a duplicate: the server's `--min-similarity`, or else 0.8.
    #[param(minimum = -1, maximum = 1, nullable = false)]
    min_similarity: Option<f64>,
}

/// Index each item unless it is a duplicate
///
/// The search and the insertion are one step, so of two equal items only one is ever new.
#[utoipa::path(
    post,
    path = "/dedup",
    params(Radius),
    request_body(content = Items, description = "One item, an array of them, or JSON Lines."),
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
/// It is no error if there is none with this id.
#[utoipa::path(
    delete,
    path = "/items/{id}",
    params(("id" = String, Path)),
    responses(
        Outcomes,
        (status = 404, description = "The id is empty. Post it to `/items` with `delete` instead.", body = Problem),
        Failures
    )
)]
pub(super) async fn delete(
    State(service): State<Arc<Service>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let Path(id) = id.map_err(|rejection| Problem::bad_request(rejection.body_text()))?;
    write(
        &service,
        WriteRequest { role: Role::Items, entries: vec![call::deletion(&id)], unless_similar: None },
    )
    .await
}

async fn post(
    service: &Arc<Service>,
    role: Role,
    request: Request,
    unless_similar: Option<f64>,
) -> Result<Response, Problem> {
    if let Err(problem) = service.writes.check_room() {
        return Err(refuse(request, problem).await);
    }
    let entries = service.read(role, request, unless_similar.map_or(usize::MAX, |_| MAX_SCREENED)).await?;
    write(service, WriteRequest { role, entries, unless_similar }).await
}

async fn write(service: &Service, write: WriteRequest) -> Result<Response, Problem> {
    let (lease, is_screened) =
        (service.writes.admit(write.entries.iter().map(Entry::size).sum())?, write.unless_similar.is_some());
    let pending = service.place(call::Request::Write(write), lease, service.timeout)?;
    let Some((Reply::Receipt(taken), _lease)) = Service::hear(&pending, service.timeout).await? else {
        return Err(service.timed_out("The write may yet take effect"));
    };
    let refused = taken.refused.iter().map(|call::RefusedRecord { index, line, id, reason }| Refused {
        index: *index,
        line: *line,
        id: id.as_deref(),
        reason,
    });
    let is_fruitless = taken.ids.is_empty() && taken.verdicts.is_empty();
    let receipt = Receipt {
        error: taken.refused.first().filter(|_| is_fruitless).map(|first| first.reason.as_str()),
        accepted: taken.ids.len(),
        ids: taken.ids.iter().map(|id| id.as_str()).collect(),
        refused: refused.collect(),
        verdicts: is_screened
            .then(|| taken.verdicts.iter().flat_map(|verdict| serde_json::from_str(verdict)).collect()),
    };
    let status = if receipt.error.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    let bytes = serde_json::to_vec(&receipt).map_err(Problem::internal)?;
    Ok(json(status, Held { bytes, _lease }))
}
