//! The command line. Help, and the keys of a config file, both come from these definitions.

use std::num::{NonZeroU8, NonZeroUsize};
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};
use streamlsh_pipelines::{
    Dedup, Emit, Endpoint, Estimator, Family, Flips, Job, KafkaSetting, Kernels, Language, Metric, MissRate,
    Partition, Probe, Retention, Span, Tick, Top,
};
use tracing::level_filters::LevelFilter;

/// Similarity search over endless streams.
///
/// A SOURCE or SINK is a path, - or kafka://HOST:PORT[,HOST:PORT]/TOPIC.
#[derive(Debug, Parser)]
#[command(name = "streamlsh", version, args_override_self = true)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Index items and answer queries
    #[command(
        after_help = "Example:\n  streamlsh run --items news.jsonl --queries queries.jsonl --retention half-life:14d"
    )]
    Run(RunFlags),
    /// Answer each item against the items before it: near-duplicates, first stories, self-join
    #[command(
        after_help = "Example:\n  streamlsh dedup --items news.jsonl --retention window:7d --emit unique"
    )]
    Dedup(DedupFlags),
    /// Measure recall and cost against exact search over the whole stream
    #[command(
        after_help = "Example:\n  streamlsh eval --items news.jsonl --queries queries.jsonl --top all --min-similarity 0.8"
    )]
    Eval(EvalFlags),
    /// Fit term weights on items and write them, for --idf
    #[command(after_help = "Example:\n  streamlsh idf --items news.jsonl --output news.idf")]
    Idf(IdfFlags),
}

#[derive(Debug, Args)]
pub(crate) struct RunFlags {
    #[command(flatten)]
    common: CommonFlags,
    /// Queries, as JSON Lines; repeatable
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath)]
    queries: Vec<Endpoint>,
    /// Answer each query within this time, such as 50ms, from the shards that have replied
    #[arg(long, value_name = "D")]
    deadline: Option<Span>,
    #[command(flatten)]
    interests: InterestFlags,
    #[command(flatten)]
    search: SearchFlags,
}

#[derive(Debug, Args)]
pub(crate) struct DedupFlags {
    #[command(flatten)]
    common: CommonFlags,
    /// all for a verdict on each item, or unique or duplicates for the original records of that kind
    #[arg(long, value_name = "KIND", default_value_t)]
    emit: Emit,
    /// Count a duplicate as interest in its match, so that what keeps coming is not forgotten
    #[arg(long)]
    refresh: bool,
    #[command(flatten)]
    search: SearchFlags,
}

// What `run` and `dedup` share.
#[derive(Debug, Args)]
struct SearchFlags {
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    index: IndexFlags,
    #[command(flatten)]
    probing: ProbingFlags,
    #[command(flatten)]
    records: RecordFlags,
    #[command(flatten)]
    time: TimeFlags,
    #[command(flatten)]
    running: RunningFlags,
}

#[derive(Debug, Args)]
pub(crate) struct EvalFlags {
    /// Print one JSON object in place of the table
    #[arg(long)]
    pub(crate) json: bool,
    /// Lose each shard's reply with this probability, as if it had missed a deadline
    #[arg(long, value_name = "F", default_value_t)]
    drop_rate: f64,
    #[command(flatten)]
    run: RunFlags,
}

#[derive(Debug, Args)]
pub(crate) struct IdfFlags {
    #[command(flatten)]
    common: CommonFlags,
    #[command(flatten)]
    records: RecordFlags,
}

#[derive(Debug, Args)]
pub(crate) struct CommonFlags {
    /// Items, as JSON Lines (plain, gzip or zstd); repeatable
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath)]
    items: Vec<Endpoint>,
    /// Where the output goes [default: -; for eval's answers, nowhere]
    #[arg(long, value_name = "SINK", value_hint = ValueHint::FilePath)]
    output: Option<Endpoint>,
    /// Read flags from a TOML file, with their names as keys; flags given here win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write refused records here, each with its place and reason
    #[arg(long, value_name = "SINK", value_hint = ValueHint::FilePath)]
    rejects: Option<Endpoint>,
    /// Stop at the first refused record
    #[arg(long)]
    strict: bool,
    /// Write the closing counters here, as one JSON object
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub(crate) report: Option<PathBuf>,
    /// A librdkafka setting, such as security.protocol=sasl_ssl; repeatable
    #[arg(long, value_name = "KEY=VALUE")]
    kafka: Vec<KafkaSetting>,
    /// Stop once Kafka sources reach the end that they had at start-up
    #[arg(long)]
    until_end: bool,
    /// The least level to log: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(crate) log: LevelFilter,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Interest")]
struct InterestFlags {
    /// Interests in items, as JSON Lines; repeatable
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath)]
    interests: Vec<Endpoint>,
    /// The least popularity of a match
    #[arg(long, value_name = "P")]
    min_popularity: Option<f64>,
    /// The share of popularity that lasts a tick
    #[arg(long, value_name = "A", default_value_t = Job::default().index.interest_decay)]
    interest_decay: f64,
    /// How long after its arrival or last interest a forgotten item can be revived [default: 100 ticks]
    #[arg(long, value_name = "D")]
    interest_horizon: Option<Tick>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Matches (a query's own keys win over these)")]
struct LimitFlags {
    /// The most matches, or `all` for every one inside the radii [default: 10; for dedup, 1]
    #[arg(long, value_name = "M", allow_negative_numbers = true)]
    top: Option<Top>,
    /// The least score of a match [default for dedup: 0.8]
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    min_similarity: Option<f64>,
    /// The greatest age of a match, such as 90s, 10m or 50d
    #[arg(long, value_name = "D")]
    max_age: Option<Span>,
    /// The least quality of a match
    #[arg(long, value_name = "Z")]
    min_quality: Option<f32>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Index")]
struct IndexFlags {
    /// What to forget: smooth:P, half-life:D, threshold:N, bucket:N, window:D or none
    #[arg(long, value_name = "POLICY", default_value = "none")]
    retention: Retention,
    /// The unit of age for Smooth and popularity: a duration, or a count such as 1000items
    #[arg(long, value_name = "D", default_value_t)]
    tick: Tick,
    /// cosine, angular or jaccard [default: jaccard for sets, or else cosine]
    #[arg(long)]
    metric: Option<Metric>,
    /// The target from which the parameters left unset are chosen
    #[arg(long, value_name = "R", default_value_t = Job::default().index.recall)]
    recall: f64,
    /// No hashing: score every live item
    #[arg(long)]
    exact: bool,
    /// hyperplane or minhash
    #[arg(long)]
    family: Option<Family>,
    /// Hashes per table
    #[arg(long, value_name = "K")]
    hashes: Option<u8>,
    /// Tables, and so copies of each item
    #[arg(long, value_name = "L")]
    tables: Option<u16>,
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
    idf: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Probing and placement")]
struct ProbingFlags {
    /// The buckets to visit: auto, exact, near, random:F, distance:F or best:N; or with a budget of N
    /// shards, no-red:N, r-full-red:N, r-smart-red:N, p-top:N or p-smart-red:N
    #[arg(long, value_name = "PLAN", default_value_t)]
    probe: Probe,
    /// Also index each item in F flipped buckets a table: random:F or distance:F
    #[arg(long, value_name = "FLIPS")]
    spread: Option<Flips>,
    /// Build the tables from pairs of half-keys, which takes fewer hash functions
    #[arg(long)]
    reuse_hashes: bool,
    /// Keep copies of near buckets on their neighbours, so that a query asks fewer workers
    #[arg(long)]
    cache_near: bool,
    /// Keep each bucket on this many workers
    #[arg(long, value_name = "R", default_value_t = Job::default().index.replicas)]
    replicas: u8,
    /// Where shard selection gets its probabilities: margin, sample or uniform [default: margin]
    #[arg(long, value_name = "FROM")]
    estimator: Option<Estimator>,
    /// The most items in the sample of --estimator sample [default: 20000]
    #[arg(long, value_name = "N")]
    sample_size: Option<u32>,
    /// The share of replies that shard selection expects to miss, or auto to learn it [default: 0.1]
    #[arg(long, value_name = "F")]
    miss_rate: Option<MissRate>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Records (nested keys are dotted)")]
struct RecordFlags {
    /// The key to use in place of `id`
    #[arg(long, value_name = "KEY")]
    id_field: Option<String>,
    /// The key to use in place of `time`
    #[arg(long, value_name = "KEY")]
    time_field: Option<String>,
    /// The key to use in place of `text`; repeatable
    #[arg(long, value_name = "KEY")]
    text_field: Vec<String>,
    /// The key to use in place of `vector`
    #[arg(long, value_name = "KEY")]
    vector_field: Option<String>,
    /// The key to use in place of `quality`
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
    /// Neighbouring words in a term [default: 1]
    #[arg(long, value_name = "N")]
    shingles: Option<NonZeroU8>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Time")]
struct TimeFlags {
    /// How far out of order a source may be
    #[arg(long, value_name = "D", default_value_t)]
    lateness: Span,
    /// Sort files by time first
    #[arg(long)]
    sort: bool,
    /// How long a drained live source may hold back the others
    #[arg(long, value_name = "D", default_value_t = Job::default().idle)]
    idle: Span,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Running")]
struct RunningFlags {
    /// Worker threads in this process [default: one per core, or as many as --replicas needs]
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroUsize>,
    /// The processes of a cluster; run the same command on each
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    hosts: Vec<String>,
    /// This process's position in --hosts; process 0 reads and writes the files
    #[arg(long, value_name = "I", default_value_t)]
    process: usize,
    /// What decides an item's workers: sketch or id
    #[arg(long, value_name = "BY", default_value_t)]
    partition: Partition,
    /// Vector instructions: auto, avx512, avx2 or portable; all give the same answers
    #[arg(long, value_name = "SET", default_value = "auto")]
    kernels: Kernels,
}

impl Command {
    pub(crate) fn common(&self) -> &CommonFlags {
        match self {
            Self::Run(run) | Self::Eval(EvalFlags { run, .. }) => &run.common,
            Self::Dedup(dedup) => &dedup.common,
            Self::Idf(idf) => &idf.common,
        }
    }

    pub(crate) fn answers_on_stdout(&self) -> bool {
        let job = self.job();
        (matches!(self, Self::Dedup(_)) || !job.queries.is_empty()) && job.output == Some(Endpoint::Standard)
    }

    pub(crate) fn job(&self) -> Job {
        let mut job = Job::default();
        self.common().apply(&mut job);
        match self {
            Self::Run(run) => run.apply(&mut job),
            Self::Eval(eval) => {
                eval.run.apply(&mut job);
                job.index.drop_rate = eval.drop_rate;
            }
            Self::Dedup(dedup) => {
                job.read.limits = Dedup::usual_limits();
                dedup.search.apply(&mut job);
            }
            Self::Idf(idf) => idf.records.apply(&mut job),
        }
        if !matches!(self, Self::Eval(_)) {
            job.output.get_or_insert(Endpoint::Standard);
        }
        job
    }
}

impl CommonFlags {
    fn apply(&self, job: &mut Job) {
        job.items = self.items.clone();
        job.output = self.output.clone();
        job.rejects = self.rejects.clone();
        job.strict = self.strict;
        job.read.kafka = self.kafka.clone();
        job.read.until_end = self.until_end;
    }
}

impl RecordFlags {
    fn apply(&self, job: &mut Job) {
        let fields = &mut job.read.fields;
        fields.id = self.id_field.clone();
        fields.time = self.time_field.clone();
        fields.text = self.text_field.clone();
        fields.vector = self.vector_field.clone();
        fields.quality = self.quality_field.clone();
        fields.quality_scale = self.quality_scale;
        fields.keep = self.keep.clone();
        job.language = self.language;
        job.shingles = self.shingles;
    }
}

impl DedupFlags {
    pub(crate) fn options(&self) -> Dedup {
        let mut options = Dedup::default();
        (options.emit, options.refresh) = (self.emit, self.refresh);
        options
    }
}

impl RunFlags {
    fn apply(&self, job: &mut Job) {
        self.search.apply(job);
        job.queries = self.queries.clone();
        job.read.limits.deadline = self.deadline;
        job.interests = self.interests.interests.clone();
        job.read.limits.min_popularity = self.interests.min_popularity;
        job.index.interest_decay = self.interests.interest_decay;
        job.index.interest_horizon = self.interests.interest_horizon;
    }
}

impl SearchFlags {
    fn apply(&self, job: &mut Job) {
        let Self { limits, index, probing, records, time, running } = self;
        records.apply(job);

        job.read.limits.top = limits.top.unwrap_or(job.read.limits.top);
        job.read.limits.min_similarity = limits.min_similarity.or(job.read.limits.min_similarity);
        job.read.limits.max_age = limits.max_age;
        job.read.limits.min_quality = limits.min_quality;

        job.index.retention = index.retention;
        job.index.tick = index.tick;
        job.index.metric = index.metric;
        job.index.recall = index.recall;
        job.index.exact = index.exact;
        job.index.family = index.family;
        job.index.hashes = index.hashes;
        job.index.tables = index.tables;
        job.index.insertion_factor = index.insertion_factor;
        job.index.seed = index.seed;
        job.index.ignore_quality = index.ignore_quality;
        job.idf = index.idf.clone();

        job.index.probe = probing.probe;
        job.index.spread = probing.spread;
        job.index.reuse_hashes = probing.reuse_hashes;
        job.index.cache_near = probing.cache_near;
        job.index.replicas = probing.replicas;
        job.index.estimator = probing.estimator;
        job.index.sample_size = probing.sample_size;
        job.index.miss_rate = probing.miss_rate;

        job.lateness = time.lateness;
        job.read.sort = time.sort;
        job.idle = time.idle;

        let for_replicas = usize::from(probing.replicas).div_ceil(running.hosts.len().max(1));
        job.workers =
            running.workers.unwrap_or(job.workers.max(for_replicas.try_into().unwrap_or(NonZeroUsize::MIN)));
        job.hosts = running.hosts.clone();
        job.process = running.process;
        job.index.partition = running.partition;
        job.kernels = running.kernels;
    }
}
