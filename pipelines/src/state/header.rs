//! All of a checkpoint that is not a memento, and how it is fitted to the job that resumes it.
//!
//! These types, and those within them, are a stored format: their names may be added to, never changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::entry::Role;
use streamlsh_connectors::sink::Position;
use streamlsh_connectors::source::Source;
use streamlsh_core::clock::Clock;
use streamlsh_core::plan::Plan;
use streamlsh_core::record::Kind;
use streamlsh_core::text::TermWeights;
use streamlsh_core::time::Time;
use xxhash_rust::xxh3::xxh3_64;

use super::Progress;
use crate::{Endpoint, Job};

/// Sources that are no longer given are remembered, in case they come again: the latest, this many.
const MAX_RETIRED_SOURCES: usize = 10_000;

/// By flag, as text.
pub(crate) type Settings = Vec<(String, String)>;

/// An endpoint is known by either, so that the job can be moved as a whole or run from another folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Name {
    pub(super) given: String,
    /// A hash of [`Endpoint::full_name`].
    full: u64,
}

impl Name {
    pub(crate) fn of(endpoint: &Endpoint) -> Self {
        Self { given: endpoint.to_string(), full: xxh3_64(endpoint.full_name().as_bytes()) }
    }

    /// Which of `names` is this one's endpoint.
    fn find_among<'a>(&self, names: impl Iterator<Item = (usize, &'a Self)> + Clone) -> Option<usize> {
        let is_as_given = |(_, other): &(_, &Self)| other.given == self.given && self.given != "-";
        let by_full_name = || names.clone().find(|(_, other)| other.full == self.full);
        names.clone().find(is_as_given).or_else(by_full_name).map(|(index, _)| index)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedSource {
    pub(super) name: Name,
    role: Role,
    /// Whether its records without ids get bare numbers.
    is_first: bool,
    pub(crate) has_accepted: bool,
    /// By partition. Empty until it has been opened.
    pub(crate) lanes: BTreeMap<u32, Progress>,
}

/// What was chosen from the first items.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedIndex {
    pub(crate) plan: Plan,
    pub(crate) weights: Arc<TermWeights>,
    /// Whether any run has had interests.
    pub(crate) has_ledger: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(super) settings: Settings,
    /// Those of the job, in its order, and then the retired ones.
    pub(crate) sources: Vec<SavedSource>,
    pub(crate) sinks: Vec<(Name, Position)>,
    pub(crate) clock: Clock,
    /// The time of the latest record.
    pub(crate) latest: Time,
    pub(crate) kind: Option<Kind>,
    /// The items, or objects, of all runs so far.
    pub(crate) items: u64,
    pub(crate) index: Option<SavedIndex>,
}

impl Header {
    /// That of a stream that has not begun.
    pub(crate) fn new(job: &Job, settings: Settings) -> Self {
        let (sources, sinks, clock) = Default::default();
        Self { settings, sources, sinks, clock, latest: Time::START, kind: None, items: 0, index: None }
            .fitted_to(job)
    }

    /// Puts the sources in the order of `job`, with its new ones among them.
    pub(super) fn fitted_to(mut self, job: &Job) -> Self {
        let mut others = std::mem::take(&mut self.sources);
        let has_first = |sources: &[SavedSource], role| {
            sources.iter().any(|source| source.role == role && source.is_first)
        };
        for Source { endpoint, role, .. } in job.sources() {
            let name = Name::of(&endpoint);
            let of_role = others.iter().enumerate().filter(|(_, other)| other.role == role);
            let known = name.find_among(of_role.map(|(index, other)| (index, &other.name)));
            let source = known.map(|index| others.remove(index)).unwrap_or_else(|| SavedSource {
                name: name.clone(),
                role,
                is_first: !has_first(&others, role) && !has_first(&self.sources, role),
                has_accepted: false,
                lanes: BTreeMap::new(),
            });
            self.sources.push(SavedSource { name, ..source });
        }
        // The first of each role stays, or a later source would take its ids.
        let is_kept = |(index, other): &(usize, SavedSource)| *index < MAX_RETIRED_SOURCES || other.is_first;
        self.sources.extend(others.into_iter().enumerate().filter(is_kept).map(|(_, other)| other));
        self
    }

    /// The job's sources, each to be read from where it was left.
    pub(crate) fn resumed_sources(&self, job: &Job) -> Vec<Source> {
        let resumed = |(source, saved): (Source, &SavedSource)| {
            let reprises = saved.lanes.iter().map(|(&partition, lane)| (partition, lane.reprise())).collect();
            Source { is_first: saved.is_first, reprises, ..source }
        };
        job.sources().into_iter().zip(&self.sources).map(resumed).collect()
    }

    pub(crate) fn position_of(&self, sink: &Endpoint) -> Option<Position> {
        let names = self.sinks.iter().map(|(name, _)| name).enumerate();
        Name::of(sink).find_among(names).map(|index| self.sinks[index].1.clone())
    }

    /// Whether the job has a topic that it does not know. Where that starts cannot be found again after a crash.
    pub(crate) fn lacks_a_topic(&self, job: &Job) -> bool {
        let is_new = |(source, saved): (&Endpoint, &SavedSource)| source.is_topic() && saved.lanes.is_empty();
        job.inputs().zip(&self.sources).any(is_new)
            || job
                .output
                .iter()
                .chain(&job.rejects)
                .any(|sink| sink.is_topic() && self.position_of(sink).is_none())
    }
}
