//! What the page shows.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use streamlsh_core::base::stats::AgeSample;
use streamlsh_core::record::Kind;
use streamlsh_pipelines::hosting::{WorkerStatus, resident_bytes};
use utoipa::ToSchema;

use super::monitoring::Watcher;
use crate::problem::Problem;

const MAX_BINS: f64 = 48.0;

/// Widths that people count time in, in seconds. Past the last, it doubles.
const WIDTHS: [u32; 17] =
    [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200, 86_400, 172_800, 604_800];

/// One process's view. In a cluster, only process 0 counts the records.
#[derive(Serialize, ToSchema)]
pub(super) struct Status {
    process: usize,
    /// Whether it takes writes and searches.
    serving: bool,
    /// `text`, `vector`, `sparse` or `set`, once an item has come.
    kind: Option<&'static str>,
    /// The time of the latest record.
    clock: Option<String>,
    /// Accepted in this run, as are the next three.
    items: u64,
    interests: u64,
    queries: u64,
    events: u64,
    /// Records refused.
    rejected: u64,
    estimated_recall: Option<f64>,
    resident_bytes: u64,
    budget_bytes: u64,
    /// Those of this process.
    workers: Vec<Worker>,
    ages: Ages,
}

#[derive(Serialize, ToSchema)]
struct Worker {
    worker: usize,
    /// An item that several workers hold is counted by each.
    live_items: u64,
    live_copies: u64,
    live_keys: u64,
    index_bytes: u64,
    /// That of copies, while memory is full.
    half_life_items: Option<f64>,
}

/// Their live copies by age, estimated from a sample.
#[derive(Serialize, ToSchema)]
struct Ages {
    bin_seconds: f64,
    /// From the youngest.
    copies: Vec<u64>,
}

impl Ages {
    fn of<'a>(age_samples: impl Iterator<Item = &'a AgeSample> + Clone) -> Self {
        let oldest =
            age_samples.clone().map(|age_sample| age_sample.age).max().unwrap_or_default().as_secs_f64();
        let mut bin_seconds = 1.0;
        let mut widths = WIDTHS.into_iter().map(f64::from);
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
        (status = 200, description = "As of now.", body = Status),
        (status = 401, description = "The token is missing or wrong.", body = Problem)
    )
)]
pub(super) async fn status(State(watcher): State<Arc<Watcher>>) -> Result<Json<Status>, Problem> {
    let status = watcher.status().await?;
    let worker = |(&worker, WorkerStatus { stats, .. }): (&usize, &WorkerStatus)| Worker {
        worker,
        live_items: stats.live_items,
        live_copies: stats.entries,
        live_keys: stats.live_keys,
        index_bytes: stats.bytes,
        half_life_items: stats.half_life.map(|half_life| half_life.items),
    };
    Ok(Json(Status {
        process: watcher.process,
        serving: watcher.service.is_some(),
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
        budget_bytes: watcher.budget,
        workers: status.workers.iter().map(worker).collect(),
        ages: Ages::of(status.workers.values().flat_map(|reading| &reading.age_samples)),
    }))
}
