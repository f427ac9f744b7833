//! The settings of a synchronous index.

use std::num::NonZeroU8;
use std::path::{Path, PathBuf};

use streamlsh_core::base::clock::Clock;

use super::worker::IndexWorker;
use super::{Content, Index};
use crate::fit::{self, Fit};
use crate::job::memory;
use crate::records::check::RecordChecks;
use crate::records::content::fit_sample;
use crate::state::CheckpointHeader;
use crate::{Error, IndexOptions, Job, Language, Limits};

/// Describes an [`Index`], and then builds a new one or loads a saved one.
#[derive(Debug, Clone)]
#[must_use]
pub struct IndexBuilder {
    /// The settings, as a job with no sources or sinks.
    job: Job,
    /// Whether any setting that a state fixes has been given.
    has_index_settings: bool,
    sample: Option<Vec<Content>>,
    tracks_interests: bool,
}

impl IndexBuilder {
    pub(super) fn new() -> Self {
        Self { job: Job::default(), has_index_settings: false, sample: None, tracks_interests: false }
    }

    /// Sets the metric, the recall, the retention and the rest.
    pub fn options(mut self, options: IndexOptions) -> Self {
        self.job.index = options;
        Self { has_index_settings: true, ..self }
    }

    /// Sets the language of stop words and stems; English by default.
    pub fn language(mut self, language: Language) -> Self {
        self.job.language = Some(language);
        Self { has_index_settings: true, ..self }
    }

    /// Sets how many neighbouring words make a term; one by default.
    pub fn shingles(mut self, words: NonZeroU8) -> Self {
        self.job.shingles = Some(words);
        Self { has_index_settings: true, ..self }
    }

    /// Takes term weights from a file that [`fit_idf`](crate::fit_idf) wrote, and not from the first items.
    pub fn idf(mut self, path: impl Into<PathBuf>) -> Self {
        self.job.idf = Some(path.into());
        Self { has_index_settings: true, ..self }
    }

    /// Sets the limits of [`Index::dedup`], and of a query that has none of its own. Parameters are chosen
    /// for them.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.job.read.limits = limits;
        self
    }

    /// Sets the bytes that the index may take; 2 GiB by default. Old items are forgotten to keep within them.
    /// The rest of the process is not counted, and neither are the records and answers of a call.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.job.memory = bytes;
        self
    }

    /// Fits the index to the first 100,000 of these items, which are not indexed by this, and not to the
    /// items of the first call. Use it if items will come a few at a time.
    pub fn sample(self, sample: impl IntoIterator<Item = Content>) -> Self {
        Self { sample: Some(sample.into_iter().take(fit::FITTED_TEXTS).collect()), ..self }
    }

    /// Keeps each item's content from the start, as `run --interests` does, so that an interest can revive an
    /// item that has been forgotten. Without this, only the items that are live at the first interest, and
    /// later ones, can be.
    pub fn track_interests(self) -> Self {
        Self { tracks_interests: true, ..self }
    }

    /// Makes an empty index.
    pub fn build(self) -> Result<Index, Error> {
        let Self { job, sample, tracks_interests, .. } = self;
        let limits = job.read.limits;
        RecordChecks { kind: None, limits, is_for_operators: false }.check_limits(limits)?;
        job.index.check()?;
        memory::allowance_in_library(&job, 0)?;
        let given = fit::given_frequencies(&job)?;
        let header = CheckpointHeader::new(&job, fit::settings(&job, given.as_ref()));
        let fit = match sample {
            Some(sample) => fit_sample(&job, given, sample)?.0,
            None => Fit::of(&job, given, None::<streamlsh_core::record::Content>),
        };
        Ok(Index {
            job,
            header,
            fit,
            tracks_interests,
            worker: IndexWorker::after(Clock::default()),
            saved_from: None,
        })
    }

    /// Loads the index in `folder`, which [`Index::save`] or a job's `--state` has written.
    ///
    /// The state fixes its own options, language, shingles and term weights. If any of those is given to this
    /// builder, all must be as they were. The limits and the memory may differ.
    pub fn load(self, folder: impl AsRef<Path>) -> Result<Index, Error> {
        let (has_index_settings, has_sample) = (self.has_index_settings, self.sample.is_some());
        let mut index = self.build()?;
        index.restore(folder.as_ref(), has_index_settings)?;
        if has_sample && index.header.index.is_some() {
            return Err(Error::Usage("the state is fitted already, so it takes no sample".into()));
        }
        Ok(index)
    }
}
