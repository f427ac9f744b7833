//! Everything that describes a run.

pub(crate) mod control;
pub(crate) mod memory;
pub(crate) mod monitor;
pub(crate) mod report;
pub(crate) mod secret;

use std::ffi::OsStr;
use std::num::{NonZeroU8, NonZeroUsize};
use std::path::{Path, PathBuf};

use streamlsh_connectors::entry::Role;
use streamlsh_connectors::source::{PartitionShare, Source};
use streamlsh_core::sketch::model::ClusterLayout;
use streamlsh_core::text::Analysis;

use crate::hosting::RequestChannel;
use crate::{
    DedupOptions, Endpoint, Error, FollowOptions, IndexOptions, Kernels, Language, Limits, OutputFormat,
    ReadOptions, Secret, Span,
};

/// More threads than this only fill memory with the channels between them.
const MAX_WORKERS: usize = 512;

/// What to read, how to index it, and where the answers go. Start from [`Job::default`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// Sources of items.
    pub items: Vec<Endpoint>,
    /// Sources of interests.
    pub interests: Vec<Endpoint>,
    /// Sources of queries.
    pub queries: Vec<Endpoint>,
    /// Sources of objects, for [`follow`](crate::follow()).
    pub objects: Vec<Endpoint>,
    /// Sources of its events.
    pub events: Vec<Endpoint>,
    /// Its settings, in place of `index` and of the limits in `read`.
    pub follow: FollowOptions,
    /// Those of [`dedup`](crate::dedup).
    pub dedup: DedupOptions,
    /// Where answers go, if anywhere.
    pub output: Option<Endpoint>,
    /// How they are written: as a table if the name of `output` ends in `.csv` or `.tsv`, if unset.
    pub output_format: Option<OutputFormat>,
    /// Where refused records go, if anywhere.
    pub rejects: Option<Endpoint>,
    /// Fail at the first refused record.
    pub strict: bool,
    /// How sources are read.
    pub read: ReadOptions,
    /// How far out of order a source may be.
    pub lateness: Span,
    /// How long a drained live source may hold back the others.
    pub idle: Span,
    /// The index.
    pub index: IndexOptions,
    /// A file of term weights from [`fit_idf`](crate::fit_idf). Without it, they are fitted on the first items.
    pub idf: Option<PathBuf>,
    /// The language of text: that of `idf`, or else English, if unset.
    pub language: Option<Language>,
    /// Words in a term: those of `idf`, or else one, if unset.
    pub shingles: Option<NonZeroU8>,
    /// The bytes that this process may take. Old items are forgotten to keep within them.
    pub memory: u64,
    /// The folder to keep checkpoints in, and to resume from.
    pub state: Option<PathBuf>,
    /// The time between checkpoints. If unset, 10 seconds, or ten times what the last one took if that is more.
    pub checkpoint_every: Option<Span>,
    /// Worker threads in this process.
    pub workers: NonZeroUsize,
    /// The `HOST:PORT` of every process of a cluster; empty for one process.
    pub hosts: Vec<String>,
    /// This process's position in `hosts`.
    pub process: usize,
    /// What the processes know each other by. It may be empty only on loopback.
    pub secret: Secret,
    /// How long a process may be silent before the others give it up.
    pub peer_timeout: Span,
    /// The vector instructions to use. All give the same answers.
    pub kernels: Kernels,
    /// Set while a server stands in front of it.
    pub(crate) request_channel: Option<RequestChannel>,
    /// Set while `dedup` writes original records to a topic.
    pub(crate) passes_messages_on: bool,
}

impl Default for Job {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            interests: Vec::new(),
            queries: Vec::new(),
            objects: Vec::new(),
            events: Vec::new(),
            follow: FollowOptions::default(),
            dedup: DedupOptions::default(),
            output: None,
            output_format: None,
            rejects: None,
            strict: false,
            read: ReadOptions::default(),
            lateness: Span::ZERO,
            idle: Span::millis(100),
            index: IndexOptions::default(),
            idf: None,
            language: None,
            shingles: None,
            workers: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            memory: 2 << 30,
            hosts: Vec::new(),
            process: 0,
            secret: Secret::default(),
            peer_timeout: Span::seconds(300),
            state: None,
            checkpoint_every: None,
            kernels: Kernels::default(),
            request_channel: None,
            passes_messages_on: false,
        }
    }
}

impl Job {
    /// Every source, whatever its role.
    #[doc(hidden)]
    pub fn inputs(&self) -> impl Iterator<Item = &Endpoint> {
        self.by_role().into_iter().flat_map(|(_, endpoints)| endpoints)
    }

    pub(crate) fn check_searching(&self) -> Result<(), Error> {
        self.index.check()?;
        self.read.limits.check()?;
        if self.items.is_empty() && !self.may_resume() && !self.is_served() {
            return Err(Error::Usage(
                "there is nothing to index: give --items, or a --state that exists".into(),
            ));
        }
        if !self.objects.is_empty() || !self.events.is_empty() || self.follow != FollowOptions::default() {
            return Err(Error::Usage("only follow takes objects, events and FollowOptions".into()));
        }
        self.check()
    }

    pub(crate) fn check_following(&self) -> Result<(), Error> {
        self.follow.check()?;
        if (self.objects.is_empty() && !self.may_resume()) || self.events.is_empty() {
            return Err(Error::Usage("there is nothing to follow: give --objects and --events".into()));
        }
        if self.inputs().count() > self.objects.len() + self.events.len() {
            return Err(Error::Usage("follow takes only objects and events".into()));
        }
        if self.index != IndexOptions::default() || self.read.limits != Limits::default() {
            return Err(Error::Usage(
                "follow has no index or limits: its settings are in FollowOptions".into(),
            ));
        }
        self.check()
    }

    /// Only process 0 can tell.
    fn may_resume(&self) -> bool {
        self.state.as_ref().is_some_and(|folder| self.process > 0 || folder.exists())
    }

    /// Finds the mistakes that need no look at the data, before anything is opened or overwritten.
    fn check(&self) -> Result<(), Error> {
        self.read.fields.check()?;
        let usage = |message: String| Err(Error::Usage(message));
        if self.dedup != DedupOptions::default() {
            return usage("only dedup takes DedupOptions".into());
        }
        if let Some(file) = self.state.as_ref().filter(|path| path.is_file()) {
            return usage(format!("--state {} is a file, not a folder", file.display()));
        }
        if self.workers.get() > MAX_WORKERS {
            return usage(format!("--workers can be at most {MAX_WORKERS}"));
        }
        memory::check(self, 0)?;
        if self.checkpoint_every.is_some() && self.state.is_none() {
            return usage("--checkpoint-every needs --state".into());
        }
        if self.peer_timeout < Span::seconds(1) {
            return usage("--peer-timeout must be at least 1s".into());
        }
        let (replicas, workers) = (self.index.replicas, self.layout().workers());
        if usize::from(replicas) > workers {
            return usage(format!(
                "--replicas {replicas} needs as many workers, to keep them apart, and there are {workers}"
            ));
        }
        if self.process >= self.share().processes {
            return usage(format!(
                "--process {} needs at least {} --hosts",
                self.process,
                self.process.saturating_add(1)
            ));
        }
        if let Some(host) = self
            .hosts
            .iter()
            .find(|host| host.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err()))
        {
            return usage(format!("--hosts takes HOST:PORT, not {host:?}"));
        }
        if self.inputs().filter(|&source| *source == Endpoint::Standard).count() > 1 {
            return usage("only one source can be standard input".into());
        }
        let uses_token_command =
            [self.read.source_settings(), self.read.sink_settings()].map(|each| each.uses_token_command());
        if self.read.kafka_token_command.is_some() && uses_token_command == [false; 2] {
            return usage(
                "--kafka-token-command needs security.protocol=sasl_ssl or sasl_plaintext, and no other way to log in".into(),
            );
        }
        let idf = self.idf.clone().map(Endpoint::Path);
        for sink in self.output.iter().chain(&self.rejects) {
            if self.inputs().chain(&idf).any(|source| source.is_overwritten_by(sink)) {
                return usage(format!("{sink} is both read and written"));
            }
            match sink.file_name().and_then(Path::extension).and_then(OsStr::to_str) {
                Some("gz" | "zst") => {
                    return usage(format!(
                        "{sink}: output is not compressed; write to - and pipe it to gzip or zstd"
                    ));
                }
                Some("parquet" | "npy" | "fvecs" | "xlsx") => {
                    return usage(format!("{sink}: output is text; name it .jsonl, .csv or .tsv"));
                }
                _ => {}
            }
        }
        let is_table = self.answer_format() != OutputFormat::JsonLines;
        match (&self.output, &self.rejects) {
            (Some(output), _) if is_table && output.is_topic() => {
                usage("--output-format: a topic takes only jsonl".into())
            }
            (Some(Endpoint::Standard), Some(Endpoint::Standard)) if is_table => {
                usage("--rejects cannot go among the rows of a table; give it a file".into())
            }
            (Some(output @ Endpoint::Path(_)), Some(rejects)) if output.is_overwritten_by(rejects) => {
                usage(format!("--output and --rejects would overwrite each other in {output}"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn answer_format(&self) -> OutputFormat {
        self.output_format.or(self.output.as_ref().map(OutputFormat::of)).unwrap_or(OutputFormat::JsonLines)
    }

    /// This job as a pass over its sources that only measures, and leaves the state alone.
    pub(crate) fn stateless(&self) -> Self {
        Self { state: None, checkpoint_every: None, ..self.clone() }
    }

    pub(crate) fn share(&self) -> PartitionShare {
        PartitionShare { process: self.process, processes: self.hosts.len().max(1) }
    }

    pub(crate) fn layout(&self) -> ClusterLayout {
        ClusterLayout { processes: self.share().processes, threads: self.workers.get() }
    }

    /// In the order in which records of equal time take effect.
    fn by_role(&self) -> [(Role, &Vec<Endpoint>); 5] {
        [
            (Role::Items, &self.items),
            (Role::Interests, &self.interests),
            (Role::Queries, &self.queries),
            (Role::Objects, &self.objects),
            (Role::Events, &self.events),
        ]
    }

    pub(crate) fn sources(&self) -> Vec<Source> {
        let mut sources = Vec::new();
        for (role, endpoints) in self.by_role() {
            for (index, endpoint) in endpoints.iter().cloned().enumerate() {
                let (number, resume_points) = (sources.len(), Default::default());
                sources.push(Source {
                    endpoint,
                    role,
                    number,
                    is_first: index == 0,
                    resume_points,
                    buffer_bytes: memory::buffer_bytes(self),
                    memory_bytes: self.memory as usize,
                    cluster: None,
                    keeps_envelopes: self.passes_messages_on,
                });
            }
        }
        sources
    }

    /// The analysis that this job asks for, with `base` for what it leaves unset.
    pub(crate) fn analysis(&self, base: Analysis) -> Analysis {
        Analysis {
            language: self.language.unwrap_or(base.language),
            shingles: self.shingles.unwrap_or(base.shingles),
        }
    }
}
