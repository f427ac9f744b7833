//! The `/status` route, which supplies the figures on the web page.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use serde_json::value::RawValue;
use streamlsh_core::base::stats::AgeSample;
use streamlsh_core::record::Kind;
use streamlsh_pipelines::hosting::{WorkerStatus, resident_bytes};
use utoipa::ToSchema;

use super::monitoring::Monitoring;
use crate::problem::Problem;

/// The most bins in the histogram of ages.
const MAX_BINS: f64 = 48.0;

/// Round bin widths, in seconds. If even the last is too narrow, it is doubled until the ages fit.
const BIN_WIDTHS: [u32; 17] =
    [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200, 86_400, 172_800, 604_800];

/// The status of one process. In a cluster, only process 0 counts the records.
#[derive(Serialize, ToSchema)]
#[schema(as = Status)]
pub(super) struct StatusBody {
    process: usize,
    /// `run`, `serve`, `dedup`, `group` or `follow`, once the job has begun.
    job: Option<String>,
    /// The field of `--scope`.
    scope: Option<String>,
    /// Whether the process takes writes and searches.
    serving: bool,
    /// Whether it takes only searches.
    read_only: bool,
    /// `text`, `vector`, `sparse` or `set`, once an item has come.
    kind: Option<&'static str>,
    /// The time of the latest record.
    clock: Option<String>,
    /// Items accepted in this run.
    items: u64,
    /// Interests accepted in this run.
    interests: u64,
    /// Queries accepted in this run.
    queries: u64,
    /// Events of `follow` accepted in this run.
    events: u64,
    /// Items that had a match when they arrived, in this run.
    duplicates: u64,
    /// The groups or clusters that have a live member.
    live_groups: Option<u64>,
    /// Some of the latest verdicts on duplicates, or answers of `follow`, the newest last.
    #[schema(value_type = Vec<Object>)]
    recent: Vec<Box<RawValue>>,
    /// Records refused.
    rejected: u64,
    estimated_recall: Option<f64>,
    resident_bytes: u64,
    budget_bytes: u64,
    /// The workers of this process.
    workers: Vec<Worker>,
    ages: Ages,
}

/// What one worker holds.
#[derive(Serialize, ToSchema)]
struct Worker {
    worker: usize,
    /// An item that several workers hold is counted by each.
    live_items: u64,
    live_copies: u64,
    live_keys: u64,
    index_bytes: u64,
    /// The half-life of copies, counted in items, while memory is full.
    half_life_items: Option<f64>,
}

/// A histogram of the live copies on this process's workers by age, estimated from a sample.
#[derive(Serialize, ToSchema)]
struct Ages {
    bin_seconds: f64,
    /// The number of copies in each bin, youngest first.
    copies: Vec<u64>,
}

impl Ages {
    fn of<'a>(age_samples: impl Iterator<Item = &'a AgeSample> + Clone) -> Self {
        let oldest =
            age_samples.clone().map(|age_sample| age_sample.age).max().unwrap_or_default().as_secs_f64();
        let mut bin_seconds = 1.0;
        let mut widths = BIN_WIDTHS.into_iter().map(f64::from);
        while oldest / bin_seconds >= MAX_BINS {
            bin_seconds = widths.next().unwrap_or(2.0 * bin_seconds);
        }
        let mut copies = Vec::new();
        for age_sample in age_samples {
            let bin = (age_sample.age.as_secs_f64() / bin_seconds) as usize;
            copies.resize(copies.len().max(bin + 1), 0);
            copies[bin] += age_sample.copies;
        }
        Self { bin_seconds, copies }
    }
}

/// What the process holds and has taken in
#[utoipa::path(
    get,
    path = "/status",
    responses(
        (status = 200, description = "The current status.", body = StatusBody),
        (status = 401, description = "The token is missing or wrong.", body = Problem)
    )
)]
pub(super) async fn status(State(monitoring): State<Arc<Monitoring>>) -> Result<Json<StatusBody>, Problem> {
    let status = monitoring.status().await?;
    let worker = |(&worker, WorkerStatus { stats, .. }): (&usize, &WorkerStatus)| Worker {
        worker,
        live_items: stats.live_items,
        live_copies: stats.entries,
        live_keys: stats.live_keys,
        index_bytes: stats.bytes,
        half_life_items: stats.half_life.map(|half_life| half_life.items),
    };
    Ok(Json(StatusBody {
        process: monitoring.process,
        job: status.job_kind.map(|kind| kind.to_string()),
        scope: monitoring.scope.clone(),
        serving: monitoring.service.is_some(),
        read_only: monitoring.service.as_ref().is_some_and(|service| service.is_read_only),
        duplicates: status.duplicates,
        live_groups: status.live_groups,
        recent: status.recent.into_iter().flat_map(RawValue::from_string).collect(),
        kind: status.kind.map(|kind| match kind {
            Kind::Text => "text",
            Kind::Dense(_) => "vector",
            Kind::Sparse => "sparse",
            Kind::Set => "set",
        }),
        clock: status.clock.map(|clock| clock.to_string()),
        items: status.taken.items,
        interests: status.taken.interests,
        queries: status.taken.queries,
        events: status.taken.events,
        rejected: status.taken.rejected,
        estimated_recall: status.estimated_recall,
        resident_bytes: resident_bytes(),
        budget_bytes: monitoring.budget,
        workers: status.workers.iter().map(worker).collect(),
        ages: Ages::of(status.workers.values().flat_map(|worker_status| &worker_status.age_samples)),
    }))
}
