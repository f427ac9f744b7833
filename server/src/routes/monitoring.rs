//! Health probes and metrics. Every command that listens has these routes.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Serialize;
use streamlsh_connectors::handoff::call::Request;
use streamlsh_connectors::handoff::feed::Obstacle;
use streamlsh_pipelines::hosting::{self, JobStatus, Monitor};
use streamlsh_pipelines::{Control, Job};
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use crate::metrics::Metrics;
use crate::pool::Pool;
use crate::problem::Problem;
use crate::service::Service;

/// Just under Kubernetes' default probe timeout of one second.
const PROBE_TIMEOUT: Duration = Duration::from_millis(900);
/// The most readiness probes that may wait for the job at once.
const MAX_PROBES: usize = 64;

/// The state of the monitoring routes.
pub(super) struct Monitoring {
    pub(super) metrics: Metrics,
    pub(super) service: Option<Arc<Service>>,
    pub(super) process: usize,
    /// The process's `--memory`, in bytes.
    pub(super) budget: u64,
    pub(super) monitor: Arc<Monitor>,
    /// The field of `--scope`.
    pub(super) scope: Option<String>,
    /// Lets only one request at a time wait for the job.
    status_permit: Arc<Semaphore>,
    /// Counts the waiting readiness probes, at one unit each.
    probes: Pool,
    control: Control,
}

impl Monitoring {
    pub(super) fn new(job: &Job, control: &Control, service: Option<Arc<Service>>) -> Self {
        let metrics = Metrics::new();
        let batch_seconds = metrics.batch_seconds.clone();
        let monitor = Monitor::new(move |took| batch_seconds.observe(took.as_secs_f64()));
        hosting::attach(&monitor, control);

        Self {
            metrics,
            service,
            process: job.process,
            budget: job.memory,
            monitor,
            scope: job.read.fields.scope.clone(),
            status_permit: Semaphore::new(1).into(),
            probes: Pool::new("probes", MAX_PROBES),
            control: control.clone(),
        }
    }

    /// Runs `ask`, which may wait for the workers, on a blocking thread.
    pub(super) async fn ask_job<T: Send + 'static>(
        &self,
        ask: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let permit = Arc::clone(&self.status_permit).acquire_owned().await;
        let ask = move || {
            let _held_while_asking = permit;
            ask()
        };
        tokio::task::spawn_blocking(ask).await.map_err(Problem::internal)
    }

    /// Asks the workers for their status.
    pub(super) async fn status(&self) -> Result<JobStatus, Problem> {
        let monitor = Arc::clone(&self.monitor);
        self.ask_job(move || monitor.status()).await
    }
}

/// The reply to a successful probe.
#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    #[schema(example = "ok")]
    status: &'static str,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, description = "The process is alive.", body = Health)))]
pub(super) async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Whether a search would be answered now
#[utoipa::path(
    get,
    path = "/readyz",
    security(()),
    responses(
        (status = 200, description = "The process is ready.", body = Health),
        (status = 503, description = "The stream is catching up, held up or stopping, or a partition cannot be read.", body = Problem)
    )
)]
pub(super) async fn readiness(State(monitoring): State<Arc<Monitoring>>) -> Result<Json<Health>, Problem> {
    let not_ready =
        || Problem::unavailable("the stream is catching up, or is held up by a worker, a process or a sink");
    if hosting::is_stopping(&monitoring.control) {
        return Err(Problem::unavailable("it is stopping"));
    }
    if monitoring.monitor.is_rejoining() {
        return Err(Problem::unavailable("the cluster is waiting for a lost process to rejoin"));
    }
    if let Some((topic, partition, obstacle)) = monitoring.monitor.obstructed_partition() {
        let state = match obstacle {
            Obstacle::Unavailable => "unavailable",
            Obstacle::OpenTransaction => "blocked by an open transaction",
        };
        // This route needs no token, so the message must not reveal the brokers' addresses.
        let name = topic.rsplit('/').next().unwrap_or_default();
        return Err(Problem::unavailable(format!(
            "partition {partition} of {name} is {state}, so answers may be stale"
        )));
    }
    if let Some(service) = &monitoring.service {
        let pending = service.submit(
            Request::Ping,
            monitoring.probes.lease(1).map_err(|_| not_ready())?,
            PROBE_TIMEOUT,
        )?;
        Service::await_reply(&pending, PROBE_TIMEOUT).await?.ok_or_else(not_ready)?;
    }
    Ok(health().await)
}

/// Metrics for Prometheus
#[utoipa::path(
    get,
    path = "/metrics",
    responses(
        (status = 200, description = "The metrics, in the Prometheus text format.", body = String, content_type = "text/plain"),
        (status = 401, description = "The token is missing or wrong.", body = Problem)
    )
)]
pub(super) async fn metrics(State(monitoring): State<Arc<Monitoring>>) -> Result<impl IntoResponse, Problem> {
    let text =
        monitoring.metrics.render(&monitoring.status().await?, monitoring.budget, monitoring.process == 0);
    let text = text.map_err(Problem::internal)?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
