//! What a run learns from its first items: their kind, and the weights of terms.

use std::time::Instant;

use streamlsh_connectors::idf_file;
use streamlsh_connectors::source::SourceKind;
use streamlsh_connectors::spool::Spool;
use streamlsh_core::record::{Action, Content, Kind};
use streamlsh_core::text::{Analysis, Frequencies, FrequencyCounter, TermWeights};
use streamlsh_core::tune::ItemSample;

use crate::intake::merger::{PIPE_START_UP, SourceMerger, Stall};
use crate::job::memory;
use crate::search::Task;
use crate::{Error, IndexOptions, Job, Metric};

/// Texts on which term weights are fitted, without `--idf`.
const FITTED_TEXTS: usize = 100_000;

/// Sets or sparse vectors from which it is learnt which terms are rare.
const COUNTED_SETS: usize = 20_000;

/// Sparse vectors that are searched for a negative weight.
const INSPECTED_VECTORS: usize = 1000;

/// Bounds the look ahead in a source that has little but deletes and refusals.
const MAX_READ_AHEAD: usize = 10 * FITTED_TEXTS;

/// The items that parameters are chosen on stop at this size, or sooner in a small budget.
const SAMPLE_BYTES: usize = 4 << 20;

/// Records read ahead go to a temporary file past this size.
const READ_AHEAD_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Fit {
    /// Some of the first items, all of one kind. None if no item had come.
    pub(crate) contents: Vec<Content>,
    pub(crate) frequencies: Frequencies,
}

/// The frequencies of `--idf`, if it is given and agrees with the job.
pub(crate) fn given_frequencies(job: &Job) -> Result<Option<Frequencies>, Error> {
    let Some(path) = &job.idf else { return Ok(None) };
    let frequencies = idf_file::read(path)?;
    let Analysis { language, shingles } = frequencies.analysis;
    if job.analysis(frequencies.analysis) != frequencies.analysis {
        return Err(Error::Usage(format!(
            "{} was fitted with --language {language} --shingles {shingles}",
            path.display()
        )));
    }
    Ok(Some(frequencies))
}

pub(crate) fn counter_for(job: &Job) -> FrequencyCounter {
    FrequencyCounter::new(job.analysis(Analysis::default()), memory::vocabulary_bytes(job))
}

/// How many of the first items to read.
#[derive(Clone, Copy)]
struct SampleSizes {
    /// For the frequencies of their terms.
    counted: usize,
    /// To choose parameters on.
    kept: usize,
}

impl SampleSizes {
    fn new(job: &Job, task: Task<'_>, kind: Kind, has_frequencies: bool) -> Self {
        let is_learning = |index: &IndexOptions| index.learns_from(kind, job.read.limits);
        let learns = task.indexes(job, kind).iter().any(is_learning);
        let counted = match kind {
            _ if has_frequencies => 0,
            Kind::Text if job.index.metric != Some(Metric::Jaccard) => FITTED_TEXTS,
            Kind::Text | Kind::Set | Kind::Sparse if learns => COUNTED_SETS,
            _ => 0,
        };
        let kept = match kind {
            _ if learns => ItemSample::ITEMS,
            Kind::Sparse => INSPECTED_VECTORS,
            _ => 1,
        };
        Self { counted, kept }
    }
}

/// Learns from the first items, one at a time.
struct Learner<'a> {
    job: &'a Job,
    task: Task<'a>,
    given: Option<Frequencies>,
    counter: FrequencyCounter,
    contents: Vec<Content>,
    /// Known from the first.
    sizes: Option<SampleSizes>,
    sampled: usize,
    kept_bytes: usize,
}

impl<'a> Learner<'a> {
    fn new(job: &'a Job, task: Task<'a>, given: Option<Frequencies>) -> Self {
        let (counter, contents) = (counter_for(job), Vec::new());
        Self { job, task, given, counter, contents, sizes: None, sampled: 0, kept_bytes: 0 }
    }

    fn wants_more(&self) -> bool {
        self.sizes.is_none_or(|sizes| self.sampled < sizes.counted.max(sizes.kept))
    }

    fn add(&mut self, content: &Content) {
        if Kind::admits(self.contents.first().map(Content::kind), content).is_err() {
            return;
        }
        let (job, task, is_given) = (self.job, self.task, self.given.is_some());
        let sizes = self.sizes.get_or_insert_with(|| SampleSizes::new(job, task, content.kind(), is_given));
        if self.sampled < sizes.counted {
            self.counter.add(content);
        }
        if self.sampled < sizes.kept && self.kept_bytes < SAMPLE_BYTES.min(memory::buffer_bytes(job) / 2) {
            self.kept_bytes += content.bytes();
            self.contents.push(content.clone());
        }
        self.sampled += 1;
    }

    fn finish(self) -> Fit {
        Fit { contents: self.contents, frequencies: self.given.unwrap_or_else(|| self.counter.finish()) }
    }
}

fn item_content(action: &Action) -> Option<&Content> {
    if let Action::Insert { content, .. } = action { Some(content) } else { None }
}

impl Fit {
    /// Learns from as many of `contents` as a run would read ahead.
    pub(crate) fn of(job: &Job, mut contents: impl Iterator<Item = Content>) -> Result<Self, Error> {
        let mut learner = Learner::new(job, Task::Run, given_frequencies(job)?);
        while let Some(content) = learner.wants_more().then(|| contents.next()).flatten() {
            learner.add(&content);
        }
        Ok(learner.finish())
    }

    /// What a plan is chosen on, if there has been an item.
    pub(crate) fn into_sample(self, job: &Job) -> Option<ItemSample> {
        let weights = TermWeights::new(&self.frequencies, job.idf.is_some()).into();
        Some(ItemSample { kind: self.contents.first()?.kind(), contents: self.contents, weights })
    }

    /// Learns from `actions`, if there had been no items to learn from.
    pub(crate) fn make_up_from<'a>(&mut self, job: &Job, actions: impl Iterator<Item = &'a Action>) {
        let items: Vec<_> = actions.filter_map(item_content).collect();
        // One text would only show its own words to be common.
        if self.contents.is_empty() && items.len() > 1 {
            let mut learner =
                Learner::new(job, Task::Run, job.idf.as_ref().map(|_| std::mem::take(&mut self.frequencies)));
            items.into_iter().for_each(|item| learner.add(item));
            *self = learner.finish();
        }
    }
}

/// Reads the first items, learns from them, and puts them back.
pub(crate) fn look_ahead(
    job: &Job,
    task: Task<'_>,
    merger: &mut SourceMerger<'_>,
    given: Option<Frequencies>,
) -> Result<Fit, Error> {
    let items_ask = matches!(task, Task::Dedup(_));
    let has_pipe = merger.source_kinds()[..job.items.len()].contains(&SourceKind::Pipe);
    let patient_until = Instant::now() + PIPE_START_UP;
    let (mut learner, mut spool, mut read) =
        (Learner::new(job, task, given), Spool::new(READ_AHEAD_BYTES), 0);
    while learner.wants_more() && read < MAX_READ_AHEAD {
        let next = merger.read_ahead()?;
        if matches!(next, Err(Stall::Idle | Stall::Until(_))) {
            // A probe is no reason to stop learning.
            merger.calls.answer_pings();
        }
        match next {
            Ok(queued) => {
                queued.entry.action.iter().filter_map(item_content).for_each(|content| learner.add(content));
                spool.push(&queued)?;
                read += 1;
            }
            Err(Stall::Ended) => break,
            // A pipe that has not begun has not paused: it is waited for, unless a query is.
            Err(Stall::Idle) if read > 0 || !has_pipe || merger.has_waiting_query(false) => break,
            // A steady trickle never pauses, and must not keep a live query waiting for hours.
            Err(Stall::Until(_))
                if ((items_ask && read > 0) || merger.has_waiting_query(true))
                    && Instant::now() > patient_until =>
            {
                break;
            }
            Err(stall) => merger.wait(stall),
        }
    }
    merger.put_back(spool.rewind()?);
    Ok(learner.finish())
}
