//! All of a checkpoint that is not a memento, and how it is fitted to the job that resumes it.
//!
//! These types, and those within them, are a stored format: their names may be added to, never changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::entry::Role;
use streamlsh_connectors::offset::SplitOffset;
use streamlsh_connectors::sink::SinkPosition;
use streamlsh_connectors::source::Source;
use streamlsh_core::base::clock::{Clock, MAX_COUNT};
use streamlsh_core::base::time::Time;
use streamlsh_core::plan::Plan;
use streamlsh_core::record::Kind;
use streamlsh_core::text::TermWeights;
use streamlsh_core::{Invalid, invalid};
use xxhash_rust::xxh3::xxh3_64;

use super::{Answered, KeyIds, SplitProgress};
use crate::job::Settings;
use crate::{Endpoint, Job};

/// Sources and sinks that are no longer given are remembered, in case they come again: the latest, this many.
const MAX_RETIRED: usize = 10_000;

/// An endpoint is known by either, so that the job can be moved as a whole or run from another folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct EndpointName {
    pub(super) given: String,
    /// A hash of [`Endpoint::full_name`].
    full: u64,
}

impl EndpointName {
    pub(crate) fn of(endpoint: &Endpoint) -> Self {
        Self { given: endpoint.to_string(), full: xxh3_64(endpoint.full_name().as_bytes()) }
    }

    /// The ways in which two can be the same endpoint, from the surer.
    const MATCHERS: [fn(&Self, &Self) -> bool; 2] =
        [|a, b| a.given == b.given && a.given != "-", |a, b| a.full == b.full];
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedSource {
    pub(super) name: EndpointName,
    role: Role,
    /// Whether its records without ids get bare numbers.
    is_first: bool,
    pub(crate) has_accepted: bool,
    /// By partition. Empty until it has been opened.
    #[serde(rename = "lanes")]
    pub(crate) splits: BTreeMap<u32, SplitProgress>,
    /// For a topic, the id of its cluster and the last record of each partition, by which it is recognised.
    #[serde(default)]
    pub(crate) cluster: Option<String>,
    #[serde(default)]
    pub(crate) last_records: BTreeMap<u32, SplitOffset>,
}

/// What was chosen from the first items.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedIndex {
    pub(crate) plan: Plan,
    pub(crate) weights: Arc<TermWeights>,
    /// Whether any run has had interests.
    #[serde(rename = "has_ledger")]
    pub(crate) tracks_interests: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CheckpointHeader {
    pub(crate) settings: Settings,
    /// Those of the job, in its order, and then the retired ones.
    pub(crate) sources: Vec<SavedSource>,
    pub(crate) sinks: Vec<(EndpointName, SinkPosition)>,
    pub(crate) clock: Clock,
    /// The time of the latest record.
    pub(crate) latest: Time,
    pub(crate) kind: Option<Kind>,
    /// The items, or objects, of all runs so far.
    pub(crate) items: u64,
    pub(crate) index: Option<SavedIndex>,
    /// The frames of the write log that it covers.
    #[serde(default)]
    pub(crate) logged: u64,
    /// The items that callers have written without ids.
    #[serde(default)]
    pub(crate) unnamed: u64,
    /// Whether a server has found the stream to run by the wall clock.
    #[serde(default)]
    pub(crate) is_live: bool,
    /// The consumer group for commits, unless `group.id` names one. The first release's states all share one.
    #[serde(default)]
    pub(crate) group: Option<String>,
    #[serde(default)]
    pub(crate) answered: Answered,
    #[serde(default)]
    pub(crate) keys: KeyIds,
}

impl CheckpointHeader {
    /// That of a stream that has not begun.
    pub(crate) fn new(job: &Job, settings: Settings) -> Self {
        Self {
            settings,
            sources: Vec::new(),
            sinks: Vec::new(),
            clock: Clock::default(),
            latest: Time::START,
            kind: None,
            items: 0,
            index: None,
            logged: 0,
            unnamed: 0,
            is_live: false,
            group: None,
            answered: Answered::default(),
            keys: KeyIds::default(),
        }
        .fitted_to(job)
    }

    /// Whether a run can have written it.
    pub(super) fn check(&self) -> Result<(), Invalid> {
        if let Some(index) = &self.index {
            index.plan.check()?;
        }
        let fits = |index: &SavedIndex| index.weights.are_possible() && self.kind == Some(index.plan.kind());
        let splits = self.sources.iter().flat_map(|source| source.splits.values());
        let counts = splits.map(SplitProgress::furthest).chain([self.items, self.logged, self.unnamed]);
        if self.index.as_ref().is_none_or(fits) && self.clock.is_possible() && counts.max() < Some(MAX_COUNT)
        {
            return Ok(());
        }
        Err(invalid!("its counts or weights are impossible"))
    }

    /// Puts the sources in the order of `job`, with its new ones among them.
    pub(super) fn fitted_to(mut self, job: &Job) -> Self {
        let mut unmatched = std::mem::take(&mut self.sources);
        let wanted: Vec<_> =
            job.sources().iter().map(|source| (EndpointName::of(&source.endpoint), source.role)).collect();
        let mut known = vec![None; wanted.len()];
        for is_same in EndpointName::MATCHERS {
            for ((name, role), known) in wanted.iter().zip(&mut known).filter(|(_, known)| known.is_none()) {
                let index =
                    unmatched.iter().position(|other| other.role == *role && is_same(name, &other.name));
                *known = index.map(|index| unmatched.remove(index));
            }
        }
        let all = unmatched.iter().chain(known.iter().flatten());
        let mut roles_with_a_first: BTreeSet<_> =
            all.filter(|source| source.is_first).map(|source| source.role).collect();
        for ((name, role), known) in wanted.into_iter().zip(known) {
            self.sources.push(match known {
                Some(source) => SavedSource { name, ..source },
                None => SavedSource {
                    name,
                    role,
                    is_first: roles_with_a_first.insert(role),
                    has_accepted: false,
                    splits: BTreeMap::new(),
                    cluster: None,
                    last_records: BTreeMap::new(),
                },
            });
        }
        // The first of each role stays, or a later source would take its ids.
        let is_kept = |(index, other): &(usize, SavedSource)| *index < MAX_RETIRED || other.is_first;
        self.sources.extend(unmatched.into_iter().enumerate().filter(is_kept).map(|(_, other)| other));
        self
    }

    /// The job's sources, each to be read from where it was left.
    pub(crate) fn resumed_sources(&self, job: &Job) -> Vec<Source> {
        let resumed = |(source, saved): (Source, &SavedSource)| {
            let resume_point = |(&partition, split): (&u32, &SplitProgress)| {
                let mut point = split.resume_point();
                if source.endpoint.is_topic() {
                    // A partition's furthest offset may hold a transaction marker, so the proof is its last real record.
                    point.proof = saved.last_records.get(&partition).copied().unwrap_or_default();
                }
                (partition, point)
            };
            let resume_points = saved.splits.iter().map(resume_point).collect();
            Source { is_first: saved.is_first, resume_points, cluster: saved.cluster.clone(), ..source }
        };
        job.sources().into_iter().zip(&self.sources).map(resumed).collect()
    }

    fn find_sink(&self, name: &EndpointName) -> Option<usize> {
        EndpointName::MATCHERS
            .iter()
            .find_map(|is_same| self.sinks.iter().position(|(other, _)| is_same(name, other)))
    }

    pub(crate) fn position_of(&self, sink: &Endpoint) -> Option<SinkPosition> {
        self.find_sink(&EndpointName::of(sink)).map(|index| self.sinks[index].1.clone())
    }

    /// Those of other runs are kept, or the next run to use one would take it for new and empty it.
    pub(crate) fn note_sink(&mut self, name: &EndpointName, position: Option<SinkPosition>) {
        if let Some(index) = self.find_sink(name) {
            self.sinks.remove(index);
        }
        if let Some(position) = position {
            self.sinks.insert(0, (name.clone(), position));
        }
        self.sinks.truncate(MAX_RETIRED);
    }

    /// Whether it would mislead a run that follows a crash about a source or sink, which is now as in `opened`.
    pub(crate) fn is_outdated_by(&self, opened: &Self, job: &Job) -> bool {
        let is_new =
            |(source, saved): (&Endpoint, &SavedSource)| source.is_topic() && saved.splits.is_empty();
        let has_restarted = |sink: &Endpoint| match (opened.position_of(sink), self.position_of(sink)) {
            (Some(now), Some(saved)) => now.is_before(&saved),
            _ => sink.is_topic(),
        };
        job.inputs().zip(&self.sources).any(is_new)
            || job.output.iter().chain(&job.rejects).any(has_restarted)
    }
}
