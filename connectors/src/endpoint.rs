//! How sources and sinks are named.

use std::fmt;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use streamlsh_core::{Invalid, invalid};

/// A path, `-`, or `kafka://HOST:PORT[,HOST:PORT]/TOPIC`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Endpoint {
    /// A file, or a named pipe.
    Path(PathBuf),
    /// Standard input or output.
    Standard,
    /// A Kafka topic.
    Kafka(Topic),
}

/// A Kafka topic and the brokers to ask for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Topic {
    pub(crate) brokers: String,
    pub(crate) name: String,
}

impl Endpoint {
    /// Whether it is in Kafka.
    pub fn is_topic(&self) -> bool {
        matches!(self, Self::Kafka(_))
    }

    /// Whether, as a source, it is there but can be read only once.
    pub fn is_pipe(&self) -> bool {
        let is_irregular = |path: &Path| path.metadata().is_ok_and(|found| !found.is_file());
        match self {
            Self::Path(path) => is_irregular(path),
            Self::Standard => is_irregular(Path::new("/dev/stdin")),
            Self::Kafka(_) => false,
        }
    }

    /// A name for it as a source that holds from any folder, and whichever brokers are asked.
    pub fn full_name(&self) -> String {
        let path = match self {
            Self::Path(path) => path,
            Self::Standard => Path::new("/dev/stdin"),
            Self::Kafka(topic) => return format!("kafka:{}", topic.name),
        };
        let whole =
            if path.exists() { path.canonicalize().ok().filter(|path| path.is_file()) } else { to_be(path) };
        whole.map_or_else(|| self.to_string(), |path| path.display().to_string())
    }

    /// Whether writing to `sink` would write to this topic or regular file, under whatever name.
    /// `-` stands for standard input here.
    pub fn is_overwritten_by(&self, sink: &Self) -> bool {
        let (own, path) = match (self, sink) {
            (Self::Kafka(a), Self::Kafka(b)) => return a == b,
            (Self::Path(own), Self::Path(path)) => (own.as_path(), path),
            (Self::Standard, Self::Path(path)) => (Path::new("/dev/stdin"), path),
            _ => return false,
        };
        match (own.metadata(), path.metadata()) {
            (Ok(a), Ok(b)) => a.is_file() && is_same_file(&a, &b),
            _ => to_be(own).is_some() && to_be(own) == to_be(path),
        }
    }
}

/// The whole path of a file that may not exist yet.
fn to_be(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
}

pub(crate) fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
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
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "kafka://{}/{}", self.brokers, self.name)
    }
}

/// One librdkafka property, written `KEY=VALUE`.
#[derive(Clone, PartialEq, Eq)]
pub struct KafkaSetting {
    pub(crate) key: String,
    pub(crate) value: String,
}

impl FromStr for KafkaSetting {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (key, value) = text.split_once('=').ok_or_else(|| invalid!("expected KEY=VALUE"))?;
        Ok(Self { key: key.trim().into(), value: value.into() })
    }
}

impl fmt::Debug for KafkaSetting {
    /// Leaves the value out, since it may be a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}=...", self.key)
    }
}
