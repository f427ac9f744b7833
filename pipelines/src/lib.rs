//! Similarity search over endless streams, in fixed memory: the library of streamlsh. There are three ways to
//! use it.
//!
//! - **Call an [`index::Index`]**, which adds, searches and deduplicates on your own thread, and saves to a
//!   folder.
//! - **Run a pipeline.** Describe a [`Job`], and then [`run`] it, [`dedup`] or [`group`] its items, [`follow`](follow())
//!   its events, or [`fit_idf`]. Its fields mean what the flags of the `streamlsh` command do.
//! - **Use the [`operators`]** in a timely dataflow of your own.
//!
//! ```
//! use std::io::{self, Write};
//! use streamlsh_pipelines::{Control, Endpoint, Job, dedup};
//!
//! let ((items, mut feed), (verdicts, output)) = (io::pipe()?, io::pipe()?);
//! let mut job = Job::default();
//! job.items.push(Endpoint::pipe("items", items));
//! job.output = Some(Endpoint::pipe("verdicts", output));
//! job.index.retention = "window:7d".parse()?;
//! let running = std::thread::spawn(move || dedup(&job, &Control::default()));
//!
//! writeln!(feed, r#"{{"id": "a1", "text": "Oil tops 100 dollars"}}"#)?;
//! writeln!(feed, r#"{{"id": "a2", "text": "OIL TOPS 100 DOLLARS!"}}"#)?;
//! drop(feed);
//!
//! assert!(io::read_to_string(verdicts)?.contains(r#""duplicate":true,"matches":[{"id":"a1""#));
//! assert_eq!(running.join().expect("it does not panic")?.duplicates, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! What these pages show keeps working in every later release. What they hide, the other `streamlsh-` crates,
//! and the serde form of any type but [`Report`] are internal. The feature `kafka`, which is on by default,
//! builds librdkafka. The log goes to [`tracing`].

mod cluster;
mod deadlines;
mod dispatch;
#[doc(hidden)]
pub mod eval;
mod fit;
mod follow;
#[doc(hidden)]
pub mod hosting;
pub mod index;
mod intake;
mod job;
pub mod operators;
mod output;
mod records;
mod runtime;
mod search;
mod state;
mod sync;

pub use crate::follow::follow;
pub use crate::job::Job;
pub use crate::job::control::{Control, Progress};
pub use crate::job::dedup::{DedupEmit, DedupOptions, GroupOptions};
pub use crate::job::error::Error;
pub use crate::job::report::Report;
pub use crate::job::secret::Secret;
pub use crate::job::text::{StopWords, TextOptions};
pub use crate::search::dedup::{dedup, group};
pub use crate::search::idf::fit_idf;
pub use crate::search::run;
#[doc(hidden)]
pub use crate::state::{EndpointSummary, StateSummary, copy_state, export_state, summarize_state};
pub use streamlsh_connectors::endpoint::Endpoint;
pub use streamlsh_connectors::fields::{DecimalMark, Fields, TimeFormat, VectorType, Zone};
pub use streamlsh_connectors::format::{Encoding, Format};
pub use streamlsh_connectors::kafka_settings::KafkaSetting;
pub use streamlsh_connectors::output::OutputFormat;
pub use streamlsh_connectors::schema::settings::{Credential, RegistryUrl, SchemaOptions};
pub use streamlsh_connectors::source::ReadOptions;
pub use streamlsh_connectors::token::TokenCommand;
pub use streamlsh_core::base::budget::WhenFull;
pub use streamlsh_core::base::clock::Tick;
pub use streamlsh_core::base::score::Metric;
pub use streamlsh_core::base::time::Span;
pub use streamlsh_core::follow::{FollowEmit, FollowMethod, FollowMetric, FollowOptions};
pub use streamlsh_core::kernels::Kernels;
pub use streamlsh_core::plan::{
    Estimator, Family, Flips, IndexOptions, MissRate, Partition, Probe, Retention, Storage,
};
pub use streamlsh_core::record::{Limits, Top};
pub use streamlsh_core::text::{AnalysisVersion, Language, Markup, Mask, MaskPattern};
pub use streamlsh_core::{Invalid, InvalidKind};

/// Whether a panic at this moment ends as a plain [`Error`], so that a panic hook need not print it.
///
/// timely panics when a peer is lost, and the `parquet` crate at some kinds of damage.
#[doc(hidden)]
pub fn is_panic_reported() -> bool {
    runtime::network::may_be_panic_of_lost_peer() || streamlsh_connectors::format::is_catching_damage()
}
