//! How sources and sinks are named.

use std::fmt;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use crossbeam_channel::Receiver;
use rustix::fs::{OFlags, fcntl_getfl};
use streamlsh_core::{Invalid, invalid};

use crate::record::entry::Entry;

/// A source or a sink. Parse one from a path, `-` or `kafka://HOST:PORT[,HOST:PORT]/TOPIC`, or make a
/// [`pipe`](Self::pipe).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Endpoint {
    /// A file or a named pipe. A source may also be a folder or a glob, and the sink of `dedup`'s records a folder.
    Path(PathBuf),
    /// Standard input or output.
    Standard,
    #[doc(hidden)]
    Kafka(Topic),
    #[doc(hidden)]
    Pipe(Pipe),
    #[doc(hidden)]
    Rows(RowChannel),
}

/// The cells of one row of a table, as `Columns` encodes them for Parquet. A cell may have no value.
pub type RowCells<'a> = dyn Iterator<Item = Option<&'a [u8]>> + 'a;

/// What a sink of rows calls with each.
pub(crate) type RowTaker = Arc<dyn Fn(&mut RowCells<'_>) + Send + Sync>;

/// Rows that pass between a job and the program that runs it, with no format between.
#[derive(Clone)]
pub enum RowChannel {
    /// Chunks of records. They count as a file, which ends when the channel closes.
    Source(Arc<Receiver<Vec<Entry>>>),
    /// The rows of a table.
    Sink(RowTaker),
}

impl PartialEq for RowChannel {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Source(own), Self::Source(other)) => Arc::ptr_eq(own, other),
            (Self::Sink(own), Self::Sink(other)) => Arc::ptr_eq(own, other),
            _ => false,
        }
    }
}

impl Eq for RowChannel {}

impl fmt::Debug for RowChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RowChannel")
    }
}

/// One end of a pipe of this process.
#[derive(Debug, Clone)]
pub struct Pipe {
    name: String,
    end: Arc<OwnedFd>,
}

impl PartialEq for Pipe {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.end, &other.end)
    }
}

impl Eq for Pipe {}

/// A Kafka topic and the brokers to ask for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Topic {
    pub(crate) brokers: String,
    pub(crate) name: String,
}

/// Identifies a topic, whatever addresses its brokers are reached by.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TopicId {
    /// The id of its cluster.
    pub cluster: String,
    pub(crate) name: String,
}

impl Endpoint {
    /// An `end` of a [`std::io::pipe`], by which your own code writes records or reads answers.
    ///
    /// The `name` serves as a file's name would: in messages, in a saved state, and for detecting the format.
    /// The reader of the answers sees the end of the pipe only once this endpoint, and the job that holds it,
    /// have been dropped.
    pub fn pipe(name: impl Into<String>, end: impl Into<OwnedFd>) -> Self {
        Self::Pipe(Pipe { name: name.into(), end: Arc::new(end.into()) })
    }

    /// A source of the records that come in `chunks`.
    #[doc(hidden)]
    pub fn row_source(chunks: Receiver<Vec<Entry>>) -> Self {
        Self::Rows(RowChannel::Source(chunks.into()))
    }

    /// A sink that calls `take` with each row of its table.
    #[doc(hidden)]
    pub fn row_sink(take: impl Fn(&mut RowCells<'_>) + Send + Sync + 'static) -> Self {
        Self::Rows(RowChannel::Sink(Arc::new(take)))
    }

    /// Whether this is one of those two.
    #[doc(hidden)]
    pub fn is_of_rows(&self) -> bool {
        matches!(self, Self::Rows(_))
    }

    /// Duplicates the descriptor of this pipe, or of the `standard` stream if this is no pipe.
    pub(crate) fn descriptor(&self, standard: impl AsFd) -> io::Result<File> {
        let own = if let Self::Pipe(pipe) = self { pipe.end.as_fd() } else { standard.as_fd() };
        own.try_clone_to_owned().map(File::from)
    }

    /// The path of a file or the name of a pipe, either of which may have an extension.
    #[doc(hidden)]
    pub fn file_name(&self) -> Option<&Path> {
        if let Self::Pipe(pipe) = self { Some(pipe.name.as_ref()) } else { self.path().map(PathBuf::as_path) }
    }

    /// The path of a file, a folder or a named pipe.
    #[doc(hidden)]
    pub fn as_path(&self) -> Option<&Path> {
        self.path().map(PathBuf::as_path)
    }

    pub(crate) fn path(&self) -> Option<&PathBuf> {
        if let Self::Path(path) = self { Some(path) } else { None }
    }

    /// Whether this is a Kafka topic.
    #[doc(hidden)]
    pub fn is_topic(&self) -> bool {
        matches!(self, Self::Kafka(_))
    }

    /// Whether this is a folder, or ends in a slash as the name of one may.
    #[doc(hidden)]
    pub fn is_folder(&self) -> bool {
        self.path().is_some_and(|path| path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/"))
    }

    /// Whether this, as a source, exists but can be read only once.
    #[doc(hidden)]
    pub fn is_pipe(&self) -> bool {
        match self {
            Self::Path(_) | Self::Standard | Self::Pipe(_) => {
                self.source_metadata().is_ok_and(|found| !found.is_file())
            }
            Self::Kafka(_) | Self::Rows(_) => false,
        }
    }

    /// Whether this, as a sink, lets a resumed run find what an earlier one has written.
    #[doc(hidden)]
    pub fn can_be_resumed(&self) -> bool {
        match self {
            Self::Path(path) => path.metadata().ok().is_none_or(|found| found.is_file()),
            Self::Standard | Self::Pipe(_) | Self::Rows(_) => false,
            Self::Kafka(_) => true,
        }
    }

    /// Fails if this is the wrong end of a pipe. A reader would wait for ever on an end that is open only for
    /// writing.
    pub(crate) fn check_end(&self, is_source: bool) -> Result<(), crate::Error> {
        let wrong = if is_source { OFlags::WRONLY } else { OFlags::RDONLY };
        match self {
            Self::Pipe(pipe)
                if fcntl_getfl(&*pipe.end).is_ok_and(|flags| flags & OFlags::ACCMODE == wrong) =>
            {
                Err(crate::Error::at(self, "this is the wrong end of the pipe"))
            }
            _ => Ok(()),
        }
    }

    /// The metadata of the file or pipe, with `-` taken as standard input.
    pub(crate) fn source_metadata(&self) -> io::Result<Metadata> {
        self.path().map_or_else(|| self.descriptor(io::stdin())?.metadata(), |path| path.metadata())
    }

    /// A name for this source that does not depend on the working folder, or on the brokers' addresses.
    #[doc(hidden)]
    pub fn full_name(&self) -> String {
        let path = match self {
            Self::Path(path) => path,
            Self::Standard => Path::new("/dev/stdin"),
            Self::Kafka(topic) => return format!("kafka:{}", topic.name),
            Self::Pipe(_) | Self::Rows(_) => return self.to_string(),
        };
        let whole = if path.exists() {
            path.canonicalize().ok().filter(|path| path.is_file())
        } else {
            future_path(path)
        };
        whole.map_or_else(|| self.to_string(), |path| path.display().to_string())
    }

    /// Whether writing to `sink` would write to this topic or regular file, under whatever name.
    /// `-` stands for standard input here.
    #[doc(hidden)]
    pub fn is_overwritten_by(&self, sink: &Self) -> bool {
        let (own, path) = match (self, sink) {
            (Self::Kafka(a), Self::Kafka(b)) => return a == b,
            (Self::Path(own), Self::Path(path)) => (own.as_path(), path),
            (Self::Standard, Self::Path(path)) => (Path::new("/dev/stdin"), path),
            _ => return false,
        };
        match (own.metadata(), path.metadata()) {
            (Ok(a), Ok(b)) => a.is_file() && is_same_file(&a, &b),
            _ => future_path(own).is_some() && future_path(own) == future_path(path),
        }
    }
}

/// The canonical path of a file that may not exist yet, though its folder must.
fn future_path(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
}

/// Whether both describe the same inode.
pub(crate) fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

/// Syncs the folder that holds `path`, which makes a new name in it durable. A folder that may not be listed
/// cannot be synced, and is passed over.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    match path.canonicalize()?.parent().map(File::open) {
        Some(Err(error)) if error.kind() != io::ErrorKind::PermissionDenied => Err(error),
        Some(Ok(folder)) => folder.sync_all(),
        _ => Ok(()),
    }
}

impl FromStr for Endpoint {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let Some(address) = text.strip_prefix("kafka://") else {
            return match text {
                "" => Err(invalid!("expected a path, - or kafka://HOST:PORT/TOPIC")),
                "-" => Ok(Self::Standard),
                _ => Ok(Self::Path(text.into())),
            };
        };
        let (brokers, name) = address.split_once('/').unwrap_or((address, ""));
        let is_legal = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
        if brokers.is_empty() || name.is_empty() || !name.chars().all(is_legal) {
            return Err(invalid!(
                "expected kafka://HOST:PORT[,HOST:PORT]/TOPIC, with a topic of letters, digits and ._-"
            ));
        }
        Ok(Self::Kafka(Topic { brokers: brokers.into(), name: name.into() }))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Standard => f.write_str("-"),
            Self::Kafka(topic) => topic.fmt(f),
            Self::Pipe(pipe) => f.write_str(&pipe.name),
            Self::Rows(_) => f.write_str("the column"),
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "kafka://{}/{}", self.brokers, self.name)
    }
}
