//! Fits an index to a stream's first items: the kind of content, the term weights, and then the plan.

use std::borrow::Borrow;
use std::sync::Arc;

use streamlsh_connectors::idf_file;
use streamlsh_core::base::clock::{Clock, Tick};
use streamlsh_core::or_unset;
use streamlsh_core::plan::{ExpiryCause, Grouping, Plan};
use streamlsh_core::record::{Content, Kind};
use streamlsh_core::text::{Analysis, Frequencies, FrequencyCounter, TermWeights};
use streamlsh_core::tune::ItemSample;

use crate::job::memory;
use crate::state::CheckpointHeader;
use crate::{Error, IndexOptions, Job, Partition};

/// Without `--idf`, term weights are fitted on this many texts.
pub(crate) const FITTED_TEXTS: usize = 100_000;

/// Which terms of sets or sparse vectors are rare is learnt from this many of them.
const COUNTED_SETS: usize = 20_000;

/// Or from the first that take this much memory: short ones, and ones that take over [`LONG_CONTENT_BYTES`]
/// each. A search of long items needs to know only the commonest terms.
const COUNTED_SHORT_BYTES: usize = 3 << 19;
const COUNTED_LONG_BYTES: usize = 1 << 18;
const LONG_CONTENT_BYTES: usize = 256;

/// This many sparse vectors are searched for a negative weight, which would call for another hash family.
const INSPECTED_VECTORS: usize = 1000;

/// The items that parameters are chosen on take at most this much memory, or less in a small budget.
const SAMPLE_BYTES: usize = 4 << 20;

/// Weights that are fitted on fewer texts than this say little about which terms are rare.
const FEW_TEXTS: u64 = 100;

/// The frequencies that the job starts from: those of its IDF file, which must agree with its settings for
/// text, or else none, under the analysis that it asks for.
pub(crate) fn initial_frequencies(job: &Job) -> Result<Frequencies, Error> {
    let Some(path) = &job.idf else {
        return Ok(Frequencies { analysis: job.analysis(Analysis::default())?, ..Frequencies::default() });
    };
    let frequencies = idf_file::read(path)?;
    let asked = job.analysis(frequencies.analysis.clone())?.settings();
    match frequencies.analysis.settings().into_iter().zip(asked).find(|(fitted, asked)| fitted != asked) {
        Some(((flag, fitted), (_, asked))) => Err(Error::Usage(format!(
            "{} was fitted with {flag} {fitted}, and this run has {asked}",
            path.display()
        ))),
        None => Ok(frequencies),
    }
}

/// The header of a new state of `run` or `dedup`. A state that is resumed must have been made with its
/// settings.
///
/// The limits of queries are not among them, since those may change from run to run.
pub(crate) fn new_header(job: &Job, initial: &Frequencies) -> CheckpointHeader {
    let own = streamlsh_core::settings! {
        "the command": "run or dedup",
        "the grouping": or_unset(job.grouping.map(|grouping| match grouping {
            Grouping::Chain => "dedup --clusters",
            Grouping::Centroid { is_of_templates: false, .. } => "group",
            Grouping::Centroid { is_of_templates: true, .. } => "group with --mask numbers or --mask-pattern",
        })),
        "--scope": or_unset(job.read.fields.scope.as_ref()),
        "--idf": or_unset(job.idf.as_ref().map(|_| format!("weights {:016x}", initial.fingerprint()))),
    };
    let settings = [own, job.required_settings(&initial.analysis), job.index.settings()].concat();
    CheckpointHeader::new(job, settings, Some(initial.analysis.clone()))
}

/// A counter of terms that stays within the job's memory budget.
pub(crate) fn counter_for(job: &Job, analysis: Analysis) -> FrequencyCounter {
    let counter = FrequencyCounter::new(analysis, memory::vocabulary_bytes(job));
    // Under Jaccard the counts only order the terms, and a flood's terms are best taken for common.
    if job.index.compares_sets() { counter } else { counter.without_floods() }
}

/// The result of `counter`. It logs any texts that were left out.
pub(crate) fn frequencies_of(counter: FrequencyCounter) -> Frequencies {
    let (frequencies, copies) = counter.finish();
    let fitted = format!(
        "term weights are fitted on {} texts, and not on {copies} near copies",
        frequencies.documents
    );
    if copies > 10 * frequencies.documents && copies + frequencies.documents >= FITTED_TEXTS as u64 {
        tracing::warn!(
            "{fitted}; if other texts follow, run `streamlsh idf` on some and pass its file as --idf"
        );
    } else if copies > 0 {
        tracing::info!("{fitted}");
    }
    frequencies
}

/// The indexes that a job builds for items of a kind. There are several only under `eval` and `plan`.
pub(crate) type IndexesFor<'a> = &'a dyn Fn(Kind) -> Vec<IndexOptions>;

/// How many of the first items are needed.
#[derive(Clone, Copy)]
struct SampleSizes {
    /// The items whose terms are counted.
    counted: usize,
    /// Whether the counts become weights. Otherwise they only order terms, which a rough sample does well
    /// enough.
    weighs: bool,
    /// The items that are kept, to choose parameters on.
    kept: usize,
}

impl SampleSizes {
    fn new(job: &Job, indexes: &[IndexOptions], kind: Kind, has_frequencies: bool) -> Self {
        let learns = indexes.iter().any(|index| index.learns_from(kind, job.read.limits));
        let counted = match kind {
            _ if has_frequencies => 0,
            Kind::Text if !job.index.compares_sets() => FITTED_TEXTS,
            Kind::Text | Kind::Set | Kind::Sparse if learns => COUNTED_SETS,
            _ => 0,
        };
        let kept = match kind {
            _ if learns => ItemSample::ITEMS,
            Kind::Sparse => INSPECTED_VECTORS,
            _ => 1,
        };
        Self { counted, weighs: counted == FITTED_TEXTS, kept }
    }
}

/// Counts the terms of the first items, on the caller's thread or on another.
pub(crate) trait TermCounter {
    fn add(&mut self, content: &Content);

    fn finish(self) -> Frequencies;
}

impl TermCounter for FrequencyCounter {
    fn add(&mut self, content: &Content) {
        Self::add(self, content);
    }

    fn finish(self) -> Frequencies {
        frequencies_of(self)
    }
}

/// Makes a [`Fit`] from the first items, which it is given one at a time.
pub(crate) struct Learner<'a, C> {
    job: &'a Job,
    indexes: IndexesFor<'a>,
    /// See [`initial_frequencies`]. Terms are counted only if these are not from an IDF file.
    initial: Frequencies,
    counter: C,
    contents: Vec<Content>,
    /// Known once the first item has shown the kind of content.
    sizes: Option<SampleSizes>,
    /// The number of items so far.
    seen: usize,
    /// The memory of their contents.
    seen_bytes: usize,
}

impl<'a, C: TermCounter> Learner<'a, C> {
    /// The `counter` must have the analysis of the `initial` frequencies.
    pub(crate) fn new(job: &'a Job, indexes: IndexesFor<'a>, initial: Frequencies, counter: C) -> Self {
        Self { job, indexes, counter, initial, contents: Vec::new(), sizes: None, seen: 0, seen_bytes: 0 }
    }

    pub(crate) fn wants_more(&self) -> bool {
        self.sizes.is_none_or(|sizes| self.seen < sizes.counted.max(sizes.kept))
    }

    /// Learns from the next item. One that the run will refuse, as for being of another kind than the first,
    /// is passed over.
    pub(crate) fn add(&mut self, content: &Content) {
        if Kind::admits(self.contents.first().map(Content::kind), content)
            .and(self.initial.analysis.admits(content))
            .is_err()
        {
            return;
        }
        let kind = content.kind();
        let sizes = self.sizes.get_or_insert_with(|| {
            SampleSizes::new(self.job, &(self.indexes)(kind), kind, self.job.idf.is_some())
        });
        if self.seen < sizes.counted {
            self.counter.add(content);
        }
        if self.seen < sizes.kept {
            self.contents.push(content.clone());
        }
        self.seen += 1;
        self.seen_bytes += content.bytes();
        let is_long = self.seen_bytes > self.seen * LONG_CONTENT_BYTES;
        if !sizes.weighs && self.seen_bytes >= if is_long { COUNTED_LONG_BYTES } else { COUNTED_SHORT_BYTES }
        {
            sizes.counted = 0;
        }
        // Only the fit of tables that the user has asked for can use many long items.
        let fits_tables = self.job.index.asks_for_tables();
        let most_kept =
            if is_long && !fits_tables && kind != Kind::Sparse { COUNTED_LONG_BYTES } else { SAMPLE_BYTES };
        if self.seen_bytes >= most_kept.min(memory::buffer_bytes(self.job) / 2) {
            sizes.kept = 0;
        }
    }

    pub(crate) fn finish(self) -> Fit {
        let frequencies = if self.job.idf.is_some() { self.initial } else { self.counter.finish() };
        Fit { contents: self.contents, frequencies }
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
    /// Learns from as many of `contents` as a run would read ahead, starting from the `initial` frequencies.
    pub(crate) fn of(
        job: &Job,
        initial: Frequencies,
        contents: impl IntoIterator<Item = impl Borrow<Content>>,
    ) -> Self {
        let indexes = |_| vec![job.index.clone()];
        let counter = counter_for(job, initial.analysis.clone());
        let mut learner = Learner::new(job, &indexes, initial, counter);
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

    /// The frequencies so far, with their analysis.
    pub(crate) fn frequencies(&self) -> &Frequencies {
        &self.frequencies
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
            *self = Self::of(job, std::mem::take(&mut self.frequencies), items);
        }
    }

    /// Warns if term weights are being fitted on so few texts that they are of little use.
    pub(crate) fn warn_if_few_texts(&self, job: &Job, kind: Kind) {
        let is_weighted_text = kind == Kind::Text && !job.index.compares_sets();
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
        let (weights, is_scoped) =
            (TermWeights::new(&self.frequencies, job.idf.is_some()), job.read.fields.scope.is_some());
        let weights = if is_scoped { weights.with_scopes() } else { weights }.into();
        let sample = ItemSample { kind: contents[0].kind(), contents, weights };
        let plans = indexes
            .iter()
            .map(|index| {
                index.plan(&sample, job.read.limits).map(|plan| if is_scoped { plan.scoped() } else { plan })
            })
            .collect::<Result<Vec<_>, _>>()?;
        // A plan that fails this check would be saved in a checkpoint that no run could resume.
        plans[0].check()?;
        warn_of_surprises(job, &plans[0]);
        // Tables under Jaccard use no weight, and would only look each term up.
        if job.index.compares_sets() && plans.iter().all(Plan::has_buckets) {
            let analysis = self.frequencies.analysis;
            return Ok((
                plans,
                TermWeights::new(&Frequencies { analysis, ..Frequencies::default() }, false).into(),
            ));
        }
        Ok((plans, sample.weights))
    }
}

/// Warns where `plan` does not do what the job's flags seem to ask for.
pub(crate) fn warn_of_surprises(job: &Job, plan: &Plan) {
    if let Some(recall) = job.read.limits.min_similarity.and_then(|radius| plan.recall_at(radius))
        && recall < job.index.recall - 0.005
        && job.index.tables.is_none()
    {
        tracing::warn!(
            "a pair at the radius is found with a probability of only {recall:.2}; see `streamlsh plan`"
        );
    }
    if !plan.keeps_content() {
        tracing::info!(
            "scores are estimates, to about 0.02. A pair a little below --min-similarity may count, with that as its score, \
             and the report's recall does not show the errors of estimates"
        );
    }
    let IndexOptions { exact, family, hashes, depth, .. } = job.index;
    if exact && (family.is_some() || hashes.is_some() || depth.is_some()) {
        tracing::warn!("--exact wins over --family, --hashes and --depth");
    }
    if job.index.partition == Some(Partition::Sketch) && !plan.has_buckets() && !plan.has_shared_lists() {
        tracing::warn!(
            "this index has no buckets or lists, so it is partitioned by id; --hashes gives it some"
        );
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
