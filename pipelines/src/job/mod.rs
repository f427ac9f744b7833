//! A [`Job`] and what goes with it: its checks, its memory budget, the handles that stop and watch it, and
//! its report.

mod check;
mod container;
pub(crate) mod control;
pub(crate) mod dedup;
pub(crate) mod error;
pub(crate) mod governor;
pub(crate) mod groups;
mod listing;
pub(crate) mod memory;
pub(crate) mod monitor;
pub(crate) mod refusal;
pub(crate) mod report;
pub(crate) mod requests;
pub(crate) mod secret;
pub(crate) mod text;
mod unused;

use std::collections::BTreeMap;
use std::num::{NonZeroU8, NonZeroUsize};
use std::path::PathBuf;
use std::sync::Arc;

use crossbeam_channel::Sender;
use streamlsh_connectors::ReaderStarter;
use streamlsh_connectors::fields::MessageCounts;
use streamlsh_connectors::handoff::feed::ReaderEvent;
use streamlsh_connectors::memory::readers::ReaderMemory;
use streamlsh_connectors::record::entry::Role;
use streamlsh_connectors::record::needs::RecordNeeds;
use streamlsh_connectors::source::{PartitionShare, Source};
use streamlsh_core::plan::Grouping;
use streamlsh_core::sketch::model::ClusterLayout;

use self::requests::RequestChannel;
use crate::{
    Control, DedupOptions, Endpoint, FollowOptions, GroupOptions, IndexOptions, Kernels, Language,
    OutputFormat, ReadOptions, Secret, Span, TextOptions, WhenFull,
};

/// Pairs of a flag's name and its value as text. Two runs or processes compare these, so that an error can
/// name the flag that differs.
pub(crate) type Settings = Vec<(String, String)>;

/// The default of [`Job::max_skew`].
pub(crate) const DEFAULT_MAX_SKEW: Span = Span::seconds(60);

/// The description of a run: what to read, how to index it, and where the answers go.
///
/// Start from [`Job::default`], set the fields that you need, and pass the job to [`run`](crate::run),
/// [`dedup`](crate::dedup), [`follow`](crate::follow()) or [`fit_idf`](crate::fit_idf). The fields mean what
/// the flags of the `streamlsh` command do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// The sources of the items to index. Any source may be a folder or a glob, which stands for its files.
    pub items: Vec<Endpoint>,
    /// The sources of interests: records that say that an item is still wanted, so that it is kept longer.
    pub interests: Vec<Endpoint>,
    /// The sources of the queries to answer.
    pub queries: Vec<Endpoint>,
    /// For [`follow`](crate::follow()), the sources of the objects that each key's window is matched against.
    pub objects: Vec<Endpoint>,
    /// For [`follow`](crate::follow()), the sources of the events that add tokens to the keys' windows.
    pub events: Vec<Endpoint>,
    /// The settings of [`follow`](crate::follow()), which uses them instead of `index` and the limits in
    /// `read`. Other kinds of job require the default.
    pub follow: FollowOptions,
    /// The settings of [`dedup`](crate::dedup) and [`group`](crate::group). Other kinds of job require the default.
    pub dedup: DedupOptions,
    /// The further settings of [`group`](crate::group). Other kinds of job require the default.
    pub group: GroupOptions,
    /// Where answers are written. If unset, they are discarded.
    pub output: Option<Endpoint>,
    /// The format of the answers. If unset, it is a table when the name of `output` ends in `.csv`, `.tsv` or
    /// `.parquet`, and JSON Lines otherwise.
    pub output_format: Option<OutputFormat>,
    /// Where refused records are written, each with the reason. If unset, they are not written.
    pub rejects: Option<Endpoint>,
    /// Whether the job fails at the first refused record.
    pub strict: bool,
    /// How the sources are read: their format, their fields, Kafka's settings, and the default limits of
    /// queries.
    pub read: ReadOptions,
    /// How far out of time order a file or partition may be. Records are held back this long, and put in
    /// order. The default is zero.
    pub lateness: Span,
    /// How long the other sources wait for a live source that has nothing left to read. The default is 100
    /// ms.
    pub idle: Span,
    /// How far ahead of this host's clock a record from a pipe, a topic or HTTP may be. One that is further
    /// ahead is *early*, and takes effect at the stream's clock. The default is 1 minute.
    pub max_skew: Span,
    /// The settings of the index: its metric, hashing, probing and retention.
    pub index: IndexOptions,
    /// A file of term weights from [`fit_idf`](crate::fit_idf). If unset, weights are fitted on the first
    /// items.
    pub idf: Option<PathBuf>,
    /// The language of the texts. If unset, it is the language of the `idf` file, or English if there is no
    /// such file.
    pub language: Option<Language>,
    /// The number of consecutive words that make one term. If unset, it is the number in the `idf` file, or 1
    /// if there is no such file.
    pub shingles: Option<NonZeroU8>,
    /// The other settings of text analysis: its version, stop words, masks and markup.
    pub text: TextOptions,
    /// The memory budget of this process, in bytes. Old items are evicted to keep within it. The default is 2
    /// GiB, or four fifths of a container's limit if that is less.
    pub memory: u64,
    /// Whether to forget old items when `memory` is full, which is the default, or to fail.
    pub when_full: WhenFull,
    /// The folder to keep checkpoints in, and to resume from. If unset, nothing is saved.
    pub state: Option<PathBuf>,
    /// The time between checkpoints, which requires `state`. If unset, it is 10 seconds, or ten times what
    /// the last checkpoint took if that is more.
    pub checkpoint_every: Option<Span>,
    /// Whether to answer from `state` with its own settings, and write nothing to it. Another run may be using it.
    pub read_only: bool,
    /// Whether `index` may differ from the settings of `state`. Its live items are then indexed anew.
    pub migrate: bool,
    /// The number of worker threads in this process. The default is the number of available cores, but
    /// at most one for each 40 MiB of the default `memory`.
    pub workers: NonZeroUsize,
    /// The `HOST:PORT` of every process of a cluster. Leave it empty to run as a single process.
    pub hosts: Vec<String>,
    /// This process's position in `hosts`, from 0. Process 0 reads and writes the files.
    pub process: usize,
    /// The shared secret by which the processes of a cluster authenticate each other. It must have at least
    /// 16 bytes, unless all `hosts` are loopback addresses.
    pub secret: Secret,
    /// How long a process of a cluster may be silent before the run fails. The default is 5 minutes, and the
    /// minimum is 1 second.
    pub peer_timeout: Span,
    /// How long to wait for a lost process of a cluster to be started again. The others then resume from `state`,
    /// which this requires. If unset, they fail at once.
    pub rejoin: Option<Span>,
    /// The set of SIMD instructions to use. All sets give the same answers.
    pub kernels: Kernels,
    /// Whether the process holds much besides the job, so that its resident memory says nothing of the job's.
    #[doc(hidden)]
    pub shares_process: bool,
    /// The channel of a server's calls, if the job is run by a server.
    pub(crate) request_channel: Option<RequestChannel>,
    /// Whether `dedup` writes original records to a topic, for which readers must keep whole Kafka messages.
    pub(crate) passes_messages_on: bool,
    /// Set while `dedup` writes original records to any sink.
    pub(crate) emits_records: bool,
    /// Set while the job runs as `dedup` or `group`.
    pub(crate) is_dedup: bool,
    /// Set while it runs as `group` or `dedup --clusters`.
    pub(crate) grouping: Option<Grouping>,
    /// See [`Job::shard_name`].
    pub(crate) shard_names: Arc<BTreeMap<PathBuf, PathBuf>>,
}

impl Default for Job {
    fn default() -> Self {
        let memory = memory::default_memory(container::memory_limit());
        Self {
            items: Vec::new(),
            interests: Vec::new(),
            queries: Vec::new(),
            objects: Vec::new(),
            events: Vec::new(),
            follow: FollowOptions::default(),
            dedup: DedupOptions::default(),
            group: GroupOptions::default(),
            output: None,
            output_format: None,
            rejects: None,
            strict: false,
            read: ReadOptions::default(),
            lateness: Span::ZERO,
            idle: Span::millis(100),
            max_skew: DEFAULT_MAX_SKEW,
            index: IndexOptions::default(),
            idf: None,
            language: None,
            shingles: None,
            text: TextOptions::default(),
            workers: memory::default_workers(memory),
            memory,
            when_full: WhenFull::default(),
            hosts: Vec::new(),
            process: 0,
            secret: Secret::default(),
            peer_timeout: Span::seconds(300),
            rejoin: None,
            state: None,
            checkpoint_every: None,
            read_only: false,
            migrate: false,
            kernels: Kernels::default(),
            shares_process: false,
            request_channel: None,
            passes_messages_on: false,
            emits_records: false,
            is_dedup: false,
            grouping: None,
            shard_names: Arc::default(),
        }
    }
}

impl Job {
    /// Every source, whatever its role.
    #[doc(hidden)]
    pub fn inputs(&self) -> impl Iterator<Item = &Endpoint> {
        self.by_role().into_iter().flat_map(|(_, endpoints)| endpoints)
    }

    /// Every sink.
    #[doc(hidden)]
    pub fn sinks(&self) -> impl Iterator<Item = &Endpoint> {
        self.output.iter().chain(&self.rejects).chain(&self.group.groups)
    }

    /// Whether the job runs as `group`.
    pub(crate) fn is_group(&self) -> bool {
        matches!(self.grouping, Some(Grouping::Centroid { .. }))
    }

    /// The number of workers to use by default in a budget of this `memory`.
    #[doc(hidden)]
    pub fn default_workers(memory: u64) -> NonZeroUsize {
        memory::default_workers(memory)
    }

    pub(crate) fn answer_format(&self) -> OutputFormat {
        self.output_format.or(self.output.as_ref().map(OutputFormat::of)).unwrap_or(OutputFormat::JsonLines)
    }

    /// Whether the user has said that records have a quality. A field that is merely called `quality` may
    /// mean anything.
    pub(crate) fn names_quality(&self) -> bool {
        self.read.fields.quality.is_some() || self.read.fields.quality_scale.is_some()
    }

    /// Whether the items of the sources enter every table, whatever their quality. They do under `dedup`, unless
    /// the user has said that records have one.
    pub(crate) fn gives_all_copies(&self) -> bool {
        self.is_dedup && !self.names_quality()
    }

    /// Whether the run writes checkpoints.
    pub(crate) fn is_saved(&self) -> bool {
        self.state.is_some() && !self.read_only
    }

    /// A copy of this job that neither reads nor writes a state folder.
    pub(crate) fn stateless(&self) -> Self {
        Self {
            state: None,
            checkpoint_every: None,
            rejoin: None,
            read_only: false,
            migrate: false,
            ..self.clone()
        }
    }

    /// Which of a topic's partitions this process reads.
    pub(crate) fn share(&self) -> PartitionShare {
        PartitionShare { process: self.process, processes: self.hosts.len().max(1) }
    }

    pub(crate) fn layout(&self) -> ClusterLayout {
        ClusterLayout { processes: self.share().processes, threads: self.workers.get() }
    }

    /// The sources of each role, in the order in which records of equal time take effect.
    fn by_role(&self) -> [(Role, &Vec<Endpoint>); 5] {
        [
            (Role::Items, &self.items),
            (Role::Interests, &self.interests),
            (Role::Queries, &self.queries),
            (Role::Objects, &self.objects),
            (Role::Events, &self.events),
        ]
    }

    /// Whether `dedup`'s records are copied in their files' own formats, and not written as lines.
    pub(crate) fn copies_files(&self) -> bool {
        let is_parquet = self.answer_format() == OutputFormat::Parquet;
        self.emits_records && self.output.as_ref().is_some_and(|output| is_parquet || output.is_folder())
    }

    /// Whether any source goes on until the run is stopped, or until its writer ends.
    pub(crate) fn has_live_source(&self) -> bool {
        let is_live = |source: &Endpoint| match source.is_topic() || self.read.tail {
            true => !self.read.until_end,
            false => source.is_pipe() && !self.read.sort,
        };
        self.is_served() || self.inputs().any(is_live)
    }

    fn record_needs(&self) -> RecordNeeds {
        let emits_json = self.emits_records && !self.copies_files() && !self.passes_messages_on;
        let has_files = self.inputs().any(|source| !source.is_topic());
        let all_columns = emits_json || (self.passes_messages_on && has_files);
        RecordNeeds {
            text: self.rejects.is_some() || self.emits_records,
            row_json: self.rejects.is_some() || all_columns,
            all_columns,
            envelopes: self.passes_messages_on,
            digest: self.state.is_some(),
        }
    }

    /// Every source, numbered in order and set to be read from its beginning.
    pub(crate) fn sources(&self) -> Vec<Source> {
        let (mut sources, message_counts) = (Vec::new(), MessageCounts::default());
        let needs = self.record_needs();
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
                    needs,
                    parsers: self.parsers(),
                    message_counts: message_counts.clone(),
                });
            }
        }
        sources
    }

    /// What starts this process's readers, which send their records on `events`.
    pub(crate) fn reader_starter<'a>(
        &'a self,
        events: Sender<ReaderEvent>,
        control: &'a Control,
    ) -> ReaderStarter<'a> {
        let memory =
            ReaderMemory::new(control.extra_memory(), self.memory as usize, memory::open_file_bytes(self));
        let (bodies, bytes) = (control.bodies(), control.bytes());
        ReaderStarter::new(&self.read, self.share(), events, bodies, bytes, memory, control.cpu_times())
    }

    /// The number of threads that decode each file. Decoding a short record takes about a fifth of the time
    /// that indexing it does, so a reader alone keeps up with a few workers.
    fn parsers(&self) -> usize {
        const WORKERS_PER_PARSER: usize = 3;
        const MOST_PARSERS: usize = 8;
        match self.workers.get() / WORKERS_PER_PARSER {
            0 | 1 => 0,
            parsers => parsers.min(MOST_PARSERS),
        }
    }
}
