//! Starts a job's readers, and connects a [`SourceMerger`] to them.

use std::collections::BTreeMap;

use crossbeam_channel::Sender;
use streamlsh_connectors::handoff::bodies::BodyStore;
use streamlsh_connectors::handoff::feed::{ReaderHandle, SplitId};
use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::record::head::BodySlot;
use streamlsh_connectors::source::{PartitionShare, StartedReader};

use super::host_clock::SystemClock;
use super::search_clock::SearchClock;
use super::split::SplitOptions;
use super::{SourceMerger, SourceOptions};
use crate::cluster::{Followers, Replies};
use crate::deadlines::DeadlineEvent;
use crate::job::memory;
use crate::state::CheckpointHeader;
use crate::{Control, Error, Job};

/// What the merger tells the readers of its sources.
pub(super) trait Readers {
    /// Returns one credit to the reader of each of `splits`, which may then send another chunk.
    fn grant(&self, splits: &[SplitId]);

    /// Takes a body of `split` from the process that holds it.
    fn fetch_body(&self, split: SplitId, slot: BodySlot) -> Result<Option<Entry>, Error>;

    /// Tells the reader of a pipe to deliver what it has read, and then to end.
    fn wind_up(&self, source: usize);
}

/// The reader threads of this process and of its followers. Dropping this stops those of this process.
struct RunningReaders<'a> {
    /// This process's reader of each source.
    handles: Vec<ReaderHandle>,
    /// How each source's partitions are divided among the processes.
    shares: Vec<PartitionShare>,
    followers: &'a Followers,
    bodies: &'a BodyStore,
}

impl Readers for RunningReaders<'_> {
    fn grant(&self, splits: &[SplitId]) {
        let mut by_reader = BTreeMap::<_, Vec<_>>::new();
        for &SplitId { source, partition } in splits {
            by_reader.entry((self.shares[source].reader_of(partition), source)).or_default().push(partition);
        }
        for ((process, source), partitions) in by_reader {
            match process {
                0 => self.handles[source].grant(partitions),
                _ => self.followers.grant(process, source, partitions),
            }
        }
    }

    fn fetch_body(&self, split: SplitId, slot: BodySlot) -> Result<Option<Entry>, Error> {
        match self.shares[split.source].reader_of(split.partition) {
            0 => Ok(self.bodies.take_one(slot)),
            process => self.followers.fetch_body(process, slot),
        }
    }

    fn wind_up(&self, source: usize) {
        self.handles[source].wind_up();
    }
}

impl<'a> SourceMerger<'a> {
    /// Starts reading the job's sources where `past` left them, on all processes, and returns their merger.
    pub(crate) fn open(
        job: &Job,
        past: &CheckpointHeader,
        followers: &'a Followers,
        control: &'a Control,
        deadline_events: Option<Sender<DeadlineEvent>>,
    ) -> Result<Self, Error> {
        let (sender, events) = followers.event_channel();
        let sources = past.resumed_sources(job);
        let share = job.share();
        let mut readers =
            RunningReaders { handles: Vec::new(), shares: Vec::new(), followers, bodies: control.bodies() };
        let mut options = Vec::new();
        let mut starter = job.reader_starter(sender.clone(), control);
        for (source, saved) in sources.iter().zip(&past.sources) {
            let StartedReader { reader_handle, source_kind, topic } = starter.start(source)?;
            let processes = source.readers(share.processes);
            readers.handles.push(reader_handle);
            readers.shares.push(PartitionShare { processes, ..share });
            options.push(SourceOptions {
                name: source.endpoint.to_string(),
                topic,
                readers: processes,
                splits: SplitOptions {
                    role: source.role,
                    lateness: job.lateness,
                    idle: job.idle.into(),
                    source_kind,
                },
                progress: job.state.is_some().then(|| saved.splits.clone()),
            });
        }
        starter.finish(memory::buffer_bytes(job))?;
        memory::check(job, control.extra_memory().bytes() as u64)?;
        followers.read(&sources);
        let replies = Replies::new(job, followers);
        let max_held_bytes = memory::buffer_bytes(job);
        Ok(Self {
            own_calls: job.calls(),
            keep_alive: job.is_served().then_some(sender),
            deadline_events,
            max_skew: job.max_skew,
            search_clock: SearchClock::new(past.latest, past.is_live),
            ..Self::new(options, max_held_bytes, events, Box::new(readers), replies, control, &SystemClock)
        })
    }
}
