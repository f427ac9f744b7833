//! The route that lists the live groups of `group`.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use streamlsh_core::group::GroupOrder;
use streamlsh_pipelines::hosting::JobKind;
use utoipa::{IntoParams, ToSchema};

use super::monitoring::Monitoring;
use super::schemas::GroupSchema;
use crate::problem::Problem;

const USUAL_GROUPS: usize = 20;
const MOST_GROUPS: usize = 10_000;

/// The URL parameters of `/groups`.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct GroupParameters {
    /// `size`, the default, for the most members first; or `growth` for the most recent members.
    #[param(value_type = Option<String>, pattern = "^(size|growth)$", nullable = false)]
    by: Option<GroupOrder>,
    /// The most groups to list. The default is 20.
    #[param(minimum = 1, maximum = 10_000, nullable = false)]
    top: Option<usize>,
    /// Under `--scope`, list only the groups of this one.
    #[param(nullable = false)]
    scope: Option<String>,
}

/// Some of the live groups.
#[derive(Serialize, ToSchema)]
#[schema(as = Groups)]
pub(super) struct GroupsBody {
    #[schema(value_type = Vec<GroupSchema>)]
    groups: Vec<Box<RawValue>>,
}

/// The largest or the fastest-growing groups
#[utoipa::path(
    get,
    path = "/groups",
    params(GroupParameters),
    responses(
        (status = 200, description = "The groups, in order.", body = GroupsBody),
        (status = 400, description = "A parameter is wrong.", body = Problem),
        (status = 401, description = "The token is missing or wrong.", body = Problem),
        (status = 404, description = "This is not process 0 of `group`.", body = Problem)
    )
)]
pub(super) async fn list(
    State(monitoring): State<Arc<Monitoring>>,
    parameters: Result<Query<GroupParameters>, QueryRejection>,
) -> Result<Json<GroupsBody>, Problem> {
    let (job_kind, groups) = monitoring.monitor.groups();
    if monitoring.process > 0 || job_kind.is_some_and(|kind| kind != JobKind::Group) {
        return Err(Problem::new(StatusCode::NOT_FOUND, "only process 0 of `streamlsh group` has groups"));
    }
    let is_possible = |parameters: &Query<GroupParameters>| {
        parameters.top.is_none_or(|top| (1..=MOST_GROUPS).contains(&top))
    };
    let Some(Query(GroupParameters { by, top, scope })) = parameters.ok().filter(is_possible) else {
        return Err(Problem::bad_request(format!(
            "the parameters are `by`, which is size or growth; `top`, from 1 to {MOST_GROUPS}; and `scope`"
        )));
    };
    let list = move || groups.list(by.unwrap_or_default(), top.unwrap_or(USUAL_GROUPS), scope.as_deref());
    let groups = monitoring.ask_job(list).await?.into_iter().map(RawValue::from_string);
    Ok(Json(GroupsBody { groups: groups.collect::<Result<_, _>>().map_err(Problem::internal)? }))
}
