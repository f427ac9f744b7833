//! Probes and metrics, which every command that listens has.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Serialize;
use streamlsh_connectors::call::Request;
use streamlsh_connectors::feed::Obstacle;
use streamlsh_pipelines::hosting::{self, Monitor, Status};
use streamlsh_pipelines::{Control, Job};
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use crate::metrics::Metrics;
use crate::pool::Pool;
use crate::problem::Problem;
use crate::service::Service;

/// Just under the second for which Kubernetes waits.
const PROBE_PATIENCE: Duration = Duration::from_millis(900);
const MAX_PROBES: usize = 64;

pub(super) struct Watcher {
    pub(super) metrics: Metrics,
    pub(super) service: Option<Arc<Service>>,
    pub(super) process: usize,
    pub(super) budget: u64,
    monitor: Arc<Monitor>,
    /// The workers are asked by one request at a time.
    turn: Arc<Semaphore>,
    probes: Pool,
    control: Control,
}

impl Watcher {
    pub(super) fn new(job: &Job, control: &Control, service: Option<Arc<Service>>) -> Self {
        let metrics = Metrics::new();
        let batch_seconds = metrics.batch_seconds.clone();
        let monitor = Monitor::new(move |took| batch_seconds.observe(took.as_secs_f64()));
        hosting::attach(&monitor, control);
        let (turn, probes) = (Semaphore::new(1).into(), Pool::new("probes", MAX_PROBES));
        Self {
            metrics,
            service,
            process: job.process,
            budget: job.memory,
            monitor,
            turn,
            probes,
            control: control.clone(),
        }
    }

    pub(super) async fn status(&self) -> Result<Status, Problem> {
        let (turn, monitor) = (Arc::clone(&self.turn).acquire_owned().await, Arc::clone(&self.monitor));
        let asked = tokio::task::spawn_blocking(move || (monitor.status(), drop(turn)).0).await;
        asked.map_err(Problem::internal)
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    #[schema(example = "ok")]
    status: &'static str,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, description = "It is.", body = Health)))]
pub(super) async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Whether a search would be answered now
#[utoipa::path(
    get,
    path = "/readyz",
    security(()),
    responses(
        (status = 200, description = "It would.", body = Health),
        (status = 503, description = "The stream is catching up, held up or stopping, or a partition cannot be read.", body = Problem)
    )
)]
pub(super) async fn readiness(State(watcher): State<Arc<Watcher>>) -> Result<Json<Health>, Problem> {
    let not_ready =
        || Problem::unavailable("the stream is catching up, or is held up by a worker, a process or a sink");
    if hosting::is_stopping(&watcher.control) {
        return Err(Problem::unavailable("it is stopping"));
    }
    if let Some((topic, partition, obstacle)) = watcher.monitor.obstructed_partition() {
        let state = match obstacle {
            Obstacle::Unavailable => "unavailable",
            Obstacle::OpenTransaction => "blocked by an open transaction",
        };
        // This route needs no token, so it does not name the brokers.
        let name = topic.rsplit('/').next().unwrap_or_default();
        return Err(Problem::unavailable(format!(
            "partition {partition} of {name} is {state}, so answers may be stale"
        )));
    }
    if let Some(service) = &watcher.service {
        let pending = service.place(
            Request::Ping,
            watcher.probes.lease(1).map_err(|_| not_ready())?,
            PROBE_PATIENCE,
        )?;
        Service::hear(&pending, PROBE_PATIENCE).await?.ok_or_else(not_ready)?;
    }
    Ok(health().await)
}

/// Metrics for Prometheus
#[utoipa::path(
    get,
    path = "/metrics",
    responses(
        (status = 200, description = "In its text format.", body = String, content_type = "text/plain"),
        (status = 401, description = "The token is missing or wrong.", body = Problem)
    )
)]
pub(super) async fn metrics(State(watcher): State<Arc<Watcher>>) -> Result<impl IntoResponse, Problem> {
    let text = watcher.metrics.render(&watcher.status().await?, watcher.budget, watcher.process == 0);
    let text = text.map_err(Problem::internal)?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
