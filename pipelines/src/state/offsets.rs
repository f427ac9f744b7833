//! Commits consumer-group offsets after each checkpoint, on threads that a broker may hold up.

use std::time::Duration;

use streamlsh_connectors::source::Offsets;

use super::Header;
use crate::Job;
use crate::sync::Outboxes;

/// How long the end of a run waits for the last commits.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Committers {
    /// The number of each one's source.
    topics: Vec<usize>,
    outboxes: Outboxes<Offsets>,
}

impl Committers {
    pub(super) fn start(job: &Job) -> Self {
        let sources: Vec<_> = job.sources().into_iter().filter(|source| source.endpoint.is_topic()).collect();
        let topics = sources.iter().map(|source| source.number).collect();
        let committers = sources.into_iter().map(|source| {
            let settings = job.read.kafka.clone();
            // Its reader has the same settings, and reports what is wrong with them.
            move |offsets| _ = source.commit_all(&settings, &offsets)
        });
        Self { topics, outboxes: Outboxes::start(PATIENCE, committers) }
    }

    pub(super) fn commit(&self, header: &Header) {
        for (outbox, &source) in self.topics.iter().enumerate() {
            let lanes = header.sources[source].lanes.iter();
            self.outboxes
                .send(outbox, lanes.map(|(&partition, lane)| (partition, lane.reprise().skip)).collect());
        }
    }
}
