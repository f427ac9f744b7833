//! Describes a source and how to read it. The code that starts its reader is in `open_source`.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::AtomicU64;

use serde::Serialize;
use streamlsh_core::record::{Id, Limits};

use crate::Error;
use crate::endpoint::{Endpoint, TopicId};
use crate::fields::{Decoder, Fields, MessageCounts, SourceLog};
use crate::format::{Encoding, Format, FormatHints, FrameDecoder};
use crate::handoff::feed::{ReaderHandle, RecordSender};
use crate::kafka_settings::{ClientSettings, KafkaSetting};
use crate::record::entry::Role;
use crate::record::needs::RecordNeeds;
use crate::record::offset::{DigestVersion, ResumePoint};
use crate::schema::settings::SchemaOptions;
use crate::token::TokenCommand;

/// The key of the events that have none.
const DEFAULT_KEY: &str = "default";

/// The settings for reading, which all sources of a run share.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format of the records. If unset, it is detected from each source's name and first bytes.
    pub format: Option<Format>,
    /// The encoding of text that is neither UTF-8 nor marked as UTF-16.
    pub encoding: Option<Encoding>,
    /// The user's own names for fields.
    pub fields: Fields,
    /// The limits of a query that sets none itself.
    pub limits: Limits,
    /// Where the schemas of Avro and Protobuf topics come from.
    pub schema: SchemaOptions,
    /// Sort files by time first.
    pub sort: bool,
    /// Go on reading text files as they grow, and through rotation.
    pub tail: bool,
    /// Read each Kafka partition only up to the end that it had at start-up, and each file of `tail` to its end.
    pub until_end: bool,
    /// Go on, with a warning, if a topic has lost records that had not been read yet.
    pub accept_gaps: bool,
    /// librdkafka properties for both sources and sinks.
    pub kafka: Vec<KafkaSetting>,
    /// librdkafka properties for sources only. They override `kafka`.
    pub kafka_in: Vec<KafkaSetting>,
    /// librdkafka properties for sinks only. They override `kafka`.
    pub kafka_out: Vec<KafkaSetting>,
    /// The command from which clients that log in with OAUTHBEARER get their tokens.
    pub kafka_token_command: Option<TokenCommand>,
}

impl ReadOptions {
    /// The settings of the Kafka clients that read source topics.
    #[doc(hidden)]
    pub fn source_settings(&self) -> ClientSettings {
        ClientSettings::new(self.kafka.iter().chain(&self.kafka_in), self.kafka_token_command.clone())
    }

    /// The settings of the Kafka clients that write to sink topics, or read them back on recovery.
    #[doc(hidden)]
    pub fn sink_settings(&self) -> ClientSettings {
        ClientSettings::new(self.kafka.iter().chain(&self.kafka_out), self.kafka_token_command.clone())
    }
}

/// This process's place among those that share a topic's partitions.
#[derive(Debug, Clone, Copy)]
pub struct PartitionShare {
    /// The number of this process.
    pub process: usize,
    /// The number of processes that share the partitions.
    pub processes: usize,
}

impl PartitionShare {
    /// The process that reads `partition`. A file is partition 0.
    pub fn reader_of(self, partition: u32) -> usize {
        (partition % self.processes as u32) as usize
    }

    /// The partitions among `numbers` that this process reads.
    pub fn partitions(self, numbers: Range<u32>) -> impl Iterator<Item = u32> {
        numbers.filter(move |&number| self.reader_of(number) == self.process)
    }
}

/// How much of the run's files has been read, in bytes before decompression.
#[derive(Debug, Default)]
pub struct ByteCount {
    /// Bytes read so far.
    pub read: AtomicU64,
    /// The size of all regular files.
    pub total: AtomicU64,
}

/// When a source's records become available.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SourceKind {
    /// All records are there from the start, and the source ends.
    File,
    /// Records arrive as a writer sends them.
    Pipe,
    /// Records come from a backlog at first, and then as they are produced.
    Topic,
    /// The same for a file that is read as it grows.
    Tail,
}

impl SourceKind {
    /// Whether a record without a time gets that of this host's clock as it is read.
    pub fn stamps_by_host(self) -> bool {
        matches!(self, Self::Pipe | Self::Tail)
    }
}

/// One source of a run.
#[derive(Debug, Clone)]
pub struct Source {
    /// The file, pipe or topic to read.
    pub endpoint: Endpoint,
    /// What its records are for.
    pub role: Role,
    /// Its position among the run's sources.
    pub number: usize,
    /// Whether it is the first source with its role.
    pub is_first: bool,
    /// Where to resume each split that an earlier run has begun, by partition.
    pub resume_points: BTreeMap<u32, ResumePoint>,
    /// The most memory to use for sorting a file, or for the messages fetched from a topic.
    pub buffer_bytes: usize,
    /// The memory budget of the whole process.
    pub memory_bytes: usize,
    /// For a topic, the id of the Kafka cluster on which an earlier run read it.
    pub cluster: Option<String>,
    /// What the run needs of its records, besides their fields.
    pub needs: RecordNeeds,
    /// The number of threads that decode a large text file for its reader.
    pub parsers: usize,
    /// What the log has said of the run's sources.
    pub message_counts: MessageCounts,
}

/// A source whose reader has been started.
pub struct StartedReader {
    /// The handle that gives the reader credit, and stops it when dropped.
    pub reader_handle: ReaderHandle,
    /// Whether the source is read as a file, a pipe or a topic.
    pub source_kind: SourceKind,
    /// The identity of the topic, if the source is one and its brokers report a cluster id.
    pub topic: Option<TopicId>,
}

/// The offsets to commit for a consumer group: each partition, with the next offset to read there.
pub type GroupOffsets = Vec<(u32, u64)>;

/// Where a record was found.
#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum Origin {
    /// In a file or pipe.
    Line {
        /// The file.
        source: String,
        /// The line or row, counted from 1.
        line: u64,
    },
    /// In a program's own rows, at this position from 0.
    Row(u64),
    /// In a topic.
    Message {
        /// The topic.
        source: String,
        /// The message's partition.
        partition: u32,
        /// The message's offset in that partition.
        offset: u64,
    },
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line { source, line } if source == "-" => write!(f, "standard input, line {line}"),
            Self::Line { source, line } => write!(f, "{source}, line {line}"),
            Self::Row(row) => write!(f, "row {row}"),
            Self::Message { source, partition, offset } => {
                write!(f, "{source}, partition {partition}, offset {offset}")
            }
        }
    }
}

/// The work of reading an open source, ready to be run on a thread.
pub(crate) type ReaderTask = Box<dyn FnOnce(&mut RecordSender) -> Result<(), Error> + Send>;

impl Source {
    /// The only source of a run with default settings, read from its start.
    pub fn new(endpoint: Endpoint, role: Role) -> Self {
        Self {
            endpoint,
            role,
            number: 0,
            is_first: true,
            resume_points: BTreeMap::new(),
            buffer_bytes: 1 << 20,
            memory_bytes: 1 << 30,
            cluster: None,
            needs: RecordNeeds::default(),
            parsers: 0,
            message_counts: MessageCounts::default(),
        }
    }

    /// How many of a cluster's `processes` read this source, counting from process 0.
    ///
    /// Only topics are shared out. Topics of queries are not, since queries in a paused process could not be
    /// answered by their deadlines. Topics of objects are not, since every process needs all objects.
    pub fn readers(&self, processes: usize) -> usize {
        if self.endpoint.is_topic() && !matches!(self.role, Role::Queries | Role::Objects) {
            processes
        } else {
            1
        }
    }

    /// Whether the readers hold the bodies of this source's records. Queries need the sequencer's attention. And a
    /// source that only one of several `processes` reads must have its records encoded by all.
    pub(crate) fn has_held_bodies(&self, processes: usize) -> bool {
        matches!(self.role, Role::Items | Role::Interests | Role::Events)
            && self.readers(processes) == processes
    }

    /// The source's name in log messages.
    pub(crate) fn name(&self) -> String {
        if self.endpoint == Endpoint::Standard { "standard input".into() } else { self.endpoint.to_string() }
    }

    /// Where an earlier run left this source, if it is a file.
    pub(crate) fn resume_point(&self) -> ResumePoint {
        self.resume_points.get(&0).copied().unwrap_or_default()
    }

    pub(crate) fn log(&self) -> SourceLog {
        SourceLog::new(self.name(), &self.message_counts)
    }

    /// Gathers what is known of this source's format before its bytes are seen.
    pub(crate) fn format_hints<'a>(&self, options: &'a ReadOptions) -> FormatHints<'a> {
        FormatHints {
            log: self.log(),
            role: self.role,
            format: options.format,
            encoding: options.encoding,
            fields: &options.fields,
            needs: self.needs,
            has_first_release_digest: self.resume_points.get(&0).is_some_and(|point| {
                point.last_read.position > 0 && point.last_read.version == DigestVersion::Bytes
            }),
        }
    }

    /// Makes a decoder for this source's records.
    pub(crate) fn decoder(&self, options: &ReadOptions) -> FrameDecoder {
        let fields = Decoder::new(self.log(), self.role, &options.fields, options.limits);
        FrameDecoder {
            fields,
            encoding: options.encoding,
            keeps_text: self.needs.text,
            keeps_row_json: self.needs.row_json,
        }
    }

    /// Describes an entry's `place` in this source.
    pub fn origin(&self, partition: u32, place: u64) -> Origin {
        let source = self.endpoint.to_string();
        match self.endpoint {
            Endpoint::Kafka(_) => Origin::Message { source, partition, offset: place },
            Endpoint::Rows(_) => Origin::Row(place),
            Endpoint::Path(_) | Endpoint::Standard | Endpoint::Pipe(_) => {
                Origin::Line { source, line: place }
            }
        }
    }

    /// The id of a record that has none. Only one split of each role gets bare numbers, or ids would clash.
    pub(crate) fn positional_id(&self, partition: u32, position: u64) -> Id {
        match &self.endpoint {
            _ if self.role == Role::Events => DEFAULT_KEY.into(),
            _ if self.is_first && partition == 0 => position.to_string().into(),
            Endpoint::Kafka(topic) => format!("{}/{partition}:{position}", topic.name).into(),
            file @ (Endpoint::Path(_) | Endpoint::Standard | Endpoint::Pipe(_) | Endpoint::Rows(_)) => {
                format!("{file}:{position}").into()
            }
        }
    }
}
