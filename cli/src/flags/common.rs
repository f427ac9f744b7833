//! The flags that most commands share.

use std::fs::File;
use std::io::Read;
use std::num::{IntErrorKind, NonZeroUsize, ParseIntError};
use std::path::PathBuf;
use std::str::FromStr;

use bytesize::ByteSize;
use clap::{Args, ValueEnum, ValueHint};
use streamlsh_pipelines::{
    Endpoint, Job, KafkaSetting, Kernels, OutputFormat, Secret, Span, TokenCommand, WhenFull,
};
use tracing::level_filters::LevelFilter;

use super::help::{choice, secret};

#[derive(Debug, Args)]
#[command(next_help_heading = "Sources, sinks and the log")]
pub(crate) struct CommonFlags {
    /// Where the output goes; a name may end in .csv, .tsv, .parquet, .gz or .zst, and under --emit be a folder [default: -; for eval's answers and plan's config, nowhere]
    #[arg(long, value_name = "SINK", value_hint = ValueHint::FilePath)]
    output: Option<Endpoint>,
    /// Read flags from a TOML file, with their names as keys; repeatable. Later files, the environment and
    /// flags win
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Vec<PathBuf>,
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
    #[arg(long, value_name = "KEY=VALUE", value_parser = secret::<KafkaSetting>())]
    kafka: Vec<KafkaSetting>,
    /// A librdkafka setting for sources only; overrides --kafka
    #[arg(long, value_name = "KEY=VALUE", value_parser = secret::<KafkaSetting>())]
    kafka_in: Vec<KafkaSetting>,
    /// A librdkafka setting for sinks only; overrides --kafka
    #[arg(long, value_name = "KEY=VALUE", value_parser = secret::<KafkaSetting>())]
    kafka_out: Vec<KafkaSetting>,
    /// A shell command that prints an OAUTHBEARER token; it is run again before the token expires
    #[arg(long, value_name = "CMD", value_parser = secret::<TokenCommand>())]
    kafka_token_command: Option<TokenCommand>,
    /// Go on reading text files as they grow, and through rotation
    #[arg(long)]
    tail: bool,
    /// Stop once Kafka sources reach the end that they had at start-up, and the files of --tail theirs
    #[arg(long)]
    until_end: bool,
    /// Go on, with a warning, if a topic has lost records that were yet to be read
    #[arg(long)]
    accept_gaps: bool,
    /// The least level to log: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(crate) log: LevelFilter,
    /// How to write the log
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,
}

/// The values of `--log-format`.
#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

impl CommonFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        job.output = self.output.clone();
        job.rejects = self.rejects.clone();
        job.strict = self.strict;
        job.read.kafka = self.kafka.clone();
        job.read.kafka_in = self.kafka_in.clone();
        job.read.kafka_out = self.kafka_out.clone();
        job.read.kafka_token_command = self.kafka_token_command.clone();
        job.read.tail = self.tail;
        job.read.until_end = self.until_end;
        job.read.accept_gaps = self.accept_gaps;
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Sources, sinks and the log")]
pub(super) struct OutputFlags {
    /// How to write answers; a table has a row for each match [default: from the name of --output]
    #[arg(long, value_name = "FORMAT", value_parser = choice::<OutputFormat>())]
    pub(super) output_format: Option<OutputFormat>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Time")]
pub(super) struct TimeFlags {
    /// How far out of order a source may be
    #[arg(long, value_name = "D", default_value_t)]
    lateness: Span,
    /// Sort files by time first, such as those that are newest first
    #[arg(long)]
    sort: bool,
    /// How long a live source with no new records may hold back the others
    #[arg(long, value_name = "D", default_value_t = Job::default().idle)]
    idle: Span,
    /// How far ahead of this host's clock a live record may be; one that is further is early, and moves no
    /// clock
    #[arg(long, value_name = "D", default_value_t = Job::default().max_skew)]
    max_skew: Span,
}

impl TimeFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        job.lateness = self.lateness;
        job.read.sort = self.sort;
        job.idle = self.idle;
        job.max_skew = self.max_skew;
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Running")]
pub(super) struct RunningFlags {
    /// The most memory for this process, such as 512MiB; old records are forgotten to keep within it [default: 2GiB, or most of a container's limit]
    #[arg(long, value_name = "SIZE")]
    memory: Option<ByteSize>,
    /// What to do when --memory is full
    #[arg(long, value_name = "ACTION", default_value_t, value_parser = choice::<WhenFull>())]
    when_full: WhenFull,
    /// Keep checkpoints in this folder; the same command then resumes. eval and plan leave it alone
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    state: Option<PathBuf>,
    /// The time between checkpoints [default: 10s, or ten times what the last one took]
    #[arg(long, value_name = "D")]
    checkpoint_every: Option<Span>,
    /// Worker threads in this process [default: one per core, at most one per 40MiB of --memory, and enough for --replicas]
    #[arg(long, value_name = "N", value_parser = at_least_one::<NonZeroUsize>)]
    workers: Option<NonZeroUsize>,
    /// The processes of a cluster; run the same command on each
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    hosts: Vec<String>,
    /// This process's position in --hosts; process 0 reads and writes the files
    #[arg(long, value_name = "I", default_value_t)]
    process: usize,
    /// A file with the cluster's shared secret, needed off loopback [default: the variable STREAMLSH_SECRET]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = |path: &str| read_secret(path).map(Secret::new))]
    secret_file: Option<Secret>,
    /// Fail if another process is silent for this long; start-up waits as long, up to a minute
    #[arg(long, value_name = "D", default_value_t = Job::default().peer_timeout)]
    peer_timeout: Span,
    /// When a process is lost, wait this long for it to be started again, and resume from --state
    #[arg(long, value_name = "D")]
    rejoin: Option<Span>,
    /// Vector instructions: auto, avx512, avx2, neon or portable; all give the same answers
    #[arg(long, value_name = "SET", default_value = "auto")]
    kernels: Kernels,
}

/// Parses a non-zero integer, with a plainer message for 0 than the standard library's.
pub(super) fn at_least_one<T: FromStr<Err = ParseIntError>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: ParseIntError| match error.kind() {
        IntErrorKind::Zero => "it must be at least 1".into(),
        _ => error.to_string(),
    })
}

/// Reads a file that holds a secret or token, up to its first 4 KiB.
pub(super) fn read_secret(path: &str) -> std::io::Result<Vec<u8>> {
    const MAX_BYTES: u64 = 4096;
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl RunningFlags {
    /// Must be called after the index flags are applied, because `--replicas` can raise the default number of
    /// workers.
    pub(super) fn apply(&self, job: &mut Job) {
        let for_replicas = usize::from(job.index.replicas).div_ceil(self.hosts.len().max(1));
        job.memory = self.memory.map_or(job.memory, |memory| memory.0);
        let least_workers = for_replicas.try_into().unwrap_or(NonZeroUsize::MIN);
        job.workers = self.workers.unwrap_or_else(|| Job::default_workers(job.memory).max(least_workers));
        job.when_full = self.when_full;
        job.hosts = self.hosts.clone();
        job.process = self.process;
        let from_environment =
            || Secret::new(std::env::var_os("STREAMLSH_SECRET").unwrap_or_default().as_encoded_bytes());
        job.secret = self.secret_file.clone().unwrap_or_else(from_environment);
        job.peer_timeout = self.peer_timeout;
        job.rejoin = self.rejoin;
        job.state = self.state.clone();
        job.checkpoint_every = self.checkpoint_every;
        job.kernels = self.kernels;
    }
}
