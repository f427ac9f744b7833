//! The route that describes one item, and how a URL names an item.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use streamlsh_connectors::handoff::call::{Reply, Request};
use streamlsh_core::base::scope;
use streamlsh_core::quoted;
use streamlsh_core::record::Id;

use super::schemas::LiveItemSchema;
use super::{Failures, json};
use crate::pool::LeasedBytes;
use crate::problem::Problem;
use crate::service::Service;

/// The id that the index has for the item in the path of `uri`. Under `--scope`, a parameter must give the item's
/// scope, as `scope` or under the name of its field.
pub(super) fn id_in(
    service: &Service,
    id: Result<Path<String>, PathRejection>,
    uri: &Uri,
) -> Result<Id, Problem> {
    let Path(id) = id.map_err(|rejection| Problem::bad_request(rejection.body_text()))?;
    let Some(key) = &service.fields.scope else { return Ok(id.into()) };
    let parameters = Query::<HashMap<String, String>>::try_from_uri(uri).unwrap_or_default();
    match parameters.get(key).or(parameters.get("scope")).filter(|own| !own.contains(scope::MARK)) {
        Some(own) => Ok(scope::qualified(own, &id)),
        None => {
            Err(Problem::bad_request(format!("an id is unique only within its `{key}`; add ?scope=VALUE")))
        }
    }
}

/// Describe a live item
#[utoipa::path(
    get,
    path = "/items/{id}",
    params(("id" = String, Path), ("scope" = Option<String>, Query, description = "The item's scope, under `--scope`.")),
    responses(
        (status = 200, description = "The item, without its content.", body = LiveItemSchema),
        (status = 400, description = "The id cannot be read, or its scope is missing.", body = Problem),
        (status = 404, description = "No live item has this id.", body = Problem),
        Failures
    )
)]
pub(super) async fn describe(
    State(service): State<Arc<Service>>,
    id: Result<Path<String>, PathRejection>,
    uri: Uri,
) -> Result<Response, Problem> {
    let id = id_in(&service, id, &uri)?;
    let lease = service.searches.admit(size_of::<Request>() + id.len())?;
    let pending = service.submit(Request::Lookup(id.clone()), lease, service.timeout)?;
    match Service::await_reply(&pending, service.timeout).await? {
        Some((Reply::Answer(bytes), lease)) => Ok(json(StatusCode::OK, LeasedBytes { bytes, lease })),
        Some(_) => Err(Problem::new(
            StatusCode::NOT_FOUND,
            format!("the index holds no item {}", quoted(scope::local(&id))),
        )),
        None => Err(service.timed_out("Nothing is known of the item")),
    }
}
