//! What the log says of how a source is read. The shards of a folder would all say the same, so a message is
//! logged only for the first few sources that have it.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::{Arc, Mutex};

use tracing::Level;
use xxhash_rust::xxh3::xxh3_64;

use crate::ignore_poison;

/// The most sources for which one message is logged.
const MOST_REPEATS: u32 = 5;

/// The most different messages that are counted.
const MOST_MESSAGES: usize = 4096;

/// How often each message has been logged in a run, by its hash. Clones share the counts.
#[derive(Debug, Clone, Default)]
pub struct MessageCounts(Arc<Mutex<HashMap<u64, u32>>>);

/// Logs the messages about one source.
#[derive(Clone)]
pub(crate) struct SourceLog {
    /// The source's name, which ends in its file's extension if it has one.
    pub(crate) name: String,
    counts: MessageCounts,
}

impl SourceLog {
    pub(crate) fn new(name: String, counts: &MessageCounts) -> Self {
        Self { name, counts: counts.clone() }
    }

    pub(crate) fn info(&self, message: impl Display) {
        if let Some(line) = tracing::enabled!(Level::INFO).then(|| self.line(&message)).flatten() {
            tracing::info!("{line}");
        }
    }

    pub(crate) fn warn(&self, message: impl Display) {
        if let Some(line) = tracing::enabled!(Level::WARN).then(|| self.line(&message)).flatten() {
            tracing::warn!("{line}");
        }
    }

    /// Counts `message`, and returns its line unless it has been logged enough.
    fn line(&self, message: &dyn Display) -> Option<String> {
        let (message, mut counts) = (message.to_string(), ignore_poison(self.counts.0.lock()));
        if counts.len() == MOST_MESSAGES {
            counts.clear();
        }
        let count = counts.entry(xxh3_64(message.as_bytes())).or_default();
        *count = count.saturating_add(1);
        let end = if *count == MOST_REPEATS { " (this is not logged for further sources)" } else { "" };
        (*count <= MOST_REPEATS).then(|| format!("{}: {message}{end}", self.name))
    }
}
