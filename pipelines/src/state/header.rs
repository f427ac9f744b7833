//! The header of a checkpoint, which is all of it but the entries, and how the sources and sinks in it are
//! matched with those of the job that resumes it.
//!
//! These types, and the types within them, are a stored format: fields may be added, but stored names never
//! change.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU8;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::record::entry::Role;
use streamlsh_connectors::record::offset::SplitOffset;
use streamlsh_connectors::sink::SinkPosition;
use streamlsh_connectors::source::Source;
use streamlsh_core::base::clock::{Clock, MAX_COUNT};
use streamlsh_core::base::time::Time;
use streamlsh_core::plan::Plan;
use streamlsh_core::record::Kind;
use streamlsh_core::text::{Analysis, AnalysisVersion, TermWeights};
use streamlsh_core::{Invalid, invalid};
use xxhash_rust::xxh3::xxh3_64;

use super::{Answered, KeyIds, SplitProgress};
use crate::job::Settings;
use crate::{Endpoint, IndexOptions, Job};

/// The most retired sources, and the most sinks, that a header remembers. A source or sink is retired when a
/// job no longer gives it, and is remembered in case a later job does.
const MAX_RETIRED: usize = 10_000;

/// How a checkpoint identifies a source or sink. Either of the two names may match, so that a job can be
/// moved together with its files, or run from another folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct EndpointName {
    /// The name as the job gave it, such as a relative path.
    pub(super) given: String,
    /// A hash of [`Endpoint::full_name`].
    full: u64,
}

impl EndpointName {
    pub(crate) fn of(endpoint: &Endpoint) -> Self {
        Self { given: endpoint.to_string(), full: xxh3_64(endpoint.full_name().as_bytes()) }
    }

    /// What two names of the same endpoint may share, in the order in which it is tried.
    const KEYS: [fn(&Self) -> Option<u64>; 2] =
        [|name| (name.given != "-").then(|| xxh3_64(name.given.as_bytes())), |name| Some(name.full)];
}

/// What a checkpoint knows of one source.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedSource {
    pub(super) name: EndpointName,
    pub(super) role: Role,
    /// Whether it was the first source of its role. The ids generated for that source's records are bare
    /// numbers.
    is_first: bool,
    /// Whether any of its records has been accepted.
    pub(crate) has_accepted: bool,
    /// How many have been. `None` in version 1.
    #[serde(default)]
    pub(crate) accepted: Option<u64>,
    /// The progress of each split, by partition number. Empty until the source has been opened.
    #[serde(rename = "lanes")]
    pub(crate) splits: BTreeMap<u32, SplitProgress>,
    /// For a topic, the id of its Kafka cluster. A resumed run checks by this and `last_records` that the
    /// topic is the same one.
    #[serde(default)]
    pub(crate) cluster: Option<String>,
    /// For a topic, the offset and digest of the last record taken from each partition.
    #[serde(default)]
    pub(crate) last_records: BTreeMap<u32, SplitOffset>,
}

/// The plan and the term weights that were chosen from the first items.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedIndex {
    pub(crate) plan: Plan,
    pub(crate) weights: Arc<TermWeights>,
    /// Whether any run has had interests.
    #[serde(rename = "has_ledger")]
    pub(crate) tracks_interests: bool,
}

/// Everything in a checkpoint but its entries: the settings, the positions of sources and sinks, and
/// counters.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CheckpointHeader {
    /// The settings that a job must share in order to resume the checkpoint.
    pub(crate) settings: Settings,
    /// The job's sources, in its order, and then the retired ones.
    pub(crate) sources: Vec<SavedSource>,
    /// The position of each sink, the most recently used first.
    pub(crate) sinks: Vec<(EndpointName, SinkPosition)>,
    pub(crate) clock: Clock,
    /// The time of the latest record.
    pub(crate) latest: Time,
    /// The kind of the stream's content, once that is known.
    pub(crate) kind: Option<Kind>,
    /// The number of items, or of objects, accepted in all runs so far.
    pub(crate) items: u64,
    /// `None` until a search has had its first item, and always for `follow`.
    pub(crate) index: Option<SavedIndex>,
    /// The number of frames of the write log that the checkpoint covers.
    #[serde(default)]
    pub(crate) logged: u64,
    /// The number of items that callers have written without ids. Generated ids go on from it.
    #[serde(default)]
    pub(crate) unnamed: u64,
    /// Whether the stream's times were keeping up with the wall clock. If so, a server asks a search that has
    /// no time in the present.
    #[serde(default)]
    pub(crate) is_live: bool,
    /// The consumer group for commits, unless `group.id` names one. States of the first release have none,
    /// and all share a default group.
    #[serde(default)]
    pub(crate) group: Option<String>,
    #[serde(default)]
    pub(crate) answered: Answered,
    #[serde(default)]
    pub(crate) keys: KeyIds,
    /// See [`Self::analysis`]. `None` in version 1, and for `follow`.
    #[serde(default)]
    analysis: Option<Analysis>,
    /// The names of the files that hold the entries of other processes.
    #[serde(default)]
    pub(super) parts: Vec<String>,
    /// Whether a program began with integers as ids, and wants those back as integers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_integer_ids: bool,
    /// The version in the label of the file that the header was read from, or 0.
    #[serde(skip)]
    pub(super) version: u32,
}

impl CheckpointHeader {
    /// The settings of the index that `job` works on. Under `--read-only` they are the state's, whatever the
    /// flags are.
    pub(crate) fn index_options(&self, job: &Job) -> IndexOptions {
        if job.read_only { IndexOptions::from_settings(&self.settings) } else { job.index.clone() }
    }

    /// The header of a stream that has not begun.
    pub(crate) fn new(job: &Job, settings: Settings, analysis: Option<Analysis>) -> Self {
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
            analysis,
            parts: Vec::new(),
            has_integer_ids: false,
            version: 0,
        }
        .fitted_to(job)
    }

    /// This header with the `settings` of the run that resumes it, which may know of more flags.
    pub(super) fn with_settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// Forgets the sinks, and how far queries have been read. A run that saves nothing shares no output with
    /// those before it, and answers all its queries.
    pub(super) fn forget_answers(&mut self) {
        self.sinks.clear();
        self.sources.retain(|source| source.role != Role::Queries);
        self.answered = Answered::default();
    }

    /// The value that the state has for `flag`.
    pub(crate) fn setting(&self, flag: &str) -> Option<&str> {
        self.settings.iter().find(|(name, _)| name == flag).map(|(_, value)| value.as_str())
    }

    /// Gives a new header version 1 of text analysis, unless its settings ask for a version.
    pub(super) fn default_to_first_analysis(&mut self) {
        if let Some(analysis) =
            self.analysis.as_mut().filter(|_| self.settings.iter().all(|(flag, _)| flag != "--analysis"))
        {
            analysis.version = AnalysisVersion::One;
        }
    }

    /// How the state's texts are analysed, which stays as it was when the state was made.
    pub(crate) fn analysis(&self) -> Analysis {
        let of_index = self.index.as_ref().map(|index| index.weights.analysis());
        of_index.or(self.analysis.as_ref()).cloned().unwrap_or_else(|| {
            let setting = |flag| self.setting(flag).unwrap_or_default();
            let shingles = setting("--shingles").parse().unwrap_or(NonZeroU8::MIN);
            Analysis::of_first_release(setting("--language").parse().unwrap_or_default(), shingles)
        })
    }

    /// Refuses a header with values that no run can have written.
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

    /// Makes `sources` begin with the sources of `job`, in its order. Each keeps its saved progress, if it
    /// has any. Saved sources that the job lacks follow as retired.
    pub(super) fn fitted_to(mut self, job: &Job) -> Self {
        let mut unmatched: Vec<_> = std::mem::take(&mut self.sources).into_iter().map(Some).collect();
        let wanted: Vec<_> =
            job.sources().iter().map(|source| (EndpointName::of(&source.endpoint), source.role)).collect();
        let mut known = vec![None; wanted.len()];
        for key_of in EndpointName::KEYS {
            let mut by_key = BTreeMap::<_, VecDeque<_>>::new();
            for (index, SavedSource { name, role, .. }) in
                (0..).zip(&unmatched).filter_map(|(index, saved)| Some((index, saved.as_ref()?)))
            {
                by_key.entry((*role, key_of(name))).or_default().push_back(index);
            }
            for ((name, role), known) in wanted.iter().zip(&mut known).filter(|(_, known)| known.is_none()) {
                let found = key_of(name).and_then(|key| by_key.get_mut(&(*role, Some(key)))?.pop_front());
                *known = found.and_then(|index: usize| unmatched[index].take());
            }
        }
        let unmatched: Vec<_> = unmatched.into_iter().flatten().collect();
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
                    accepted: Some(0),
                    splits: BTreeMap::new(),
                    cluster: None,
                    last_records: BTreeMap::new(),
                },
            });
        }
        // The first source of each role is never forgotten. Otherwise a later source would become the first,
        // and generate the same ids again.
        let is_kept = |(index, other): &(usize, SavedSource)| *index < MAX_RETIRED || other.is_first;
        self.sources.extend(unmatched.into_iter().enumerate().filter(is_kept).map(|(_, other)| other));
        self
    }

    /// The job's sources, each set to be read from where the checkpoint left it.
    pub(crate) fn resumed_sources(&self, job: &Job) -> Vec<Source> {
        let resumed = |(source, saved): (Source, &SavedSource)| {
            let resume_point = |(&partition, split): (&u32, &SplitProgress)| {
                let mut point = split.resume_point();
                if source.endpoint.is_topic() {
                    // A partition's furthest offset may hold a transaction marker, so a resumed run checks
                    // its last real record.
                    point.last_read = saved.last_records.get(&partition).copied().unwrap_or_default();
                }
                (partition, point)
            };
            let resume_points = saved.splits.iter().map(resume_point).collect();
            Source { is_first: saved.is_first, resume_points, cluster: saved.cluster.clone(), ..source }
        };
        job.sources().into_iter().zip(&self.sources).map(resumed).collect()
    }

    fn find_sink(&self, name: &EndpointName) -> Option<usize> {
        EndpointName::KEYS.iter().find_map(|key_of| {
            let key = key_of(name)?;
            self.sinks.iter().position(|(other, _)| key_of(other) == Some(key))
        })
    }

    pub(crate) fn position_of(&self, sink: &Endpoint) -> Option<SinkPosition> {
        self.find_sink(&EndpointName::of(sink)).map(|index| self.sinks[index].1.clone())
    }

    /// Replaces the saved position of a sink, or removes it if there is no `position`. The sinks of other
    /// runs are kept, because a run empties a sink that the header does not know.
    pub(crate) fn note_sink(&mut self, name: &EndpointName, position: Option<SinkPosition>) {
        if let Some(index) = self.find_sink(name) {
            self.sinks.remove(index);
        }
        if let Some(position) = position {
            self.sinks.insert(0, (name.clone(), position));
        }
        self.sinks.truncate(MAX_RETIRED);
    }

    /// Whether this header would mislead a run that resumes it after a crash, given the positions in `opened`
    /// at which this run has opened its sinks. That is so if a topic is read or written for the first time,
    /// or by more processes than before, or a sink has been emptied or replaced.
    pub(crate) fn is_outdated_by(&self, opened: &Self, job: &Job) -> bool {
        let is_new =
            |(source, saved): (&Endpoint, &SavedSource)| source.is_topic() && saved.splits.is_empty();
        let has_restarted = |sink: &Endpoint| match (opened.position_of(sink), self.position_of(sink)) {
            (Some(now), Some(saved)) => now.is_before(&saved) || now.has_more_writers_than(&saved),
            _ => sink.is_topic(),
        };
        job.inputs().zip(&self.sources).any(is_new) || job.sinks().any(has_restarted)
    }
}
