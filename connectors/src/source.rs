//! Describes a source and how to read it. The code that starts its reader is in `open_source`.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::AtomicU64;

use serde::Serialize;
use streamlsh_core::record::{Id, Limits};

use crate::Error;
use crate::endpoint::{Endpoint, TopicId};
use crate::entry::Role;
use crate::feed::{ReaderHandle, RecordSender};
use crate::fields::{Decoder, Fields};
use crate::format::{Encoding, Format, FormatHints, FrameDecoder};
use crate::kafka_settings::{ClientSettings, KafkaSetting};
use crate::offset::ResumePoint;
use crate::token::TokenCommand;

/// The key of the events that have none.
const DEFAULT_KEY: &str = "default";

/// How all of a run's sources are read.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format of the records; told from each source's name and first bytes if unset.
    pub format: Option<Format>,
    /// That of text which is neither UTF-8 nor marked as UTF-16.
    pub encoding: Option<Encoding>,
    /// The user's own names for fields.
    pub fields: Fields,
    /// The limits of a query that sets none itself.
    pub limits: Limits,
    /// Sort files by time first.
    pub sort: bool,
    /// End each Kafka partition where it ended at start-up.
    pub until_end: bool,
    /// Go on, with a warning, if a topic has lost records that were yet to be read.
    pub accept_gaps: bool,
    /// librdkafka properties, for sinks too.
    pub kafka: Vec<KafkaSetting>,
    /// Those for sources alone, which win over `kafka`.
    pub kafka_in: Vec<KafkaSetting>,
    /// Those for sinks alone, which win over `kafka`.
    pub kafka_out: Vec<KafkaSetting>,
    /// Where clients that log in with OAUTHBEARER get their tokens.
    pub kafka_token_command: Option<TokenCommand>,
}

impl ReadOptions {
    /// Those of the clients that read topics.
    #[doc(hidden)]
    pub fn source_settings(&self) -> ClientSettings {
        ClientSettings::new(self.kafka.iter().chain(&self.kafka_in), self.kafka_token_command.clone())
    }

    /// Those of the clients that write topics, and read them back.
    #[doc(hidden)]
    pub fn sink_settings(&self) -> ClientSettings {
        ClientSettings::new(self.kafka.iter().chain(&self.kafka_out), self.kafka_token_command.clone())
    }
}

/// This process's place among those that share a topic's partitions.
#[derive(Debug, Clone, Copy)]
pub struct PartitionShare {
    /// This process.
    pub process: usize,
    /// How many there are.
    pub processes: usize,
}

impl PartitionShare {
    /// The process that reads `partition`. A file is partition 0.
    pub fn reader_of(self, partition: u32) -> usize {
        partition as usize % self.processes
    }

    /// Those of these partitions that this process reads.
    pub fn partitions(self, numbers: Range<u32>) -> impl Iterator<Item = u32> {
        numbers.filter(move |&number| self.reader_of(number) == self.process)
    }
}

/// How much of the run's files has been read, as they are stored.
#[derive(Debug, Default)]
pub struct ByteCount {
    /// Bytes read so far.
    pub read: AtomicU64,
    /// The size of all regular files.
    pub total: AtomicU64,
}

/// How a source's records come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SourceKind {
    /// All are there, and the source ends.
    File,
    /// As a writer sends them.
    Pipe,
    /// From a backlog, and then as they are produced.
    Topic,
}

/// One source of a run.
#[derive(Debug, Clone)]
pub struct Source {
    /// Where it is.
    pub endpoint: Endpoint,
    /// What its records are for.
    pub role: Role,
    /// Its position among the run's sources.
    pub number: usize,
    /// Whether it is the first source with its role.
    pub is_first: bool,
    /// By partition, for the lanes that an earlier run has begun.
    pub resume_points: BTreeMap<u32, ResumePoint>,
    /// The most memory for sorting it, or for what is fetched from its brokers.
    pub buffer_bytes: usize,
    /// The whole budget of the process.
    pub memory_bytes: usize,
    /// The id of the Kafka cluster on which an earlier run has read it.
    pub cluster: Option<String>,
    /// Whether its entries carry their whole Kafka messages, to be passed on.
    pub keeps_envelopes: bool,
    /// Whether the run may write its records out again. Only then are the rows of a binary format given an
    /// [`Entry::text`](crate::entry::Entry::text).
    pub keeps_text: bool,
}

/// A source whose reader has been started.
pub struct StartedReader {
    /// The handle on that reader.
    pub reader_handle: ReaderHandle,
    /// How its records come.
    pub source_kind: SourceKind,
    /// Which topic it is, if it is one whose brokers say.
    pub topic: Option<TopicId>,
}

/// The next offset of each partition.
pub type GroupOffsets = Vec<(u32, u64)>;

/// Where a record was found.
#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum Origin {
    /// In a file or pipe.
    Line {
        /// The file.
        source: String,
        /// Counted from 1.
        line: u64,
    },
    /// In a topic.
    Message {
        /// The topic.
        source: String,
        /// Its partition.
        partition: u32,
        /// Its offset there.
        offset: u64,
    },
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line { source, line } if source == "-" => write!(f, "standard input, line {line}"),
            Self::Line { source, line } => write!(f, "{source}, line {line}"),
            Self::Message { source, partition, offset } => {
                write!(f, "{source}, partition {partition}, offset {offset}")
            }
        }
    }
}

/// An open source, which only needs a thread to run on.
pub(crate) type ReaderTask = Box<dyn FnOnce(&mut RecordSender) -> Result<(), Error> + Send>;

impl Source {
    /// How many of a cluster's `processes` read it, from process 0 on. Queries are not shared out, or
    /// a paused process would hide some from their deadlines. Nor are objects, which every process needs.
    pub fn readers(&self, processes: usize) -> usize {
        if self.endpoint.is_topic() && !matches!(self.role, Role::Queries | Role::Objects) {
            processes
        } else {
            1
        }
    }

    /// What the log calls it.
    pub(crate) fn name(&self) -> String {
        if self.endpoint == Endpoint::Standard { "standard input".into() } else { self.endpoint.to_string() }
    }

    /// Gathers what is known of this source's format before its bytes are seen.
    pub(crate) fn format_hints<'a>(&self, options: &'a ReadOptions) -> FormatHints<'a> {
        FormatHints {
            name: self.name(),
            role: self.role,
            format: options.format,
            encoding: options.encoding,
            fields: &options.fields,
        }
    }

    /// Makes a decoder for this source's records.
    pub(crate) fn decoder(&self, options: &ReadOptions) -> FrameDecoder {
        let fields = Decoder::new(self.name(), self.role, &options.fields, options.limits);
        FrameDecoder { fields, encoding: options.encoding, keeps_text: self.keeps_text }
    }

    /// Describes an entry's `place` in this source.
    pub fn origin(&self, partition: u32, place: u64) -> Origin {
        let source = self.endpoint.to_string();
        match self.endpoint {
            Endpoint::Kafka(_) => Origin::Message { source, partition, offset: place },
            _ => Origin::Line { source, line: place },
        }
    }

    /// The id of a record that has none. Only one lane can use bare numbers, or ids would clash.
    pub(crate) fn positional_id(&self, partition: u32, position: u64) -> Id {
        match &self.endpoint {
            _ if self.role == Role::Events => DEFAULT_KEY.into(),
            _ if self.is_first && partition == 0 => position.to_string().into(),
            Endpoint::Kafka(topic) => format!("{}/{partition}:{position}", topic.name).into(),
            file => format!("{file}:{position}").into(),
        }
    }
}
