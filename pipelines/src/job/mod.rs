//! Everything that describes a run.

mod check;
pub(crate) mod control;
pub(crate) mod dedup;
pub(crate) mod error;
pub(crate) mod governor;
pub(crate) mod memory;
pub(crate) mod monitor;
pub(crate) mod refusal;
pub(crate) mod report;
pub(crate) mod requests;
pub(crate) mod secret;

use std::num::{NonZeroU8, NonZeroUsize};
use std::path::PathBuf;

use streamlsh_connectors::entry::Role;
use streamlsh_connectors::source::{PartitionShare, Source};
use streamlsh_core::sketch::model::ClusterLayout;
use streamlsh_core::text::Analysis;

use self::requests::RequestChannel;
use crate::{
    DedupOptions, Endpoint, FollowOptions, IndexOptions, Kernels, Language, OutputFormat, ReadOptions,
    Secret, Span,
};

/// Settings by their flags, as text, so that a difference between two runs can be named.
pub(crate) type Settings = Vec<(String, String)>;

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
                sources.push(Source {
                    endpoint,
                    role,
                    number: sources.len(),
                    is_first: index == 0,
                    resume_points: Default::default(),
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
