//! Similarity search over endless streams: the streamlsh pipelines, and the runtime beneath them.
//!
//! Describe a [`Job`], then [`run`] it, [`dedup`] it, [`evaluate`] it, [`fit_idf`] on its items, or
//! [`follow`](follow()) its events.
//!
//! ```
//! use streamlsh_pipelines::{Control, Endpoint, Job, run};
//!
//! let folder = tempfile::tempdir()?;
//! let file = |name| folder.path().join(name);
//! std::fs::write(file("items"), r#"{"id": "a1", "text": "Oil tops 100 dollars"}"#)?;
//! std::fs::write(file("queries"), r#"{"id": "q1", "text": "oil price"}"#)?;
//!
//! let mut job = Job::default();
//! job.items.push(Endpoint::Path(file("items")));
//! job.queries.push(Endpoint::Path(file("queries")));
//! job.output = Some(Endpoint::Path(file("answers")));
//! let report = run(&job, &Control::default())?;
//!
//! assert_eq!((report.items, report.queries), (1, 1));
//! assert!(std::fs::read_to_string(file("answers"))?.contains(r#""id":"a1""#));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cluster;
mod control;
mod deadlines;
mod engine;
mod eval;
mod follow;
#[doc(hidden)]
pub mod hosting;
mod inlet;
mod intake;
mod job;
mod memory;
mod monitor;
mod output;
mod quality;
mod report;
mod search;
mod state;
mod threads;

pub use cluster::Secret;
pub use control::{Control, Progress};
pub use eval::{
    Curves, Equal, Eval, Evaluation, Forecast, Measurement, Point, Scenario, Tuning, evaluate, forecast, tune,
};
pub use follow::{FollowEvaluation, evaluate_follow, follow};
pub use job::Job;
pub use report::Report;
pub use search::dedup::{Dedup, Emit, dedup};
pub use search::fit::fit_idf;
pub use search::run;
pub use streamlsh_connectors::csv::OutputFormat;
pub use streamlsh_connectors::endpoint::{Endpoint, KafkaSetting};
pub use streamlsh_connectors::fields::{DecimalMark, Fields, TimeFormat, Zone};
pub use streamlsh_connectors::format::{Encoding, Format};
pub use streamlsh_connectors::source::ReadOptions;
pub use streamlsh_core::clock::Tick;
pub use streamlsh_core::follow::{FollowEmit, FollowMethod, FollowMetric, FollowOptions};
pub use streamlsh_core::kernels::Kernels;
pub use streamlsh_core::plan::{Family, IndexOptions, Partition};
pub use streamlsh_core::probe::{Estimator, Flips, MissRate, Probe, Scheme};
pub use streamlsh_core::record::{Limits, Top};
pub use streamlsh_core::retention::Retention;
pub use streamlsh_core::score::Metric;
pub use streamlsh_core::text::Language;
pub use streamlsh_core::time::Span;

/// Whether a panic with this `message` ends as a plain [`Error`], so that a panic hook need not print it.
///
/// timely panics when a peer is lost, and the `parquet` crate at some kinds of damage.
pub fn is_reported(message: &str) -> bool {
    threads::is_lost_connection(message) || streamlsh_connectors::format::is_catching_damage()
}

/// Why a job did not finish.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Its settings make no sense, alone or for this kind of content.
    #[error("{0}")]
    Usage(String),
    /// A source, a sink, a worker or another process failed.
    #[error("{0}")]
    Failed(String),
}

impl From<streamlsh_core::Invalid> for Error {
    fn from(invalid: streamlsh_core::Invalid) -> Self {
        Self::Usage(invalid.0)
    }
}

impl From<streamlsh_connectors::Error> for Error {
    fn from(error: streamlsh_connectors::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
