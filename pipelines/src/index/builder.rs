//! The settings of a synchronous index.

use std::num::{NonZeroU8, NonZeroUsize};
use std::path::{Path, PathBuf};

use streamlsh_core::base::clock::Clock;

use super::saving::OwnCheckpoints;
use super::worker::{IndexWorker, check_replicas};
use super::{Content, Index};
use crate::fit::{self, Fit};
use crate::job::memory;
use crate::records::check::RecordChecks;
use crate::records::content::fit_sample;
use crate::{Error, IndexOptions, Job, Language, Limits, TextOptions};

/// Describes an [`Index`], and then builds a new one or loads a saved one.
#[derive(Debug, Clone)]
#[must_use]
pub struct IndexBuilder {
    /// The settings, as a job with no sources or sinks.
    job: Job,
    /// Whether any setting that a state fixes has been given.
    has_index_settings: bool,
    /// Whether the memory has been given, and is not just the default.
    has_memory: bool,
    sample: Option<Vec<Content>>,
    tracks_interests: bool,
}

impl IndexBuilder {
    pub(super) fn new() -> Self {
        Self {
            job: Job { workers: NonZeroUsize::MIN, ..Job::default() },
            has_index_settings: false,
            has_memory: false,
            sample: None,
            tracks_interests: false,
        }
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

    /// Sets the version of text analysis, and the stop words, masks and markup.
    pub fn text(mut self, options: TextOptions) -> Self {
        self.job.text = options;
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
        Self { has_memory: true, ..self }
    }

    /// Sets the threads that share the work of a large call; one by default. They do not change the answers. An index
    /// with hash tables, or an exact one of dense vectors, uses one thread all the same.
    pub fn workers(mut self, threads: NonZeroUsize) -> Self {
        self.job.workers = threads;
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
    pub fn build(mut self) -> Result<Index, Error> {
        let sample = self.sample.take();
        let mut index = self.into_unfitted()?;
        if let Some(sample) = sample {
            index.fit_to(sample)?;
        }
        Ok(index)
    }

    /// Loads the index in `folder`, which [`Index::save`] or a job's `--state` has written. It writes nothing
    /// there.
    ///
    /// The state fixes its options, language, shingles and term weights. If any of those is given to this
    /// builder, all must be as they were; so must they for a state that was saved before it had an item or a
    /// sample.
    ///
    /// The limits and the memory are not saved, and are this builder's. A state that does not fit the default
    /// memory is refused. With a [`memory`](Self::memory), its oldest items are forgotten to fit that.
    pub fn load(mut self, folder: impl AsRef<Path>) -> Result<Index, Error> {
        let (has_index_settings, has_memory, sample) =
            (self.has_index_settings, self.has_memory, self.sample.take());
        let mut index = self.into_unfitted()?;
        index.restore(folder.as_ref(), has_index_settings)?;
        if index.evicted() > 0 && !has_memory {
            let (folder, memory) = (folder.as_ref().display(), memory::size(index.job.memory));
            return Err(Error::Usage(format!(
                "the state in {folder} does not fit the default memory of {memory}; give one"
            )));
        }
        match (sample, &index.header.index) {
            (Some(_), Some(_)) => {
                return Err(Error::Usage("the state is fitted already, so it takes no sample".into()));
            }
            (Some(sample), None) => index.fit_to(sample)?,
            (None, _) => {}
        }
        Ok(index)
    }

    /// Checks the settings, and makes an index that has no plan yet.
    fn into_unfitted(self) -> Result<Index, Error> {
        let Self { job, tracks_interests, .. } = self;
        let limits = job.read.limits;
        let initial = fit::initial_frequencies(&job)?;
        RecordChecks { kind: None, analysis: &initial.analysis, limits, is_for_operators: false }
            .check_limits(limits)?;
        job.index.check()?;
        job.check_workers()?;
        check_replicas(job.index.replicas.into())?;
        memory::allowance_in_library(&job, 0)?;
        Ok(Index {
            header: fit::new_header(&job, &initial),
            fit: Fit::without_items(initial),
            job,
            tracks_interests,
            worker: IndexWorker::after(Clock::default()),
            own_checkpoints: OwnCheckpoints::default(),
        })
    }
}

impl Index {
    /// A builder with the settings of `job`. It says whether the user gave any that a state fixes, and the memory.
    #[doc(hidden)]
    pub fn builder_like(job: Job, has_index_settings: bool, has_memory: bool) -> IndexBuilder {
        IndexBuilder {
            job: Job { output: None, ..job },
            has_index_settings,
            has_memory,
            ..IndexBuilder::new()
        }
    }

    /// Fits an index that has no plan yet to the builder's `sample`.
    fn fit_to(&mut self, sample: Vec<Content>) -> Result<(), Error> {
        let (fit, first_item) = fit_sample(&self.job, self.fit.frequencies().clone(), sample)?;
        self.start(fit, &first_item)
    }
}
