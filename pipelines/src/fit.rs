//! Fits an index to a stream's first items: the kind of content, the term weights, and then the plan.

use std::borrow::Borrow;
use std::sync::Arc;

use streamlsh_connectors::idf_file;
use streamlsh_core::base::clock::{Clock, Tick};
use streamlsh_core::or_unset;
use streamlsh_core::plan::{ExpiryCause, Plan};
use streamlsh_core::record::{Content, Kind};
use streamlsh_core::text::{Analysis, Frequencies, FrequencyCounter, TermWeights};
use streamlsh_core::tune::ItemSample;

use crate::job::{Settings, memory};
use crate::{Error, IndexOptions, Job, Metric, Partition};

/// Without `--idf`, term weights are fitted on this many texts.
pub(crate) const FITTED_TEXTS: usize = 100_000;

/// Which terms of sets or sparse vectors are rare is learnt from this many of them.
const COUNTED_SETS: usize = 20_000;

/// This many sparse vectors are searched for a negative weight, which would call for another hash family.
const INSPECTED_VECTORS: usize = 1000;

/// The items that parameters are chosen on take at most this much memory, or less in a small budget.
const SAMPLE_BYTES: usize = 4 << 20;

/// Weights that are fitted on fewer texts than this say little about which terms are rare.
const FEW_TEXTS: u64 = 100;

/// The frequencies in the job's IDF file, if it has one. The file must agree with the job's language and
/// shingles.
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

/// The settings that a state of `run` or `dedup` must have been made with. `given` is the job's IDF file.
///
/// The limits of queries are not among them, since those may change from run to run.
pub(crate) fn settings(job: &Job, given: Option<&Frequencies>) -> Settings {
    let analysis = job.analysis(given.map(|given| given.analysis).unwrap_or_default());
    let own = streamlsh_core::settings! {
        "the command": "run or dedup",
        "--idf": or_unset(given.map(|given| format!("weights {:016x}", given.fingerprint()))),
        "--language": analysis.language,
        "--shingles": analysis.shingles,
    };
    [own, job.index.settings()].concat()
}

/// A counter of terms with the job's analysis, which stays within its memory budget.
pub(crate) fn counter_for(job: &Job) -> FrequencyCounter {
    FrequencyCounter::new(job.analysis(Analysis::default()), memory::vocabulary_bytes(job))
}

/// The indexes that a job builds for items of a kind. There are several only under `eval` and `plan`.
pub(crate) type IndexesFor<'a> = &'a dyn Fn(Kind) -> Vec<IndexOptions>;

/// How many of the first items are needed.
#[derive(Clone, Copy)]
struct SampleSizes {
    /// The items whose terms are counted.
    counted: usize,
    /// The items that are kept, to choose parameters on.
    kept: usize,
}

impl SampleSizes {
    fn new(job: &Job, indexes: &[IndexOptions], kind: Kind, has_frequencies: bool) -> Self {
        let learns = indexes.iter().any(|index| index.learns_from(kind, job.read.limits));
        let counted = match kind {
            _ if has_frequencies => 0,
            Kind::Text if !job.index.metric.is_some_and(Metric::is_of_sets) => FITTED_TEXTS,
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

/// Makes a [`Fit`] from the first items, which it is given one at a time.
pub(crate) struct Learner<'a> {
    job: &'a Job,
    indexes: IndexesFor<'a>,
    /// The frequencies of the job's IDF file. Terms are counted only if there is none.
    given: Option<Frequencies>,
    counter: FrequencyCounter,
    contents: Vec<Content>,
    /// Known once the first item has shown the kind of content.
    sizes: Option<SampleSizes>,
    /// The number of items so far.
    seen: usize,
    kept_bytes: usize,
}

impl<'a> Learner<'a> {
    pub(crate) fn new(job: &'a Job, indexes: IndexesFor<'a>, given: Option<Frequencies>) -> Self {
        Self {
            job,
            indexes,
            given,
            counter: counter_for(job),
            contents: Vec::new(),
            sizes: None,
            seen: 0,
            kept_bytes: 0,
        }
    }

    pub(crate) fn wants_more(&self) -> bool {
        self.sizes.is_none_or(|sizes| self.seen < sizes.counted.max(sizes.kept))
    }

    /// Learns from the next item. One of another kind than the first is passed over, since the run will
    /// refuse it.
    pub(crate) fn add(&mut self, content: &Content) {
        if Kind::admits(self.contents.first().map(Content::kind), content).is_err() {
            return;
        }
        let kind = content.kind();
        let sizes = *self.sizes.get_or_insert_with(|| {
            SampleSizes::new(self.job, &(self.indexes)(kind), kind, self.given.is_some())
        });
        if self.seen < sizes.counted {
            self.counter.add(content);
        }
        if self.seen < sizes.kept && self.kept_bytes < SAMPLE_BYTES.min(memory::buffer_bytes(self.job) / 2) {
            self.kept_bytes += content.bytes();
            self.contents.push(content.clone());
        }
        self.seen += 1;
    }

    pub(crate) fn finish(self) -> Fit {
        Fit { contents: self.contents, frequencies: self.given.unwrap_or_else(|| self.counter.finish()) }
    }
}

/// What the first items have shown.
#[derive(Clone, Default)]
pub(crate) struct Fit {
    /// Some of the first items, all of one kind. Empty if no item had come.
    contents: Vec<Content>,
    frequencies: Frequencies,
}

impl Fit {
    /// Learns from as many of `contents` as a run would read ahead. `given` is the job's IDF file.
    pub(crate) fn of(
        job: &Job,
        given: Option<Frequencies>,
        contents: impl IntoIterator<Item = impl Borrow<Content>>,
    ) -> Self {
        let indexes = |_| vec![job.index.clone()];
        let mut learner = Learner::new(job, &indexes, given);
        for content in contents {
            learner.add(content.borrow());
            if !learner.wants_more() {
                break;
            }
        }
        learner.finish()
    }

    /// A fit that has seen no item yet, and has only these `frequencies`.
    pub(crate) fn without_items(frequencies: Frequencies) -> Self {
        Self { contents: Vec::new(), frequencies }
    }

    /// The first item, if there has been one.
    pub(crate) fn first_item(&self) -> Option<&Content> {
        self.contents.first()
    }

    /// Fits on `items`, from an HTTP or library write. Does nothing if there have been items already, or if
    /// there are fewer than two.
    pub(crate) fn learn_from_first_write<'a>(&mut self, job: &Job, items: impl Iterator<Item = &'a Content>) {
        let items: Vec<_> = items.collect();
        // A single text would only show its own words to be common.
        if self.contents.is_empty() && items.len() > 1 {
            let given = job.idf.is_some().then(|| std::mem::take(&mut self.frequencies));
            *self = Self::of(job, given, items);
        }
    }

    /// Warns if term weights are being fitted on so few texts that they are of little use.
    pub(crate) fn warn_if_few_texts(&self, job: &Job, kind: Kind) {
        let is_weighted_text = kind == Kind::Text && !job.index.metric.is_some_and(Metric::is_of_sets);
        let effect = match self.frequencies.documents {
            _ if !is_weighted_text || job.idf.is_some() => return,
            0 => "all terms weigh the same, as there were too few items to fit weights on".into(),
            texts @ ..FEW_TEXTS => format!("term weights were fitted on very few items ({texts})"),
            _ => return,
        };
        tracing::warn!(
            "{effect}; for better matches, run `streamlsh idf` on a sample and pass its file as --idf"
        );
    }

    /// Chooses a plan for each of `indexes`, and the term weights that they share. The first is the job's
    /// own.
    ///
    /// If there was nothing to learn from, the `first_item` to be indexed stands for the stream.
    pub(crate) fn into_plans(
        self,
        job: &Job,
        indexes: &[IndexOptions],
        first_item: &Content,
    ) -> Result<(Vec<Plan>, Arc<TermWeights>), Error> {
        let contents = if self.contents.is_empty() { vec![first_item.clone()] } else { self.contents };
        let weights = TermWeights::new(&self.frequencies, job.idf.is_some()).into();
        let sample = ItemSample { kind: contents[0].kind(), contents, weights };
        let plans = indexes
            .iter()
            .map(|index| index.plan(&sample, job.read.limits))
            .collect::<Result<Vec<_>, _>>()?;
        // A plan that fails this check would be saved in a checkpoint that no run could resume.
        plans[0].check()?;
        warn_of_surprises(job, &plans[0]);
        Ok((plans, sample.weights))
    }
}

/// Warns where `plan` does not do what the job's flags seem to ask for.
fn warn_of_surprises(job: &Job, plan: &Plan) {
    if let Some(recall) = job.read.limits.min_similarity.and_then(|radius| plan.recall_at(radius))
        && recall < job.index.recall - 0.005
        && job.index.tables.is_none()
    {
        tracing::warn!(
            "a pair at the radius is found with a probability of only {recall:.2}; see `streamlsh plan`"
        );
    }
    let IndexOptions { exact, family, hashes, depth, .. } = job.index;
    if exact && (family.is_some() || hashes.is_some() || depth.is_some()) {
        tracing::warn!("--exact wins over --family, --hashes and --depth");
    }
    if job.index.partition == Some(Partition::Sketch) && !plan.has_buckets() {
        tracing::warn!("this index has no buckets, so it is partitioned by id; --hashes gives it some");
    }
}

/// Warns if the job's retention policy goes by time, but no record up to `clock` has had a time.
pub(crate) fn warn_if_timeless(job: &Job, clock: Clock) {
    let IndexOptions { retention, tick, .. } = job.index;
    let goes_by_time =
        matches!((retention.cause(), tick), (ExpiryCause::Age, _) | (ExpiryCause::Chance, Tick::Every(_)));
    if goes_by_time && clock.now().real().is_none() {
        tracing::warn!(
            "no record had a time, so --retention {retention} forgot nothing; see --time-field, or threshold:N"
        );
    }
}
