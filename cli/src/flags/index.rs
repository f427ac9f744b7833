//! The flags that describe an index, its content and its matches.

use std::num::NonZeroU8;
use std::path::PathBuf;

use clap::{Args, ValueHint};
use streamlsh_pipelines::{
    AnalysisVersion, Endpoint, Estimator, Family, Flips, Job, Language, Markup, Mask, MaskPattern, Metric,
    MissRate, Partition, Probe, Retention, Span, StopWords, Storage, Tick, Top, VectorType,
};

use super::common::at_least_one;
use super::help::choice;

#[derive(Debug, Args)]
#[command(next_help_heading = "Matches (a query's own keys win over these)")]
pub(super) struct LimitFlags {
    /// The most matches, or `all` for every one inside the radii [default: 10; for dedup, 1]
    #[arg(long, value_name = "M", allow_negative_numbers = true)]
    top: Option<Top>,
    /// The least score of a match [default for dedup: 0.8; for group, one that suits the content]
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    min_similarity: Option<f64>,
    /// The greatest score of a match
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    max_similarity: Option<f64>,
    /// Leave out a match that is at least this similar to a better one
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    distinct: Option<f64>,
    /// Rank matches by their scores, halved for each D of their age
    #[arg(long, value_name = "D")]
    recency: Option<Span>,
    /// The greatest age of a match, such as 90s, 10m or 50d
    #[arg(long, value_name = "D")]
    max_age: Option<Span>,
    /// The least quality of a match
    #[arg(long, value_name = "Z")]
    min_quality: Option<f32>,
}

impl LimitFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        let limits = &mut job.read.limits;
        limits.top = self.top.unwrap_or(limits.top);
        limits.min_similarity = self.min_similarity;
        limits.max_similarity = self.max_similarity;
        limits.distinct = self.distinct;
        limits.recency = self.recency;
        limits.max_age = self.max_age;
        limits.min_quality = self.min_quality;
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Interest")]
pub(super) struct InterestFlags {
    /// Interests in items, which keep them alive; repeatable
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath, num_args = 1..)]
    interests: Vec<Endpoint>,
    /// The least popularity of a match
    #[arg(long, value_name = "P")]
    min_popularity: Option<f64>,
    /// The share of an item's popularity that remains after each tick
    #[arg(long, value_name = "A", default_value_t = Job::default().index.interest_decay)]
    interest_decay: f64,
    /// How long after its arrival or last interest a forgotten item can be revived [default: 100 ticks]
    #[arg(long, value_name = "D")]
    interest_horizon: Option<Tick>,
}

impl InterestFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        job.interests = self.interests.clone();
        job.read.limits.min_popularity = self.min_popularity;
        job.index.interest_decay = self.interest_decay;
        job.index.interest_horizon = self.interest_horizon;
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Index")]
pub(super) struct IndexFlags {
    /// Items and queries meet only if they have the same value of this field, as tenants do
    #[arg(long, value_name = "KEY")]
    scope: Option<String>,
    /// What to forget; under auto, only what does not fit --memory
    #[arg(long, value_name = "POLICY", default_value = "auto", value_parser = choice::<Retention>())]
    retention: Retention,
    /// The unit of age for Smooth and popularity: a duration, or a count such as 1000items
    #[arg(long, value_name = "D", default_value_t)]
    tick: Tick,
    /// How similarity is measured [default: jaccard for sets and sketches, or else cosine]
    #[arg(long, value_parser = choice::<Metric>())]
    metric: Option<Metric>,
    /// The share of true matches to find, among the items that retention holds in full
    #[arg(long, value_name = "R", default_value_t = Job::default().index.recall)]
    recall: f64,
    /// No hashing: score every live item
    #[arg(long)]
    exact: bool,
    /// What to keep of each item: its content, or only a signature, from which Jaccard scores are estimated
    #[arg(long, value_name = "WHAT", default_value_t, value_parser = choice::<Storage>())]
    store: Storage,
    /// The family of hash functions
    #[arg(long, value_parser = choice::<Family>())]
    family: Option<Family>,
    /// Hashes per table
    #[arg(long, value_name = "K")]
    hashes: Option<u8>,
    /// Tables, and so copies of each item
    #[arg(long, value_name = "L")]
    tables: Option<u16>,
    /// How thorough a term search is, up to 1, which is exact [default: 1]
    #[arg(long, value_name = "D")]
    depth: Option<f64>,
    /// Search exactly until the stream has had this many items [default: 2048; 0 with --hashes or --probe]
    #[arg(long, value_name = "N")]
    exact_until: Option<u64>,
    /// The seed of every random choice
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    /// Index all copies of an item, whatever its quality
    #[arg(long)]
    ignore_quality: bool,
    /// An interest puts an item back in each table with this probability times its quality
    #[arg(long, value_name = "U", default_value_t = Job::default().index.insertion_factor)]
    insertion_factor: f64,
    /// Term weights from `streamlsh idf` [default: fitted on the first 100,000 items]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub(super) idf: Option<PathBuf>,
}

impl IndexFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        let index = &mut job.index;
        index.retention = self.retention;
        index.tick = self.tick;
        index.metric = self.metric;
        index.recall = self.recall;
        index.exact = self.exact;
        index.store = self.store;
        index.family = self.family;
        index.hashes = self.hashes;
        index.tables = self.tables;
        index.depth = self.depth;
        index.exact_until = self.exact_until;
        index.seed = self.seed;
        index.ignore_quality = self.ignore_quality;
        index.insertion_factor = self.insertion_factor;
        job.idf = self.idf.clone();
        job.read.fields.scope = self.scope.clone();
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Probing and placement")]
pub(super) struct ProbingFlags {
    /// The buckets, or the N shards, that a query visits
    #[arg(long, value_name = "PLAN", default_value_t, value_parser = choice::<Probe>())]
    probe: Probe,
    /// Also index each item in F flipped buckets per table
    #[arg(long, value_name = "FLIPS", value_parser = choice::<Flips>())]
    spread: Option<Flips>,
    /// Build the tables from pairs of half-keys, which takes fewer hash functions
    #[arg(long)]
    reuse_hashes: bool,
    /// How the index is divided among the workers [default: sketch; id under --store sketches]
    #[arg(long, value_name = "BY", value_parser = choice::<Partition>())]
    partition: Option<Partition>,
    /// Keep copies of near buckets on their neighbours, so that a query asks fewer workers
    #[arg(long)]
    cache_near: bool,
    /// Keep each bucket on this many workers
    #[arg(long, value_name = "R", default_value_t = Job::default().index.replicas)]
    replicas: u8,
    /// Where shard selection gets its probabilities [default: margin]
    #[arg(long, value_name = "FROM", value_parser = choice::<Estimator>())]
    estimator: Option<Estimator>,
    /// The most items in the sample of --estimator sample [default: 20000]
    #[arg(long, value_name = "N")]
    sample_size: Option<u32>,
    /// The share of replies that shard selection expects to miss, or auto to learn it [default: 0.1]
    #[arg(long, value_name = "F")]
    miss_rate: Option<MissRate>,
}

impl ProbingFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        let index = &mut job.index;
        index.probe = self.probe;
        index.spread = self.spread;
        index.reuse_hashes = self.reuse_hashes;
        index.partition = self.partition;
        index.cache_near = self.cache_near;
        index.replicas = self.replicas;
        index.estimator = self.estimator;
        index.sample_size = self.sample_size;
        index.miss_rate = self.miss_rate;
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Content")]
pub(super) struct ContentFlags {
    /// The key to use in place of `text`; repeatable
    #[arg(long, value_name = "KEY")]
    text_field: Vec<String>,
    /// The key to use in place of `vector` or `sparse`, or what the names of numbered columns start with
    #[arg(long, value_name = "KEY")]
    vector_field: Option<String>,
    /// What a vector's raw bytes or base64 hold [default: f32, if they look like it]
    #[arg(long, value_name = "TYPE", value_parser = choice::<VectorType>())]
    vector_type: Option<VectorType>,
    /// The key to use in place of `quality`, or `none`
    #[arg(long, value_name = "KEY")]
    quality_field: Option<String>,
    /// Read quality from a count, as log2(1 + min(1, count / N))
    #[arg(long, value_name = "N")]
    quality_scale: Option<f64>,
    /// Copy this field into the item's `meta`, which its matches show; repeatable
    #[arg(long, value_name = "KEY")]
    keep: Vec<String>,
    /// The language of stop words and stems, or `none` [default: english]
    #[arg(long)]
    language: Option<Language>,
    /// The number of consecutive words in a term [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least_one::<NonZeroU8>)]
    shingles: Option<NonZeroU8>,
    /// The version of the rules for text [default: that of the state or the IDF file, or else 2]
    #[arg(long, value_name = "VERSION", value_parser = choice::<AnalysisVersion>())]
    analysis: Option<AnalysisVersion>,
    /// A file of words to drop, one on each line, or `none` [default: those of --language]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    stop_words: Option<StopWords>,
    /// Count every token of these kinds as the same term
    #[arg(long, value_name = "KIND,...", value_delimiter = ',', value_parser = choice::<Mask>())]
    mask: Vec<Mask>,
    /// Count every match of this regular expression as the same term; repeatable
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    mask_pattern: Vec<MaskPattern>,
    /// The markup to take out of texts
    #[arg(long, value_parser = choice::<Markup>())]
    markup: Option<Markup>,
}

impl ContentFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        let fields = &mut job.read.fields;
        fields.text = self.text_field.clone();
        fields.vector = self.vector_field.clone();
        fields.vector_type = self.vector_type;
        fields.quality = self.quality_field.clone();
        fields.quality_scale = self.quality_scale;
        fields.keep = self.keep.clone();
        job.language = self.language;
        job.shingles = self.shingles;
        job.text.analysis = self.analysis;
        job.text.stop_words = self.stop_words.clone();
        job.text.masks = self.mask.clone();
        job.text.mask_patterns = self.mask_pattern.clone();
        job.text.markup = self.markup;
    }
}
