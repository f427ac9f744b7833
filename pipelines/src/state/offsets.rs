//! Commits consumer-group offsets after each checkpoint, on threads that a broker may hold up.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::source::Offsets;

use super::Header;
use crate::Job;

/// How long the end of a run waits for the last commits.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Committers {
    /// Each with the number of its source.
    topics: Vec<(usize, Sender<Offsets>)>,
    /// Disconnects when all threads have ended.
    done: Receiver<()>,
}

impl Committers {
    pub(super) fn start(job: &Job) -> Self {
        let (running, done) = crossbeam_channel::bounded::<()>(0);
        let mut topics = Vec::new();
        for source in job.sources().into_iter().filter(|source| source.endpoint.is_topic()) {
            let ((sender, offsets), running, settings) =
                (crossbeam_channel::unbounded(), running.clone(), job.read.kafka.clone());
            topics.push((source.number, sender));
            std::thread::spawn(move || {
                // Its reader has the same settings, and reports what is wrong with them.
                let _ = source.commit_all(&settings, &offsets);
                drop(running);
            });
        }
        Self { topics, done }
    }

    pub(super) fn commit(&self, header: &Header) {
        for (source, sender) in &self.topics {
            let lanes = header.sources[*source].lanes.iter();
            let _ = sender.send(lanes.map(|(&partition, lane)| (partition, lane.reprise().skip)).collect());
        }
    }
}

impl Drop for Committers {
    fn drop(&mut self) {
        self.topics.clear();
        let _ = self.done.recv_timeout(PATIENCE);
    }
}
