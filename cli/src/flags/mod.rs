//! The command line. Help and the keys of config files are both derived from these definitions.
//!
//! clap turns doc comments on these types and their fields into help text, so notes for developers are plain
//! comments. Each group of flags has an `apply` method that copies its values into the [`Job`].

mod common;
mod follow;
mod help;
mod http;
mod index;
mod manual;
mod measure;
mod records;
mod state;

use clap::{Args, Parser, Subcommand, ValueHint};
use streamlsh_pipelines::{DedupEmit, Endpoint, Error, Job, Span, Top};
use streamlsh_server::Options;

pub(crate) use self::common::LogFormat;
use self::common::{CommonFlags, OutputFlags, RunningFlags, TimeFlags};
use self::follow::FollowFlags;
use self::help::choice;
pub(crate) use self::help::completions;
use self::http::{ListenFlags, ServingFlags};
use self::index::{ContentFlags, IndexFlags, InterestFlags, LimitFlags, ProbingFlags};
pub(crate) use self::manual::manual;
pub(crate) use self::measure::{EvalFlags, EvalFollowFlags, PlanFlags};
use self::records::RecordFlags;
pub(crate) use self::state::StateCommand;
use self::state::StateFlags;

/// The hidden command that `eval` is rewritten to when it is given objects or events. It is separate because
/// `--metric` and `--hashes` mean other things for `follow` than for `run`.
pub(crate) const EVAL_FOLLOW: &str = "eval-follow";

/// Similarity search over endless streams, in fixed memory
#[derive(Debug, Parser)]
#[command(name = "streamlsh", version, args_override_self = true, mut_subcommands = help::arrange)]
#[command(after_help = "Example:\n  streamlsh run --items news.jsonl --queries queries.jsonl\n\n\
    `streamlsh COMMAND -h` shows a command's common flags, and `--help` all of them.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) request: Invocation,
}

// What the command line asks for: a job, a look at a state, or some text to print.
#[derive(Debug, Subcommand)]
#[expect(clippy::large_enum_variant, reason = "only one value is ever built")]
pub(crate) enum Invocation {
    #[command(flatten)]
    Job(Command),
    /// Show, export or copy a state folder, even while a run is using it
    #[command(
        subcommand,
        after_help = "Example:\n  streamlsh run --items news.jsonl --state news.state\n  streamlsh state show news.state"
    )]
    State(StateCommand),
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = "Example:\n  streamlsh completions bash > streamlsh.bash")]
    Completions {
        /// The shell that is to read it
        shell: clap_complete::Shell,
    },
    /// Print docs/flags.md
    #[command(name = "internal-manual", hide = true)]
    Manual,
}

// The commands that run a job.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Index items and answer queries
    #[command(
        after_help = "Example:\n  streamlsh run --items news.jsonl --queries queries.jsonl --retention half-life:14d"
    )]
    Run(Monitored<RunFlags>),
    /// Answer each item against the items before it: near-duplicates, first stories, self-join
    #[command(
        after_help = "Example:\n  streamlsh dedup --items news.jsonl --retention window:7d --emit unique"
    )]
    Dedup(Monitored<DedupFlags>),
    /// Put each item in a group with those like it: news stories, or the templates of log lines
    #[command(
        after_help = "Example:\n  streamlsh group --items news.jsonl --retention window:3d --groups stories.jsonl"
    )]
    Group(Monitored<GroupFlags>),
    /// Keep the best objects for the last few tokens of each key
    #[command(
        after_help = "Example:\n  streamlsh follow --objects adverts.jsonl --events clicks.jsonl --window 10 --top 3"
    )]
    Follow(Monitored<FollowFlags>),
    /// Take items, interests and searches over HTTP, beside any other sources
    #[command(after_help = "Example:\n  streamlsh serve --state index --keep text --retention half-life:14d")]
    Serve(ServeFlags),
    /// Measure recall and cost against exact search; with --objects, it takes the flags of `follow`
    #[command(
        after_help = "Example:\n  streamlsh eval --items news.jsonl --queries queries.jsonl --retention half-life:14d"
    )]
    Eval(EvalFlags),
    /// Measure a method of `follow` against the exact one
    #[command(name = EVAL_FOLLOW, hide = true, override_usage = "streamlsh eval --objects <SOURCE> [OPTIONS]")]
    #[command(
        after_help = "Example:\n  streamlsh eval --objects adverts.jsonl --events clicks.jsonl --method minhash"
    )]
    EvalFollow(EvalFollowFlags),
    /// Predict recall and memory; or with --items, find the fastest index for --recall and write its config
    #[command(
        after_help = "Examples:\n  streamlsh plan --similarity 0.8 --age 10 --rate 2700 --retention smooth:0.95 --metric angular\n  streamlsh plan --items news.jsonl --recall 0.9 --memory 1GiB --output planned.toml"
    )]
    Plan(PlanFlags),
    /// Fit term weights on items and write them, for --idf
    #[command(after_help = "Example:\n  streamlsh idf --items news.jsonl --output news.idf")]
    Idf(IdfFlags),
}

// A command's flags, plus those that let it serve metrics while it runs.
#[derive(Debug, Args)]
pub(crate) struct Monitored<F: Args> {
    #[command(flatten)]
    flags: F,
    #[command(flatten)]
    http: ListenFlags,
}

#[derive(Debug, Args)]
pub(crate) struct ServeFlags {
    #[command(flatten)]
    run: RunFlags,
    #[command(flatten)]
    http: ListenFlags,
    #[command(flatten)]
    serving: ServingFlags,
}

#[derive(Debug, Args)]
struct ItemFlags {
    /// Items: files, folders, globs or topics of JSON, CSV, Parquet, Avro, npy and more, plain, gzip or zstd
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath, num_args = 1..)]
    items: Vec<Endpoint>,
}

#[derive(Debug, Args)]
pub(crate) struct RunFlags {
    #[command(flatten)]
    items: ItemFlags,
    /// Queries; repeatable
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath, num_args = 1..)]
    queries: Vec<Endpoint>,
    /// Answer each query within this time, such as 50ms, from the shards that have replied
    #[arg(long, value_name = "D")]
    deadline: Option<Span>,
    /// After a standing query's first answer, write only what has entered and left
    #[arg(long)]
    changes: bool,
    #[command(flatten)]
    search: SearchFlags,
    #[command(flatten)]
    interests: InterestFlags,
}

#[derive(Debug, Args)]
pub(crate) struct DedupFlags {
    /// Give each item the cluster of its best match, or else its own id
    #[arg(long)]
    clusters: bool,
    #[command(flatten)]
    verdicts: VerdictFlags,
}

#[derive(Debug, Args)]
pub(crate) struct GroupFlags {
    /// With --emit first, also write a group's next member after each D
    #[arg(long, value_name = "D")]
    repeat_after: Option<Span>,
    /// Write each group here when it ends, or when the run does
    #[arg(long, value_name = "SINK", value_hint = ValueHint::FilePath)]
    groups: Option<Endpoint>,
    #[command(flatten)]
    verdicts: VerdictFlags,
}

// The flags that `dedup` and `group` share.
#[derive(Debug, Args)]
struct VerdictFlags {
    #[command(flatten)]
    items: ItemFlags,
    /// What to write: a verdict on all items, or the original records of one kind
    #[arg(long, value_name = "KIND", default_value_t, value_parser = choice::<DedupEmit>())]
    emit: DedupEmit,
    /// Count a duplicate as interest in its match, so that what keeps coming is not forgotten
    #[arg(long)]
    refresh: bool,
    /// With --emit unique, also write the records that could be read but not judged
    #[arg(long)]
    pass_refused: bool,
    #[command(flatten)]
    search: SearchFlags,
}

// The flags that `run` and `dedup` share.
#[derive(Debug, Args)]
struct SearchFlags {
    #[command(flatten)]
    common: CommonFlags,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    index: IndexFlags,
    #[command(flatten)]
    probing: ProbingFlags,
    #[command(flatten)]
    records: RecordFlags,
    #[command(flatten)]
    content: ContentFlags,
    #[command(flatten)]
    time: TimeFlags,
    #[command(flatten)]
    running: RunningFlags,
    #[command(flatten)]
    state: StateFlags,
}

#[derive(Debug, Args)]
pub(crate) struct IdfFlags {
    #[command(flatten)]
    items: ItemFlags,
    #[command(flatten)]
    common: CommonFlags,
    #[command(flatten)]
    records: RecordFlags,
    #[command(flatten)]
    content: ContentFlags,
}

impl Command {
    pub(crate) fn common(&self) -> &CommonFlags {
        match self {
            Self::Run(Monitored { flags: run, .. })
            | Self::Serve(ServeFlags { run, .. })
            | Self::Eval(EvalFlags { run, .. })
            | Self::Plan(PlanFlags { run, .. }) => &run.search.common,
            Self::Dedup(dedup) => &dedup.flags.verdicts.search.common,
            Self::Group(group) => &group.flags.verdicts.search.common,
            Self::Follow(Monitored { flags: follow, .. })
            | Self::EvalFollow(EvalFollowFlags { follow, .. }) => &follow.common,
            Self::Idf(idf) => &idf.common,
        }
    }

    /// The options of the monitoring-only server, if this command is to start one.
    pub(crate) fn monitoring_options(&self) -> Result<Option<Options>, Error> {
        match self {
            Self::Run(Monitored { http, .. })
            | Self::Dedup(Monitored { http, .. })
            | Self::Group(Monitored { http, .. })
            | Self::Follow(Monitored { http, .. }) => http.monitoring_options(),
            _ => Ok(None),
        }
    }

    /// Whether the job writes answers to standard output while it runs.
    pub(crate) fn answers_on_stdout(&self) -> bool {
        let job = self.job();
        let has_answers =
            matches!(self, Self::Dedup(_) | Self::Group(_) | Self::Follow(_)) || !job.queries.is_empty();
        (has_answers && job.output == Some(Endpoint::Standard))
            || job.group.groups == Some(Endpoint::Standard)
    }

    /// Builds the job that the flags describe.
    pub(crate) fn job(&self) -> Job {
        let mut job = Job::default();
        self.common().apply(&mut job);
        match self {
            Self::Run(Monitored { flags: run, .. })
            | Self::Serve(ServeFlags { run, .. })
            | Self::Plan(PlanFlags { run, .. }) => run.apply(&mut job),
            Self::Eval(eval) => {
                eval.run.apply(&mut job);
                job.index.drop_rate = eval.drop_rate;
            }
            Self::Dedup(Monitored { flags: dedup, .. }) => {
                job.read.limits.top = Top::ONE;
                job.dedup.clusters = dedup.clusters;
                dedup.verdicts.apply(&mut job);
            }
            Self::Group(Monitored { flags: group, .. }) => {
                job.group.repeat_after = group.repeat_after;
                job.group.groups = group.groups.clone();
                group.verdicts.apply(&mut job);
            }
            Self::Follow(Monitored { flags: follow, .. })
            | Self::EvalFollow(EvalFollowFlags { follow, .. }) => follow.apply(&mut job),
            Self::Idf(idf) => {
                job.items = idf.items.items.clone();
                idf.records.apply(&mut job);
                idf.content.apply(&mut job);
            }
        }
        let writes_only_groups = job.group.groups == Some(Endpoint::Standard);
        if !matches!(self, Self::Eval(_) | Self::EvalFollow(_) | Self::Plan(_)) && !writes_only_groups {
            job.output.get_or_insert(Endpoint::Standard);
        }
        job
    }
}

impl ServeFlags {
    pub(crate) fn options(&self) -> Options {
        let mut options = self.http.options();
        self.serving.apply(&mut options);
        options
    }
}

impl RunFlags {
    fn apply(&self, job: &mut Job) {
        job.items = self.items.items.clone();
        job.queries = self.queries.clone();
        job.read.limits.deadline = self.deadline;
        job.read.limits.changes = self.changes;
        self.search.apply(job);
        self.interests.apply(job);
    }
}

impl VerdictFlags {
    fn apply(&self, job: &mut Job) {
        job.items = self.items.items.clone();
        job.dedup.emit = self.emit;
        job.dedup.refresh = self.refresh;
        job.dedup.pass_refused = self.pass_refused;
        self.search.apply(job);
    }
}

impl SearchFlags {
    fn apply(&self, job: &mut Job) {
        job.output_format = self.output.output_format;
        self.limits.apply(job);
        self.index.apply(job);
        self.probing.apply(job);
        self.records.apply(job);
        self.content.apply(job);
        self.time.apply(job);
        self.running.apply(job);
        self.state.apply(job);
    }
}
