//! Commits consumer-group offsets after each checkpoint. Each topic has a thread for this, so that a slow
//! broker does not hold up checkpoints.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::time::Duration;

use streamlsh_connectors::source::GroupOffsets;

use super::CheckpointHeader;
use crate::Job;
use crate::sync::Outboxes;

/// How long the end of a run waits for the last commits.
const TIMEOUT: Duration = Duration::from_secs(3);

/// How the names of generated groups begin. States of the first release store no group, and use this as the
/// whole name.
const GROUP_PREFIX: &str = "streamlsh";

/// Generates a unique consumer group for a new state in `folder`. Two jobs in one group would overwrite each
/// other's commits.
pub(super) fn new_group(folder: &Path) -> String {
    let name = folder.file_stem().unwrap_or_default().to_string_lossy();
    let name: String = name.chars().filter(|&c| c.is_ascii_alphanumeric() || c == '-').take(64).collect();
    format!("{GROUP_PREFIX}-{name}-{:08x}", RandomState::new().hash_one(()) as u32)
}

/// The threads that commit offsets, one for each source that is a topic.
pub(super) struct Committers {
    /// For each outbox, the number of its source.
    topics: Vec<usize>,
    outboxes: Outboxes<GroupOffsets>,
}

impl Committers {
    pub(super) fn start(job: &Job, header: &CheckpointHeader) -> Self {
        let sources: Vec<_> = job.sources().into_iter().filter(|source| source.endpoint.is_topic()).collect();
        let topics = sources.iter().map(|source| source.number).collect();
        let settings = job.read.source_settings();
        let group = settings.get("group.id").or(header.group.as_deref()).unwrap_or(GROUP_PREFIX);
        if !sources.is_empty() {
            tracing::info!("offsets are committed for the group `{group}`");
        }
        let committers = sources.into_iter().map(|source| {
            let (settings, group) = (settings.clone(), group.to_owned());
            // An error is ignored here, because the topic's reader has the same settings and reports what is
            // wrong with them.
            move |offsets| _ = source.commit_all(&settings, &group, &offsets)
        });
        Self { topics, outboxes: Outboxes::start(TIMEOUT, committers) }
    }

    /// Queues a commit, for each partition, of the offset up to which `header` covers every record.
    pub(super) fn commit(&self, header: &CheckpointHeader) {
        for (outbox, &source) in self.topics.iter().enumerate() {
            let splits = header.sources[source].splits.iter();
            self.outboxes.send(
                outbox,
                splits.map(|(&partition, split)| (partition, split.resume_point().skip)).collect(),
            );
        }
    }
}
