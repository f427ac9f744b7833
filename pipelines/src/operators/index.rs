//! An index's settings, from its description to the plan that all workers follow.

use std::num::NonZeroU8;
use std::path::PathBuf;
use std::sync::Arc;

use streamlsh_core::plan::Plan;
use streamlsh_core::text::TermWeights;

use crate::fit::initial_frequencies;
use crate::job::dedup::DUPLICATE_SCORE;
use crate::records::check::RecordChecks;
use crate::records::content::{Content, fit_sample};
use crate::{Error, IndexOptions, Job, Language, Limits, TextOptions};

/// Everything that is settled before the first record. It holds no items: those are in the dataflow.
///
/// Share one among the workers of a process. Each process of a cluster must fit its own, with the same
/// settings and on the same sample.
#[derive(Debug, Clone)]
pub struct Index {
    pub(super) plan: Plan,
    pub(super) weights: Arc<TermWeights>,
    limits: Limits,
    pub(super) bytes_per_worker: usize,
    pub(super) is_dedup: bool,
}

/// Describes an [`Index`].
#[derive(Debug, Clone)]
#[must_use]
pub struct IndexBuilder {
    /// The settings, as a job with no sources or sinks.
    job: Job,
    bytes_per_worker: usize,
    is_dedup: bool,
}

impl Index {
    /// Starts from the defaults of `streamlsh run`.
    pub fn builder() -> IndexBuilder {
        IndexBuilder { job: Job::default(), bytes_per_worker: 1 << 30, is_dedup: false }
    }

    pub(super) fn checks(&self) -> RecordChecks<'_> {
        RecordChecks {
            kind: Some(self.plan.kind()),
            analysis: self.weights.analysis(),
            limits: self.limits,
            is_for_operators: true,
        }
    }
}

impl IndexBuilder {
    /// Sets the metric, the recall, the retention and the rest.
    pub fn options(mut self, options: IndexOptions) -> Self {
        self.job.index = options;
        self
    }

    /// Sets the limits of a query that has none of its own. Parameters are chosen for them.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.job.read.limits = limits;
        self
    }

    /// Sets the language of stop words and stems; English by default.
    pub fn language(mut self, language: Language) -> Self {
        self.job.language = Some(language);
        self
    }

    /// Sets how many neighbouring words make a term; one by default.
    pub fn shingles(mut self, words: NonZeroU8) -> Self {
        self.job.shingles = Some(words);
        self
    }

    /// Sets the version of text analysis, and the stop words, masks and markup.
    pub fn text(mut self, options: TextOptions) -> Self {
        self.job.text = options;
        self
    }

    /// Takes term weights from a file that [`fit_idf`](crate::fit_idf) wrote, and not from the sample.
    pub fn idf(mut self, path: impl Into<PathBuf>) -> Self {
        self.job.idf = Some(path.into());
        self
    }

    /// Sets the memory that each worker's shard may take before it forgets items early; 1 GiB by default.
    pub fn bytes_per_worker(self, bytes: usize) -> Self {
        Self { bytes_per_worker: bytes, ..self }
    }

    /// Has each item answered against those before it, at a score of 0.8 unless the limits give another.
    /// Queries are then refused.
    pub fn dedup(self) -> Self {
        Self { is_dedup: true, ..self }
    }

    /// Settles the index on a `sample` of items, which are not indexed by this.
    ///
    /// The first usable one fixes the kind of content, and one is enough. More, up to 100,000, give term
    /// weights and faster parameters. With the first items of a stream, the answers are those of
    /// [`run`](crate::run).
    pub fn fit(self, sample: impl IntoIterator<Item = Content>) -> Result<Index, Error> {
        let Self { mut job, bytes_per_worker, is_dedup } = self;
        if is_dedup {
            job.read.limits.min_similarity.get_or_insert(DUPLICATE_SCORE);
        }
        let limits = job.read.limits;
        let initial = initial_frequencies(&job)?;
        RecordChecks { kind: None, analysis: &initial.analysis, limits, is_for_operators: true }
            .check_limits(limits)?;
        job.index.check()?;
        let (fit, first_item) = fit_sample(&job, initial, sample)?;
        let (mut plans, weights) = fit.into_plans(&job, std::slice::from_ref(&job.index), &first_item)?;
        let plan = plans.remove(0);
        let plan = if is_dedup { plan.deduplicating(limits, false) } else { plan };
        Ok(Index { plan, weights, limits, bytes_per_worker, is_dedup })
    }
}
