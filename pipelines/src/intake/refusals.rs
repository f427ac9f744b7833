//! Counts the refused records of each source, and decides when they fail the run.
//!
//! Refusals fail a run under `--strict`, or when a source has had almost nothing else. Such a source is
//! *misread*: the likely cause is a wrong flag or a stray first item, and not the records.

use streamlsh_connectors::source::Source;
use streamlsh_core::InvalidKind;
use streamlsh_core::base::clock::MAX_COUNT;

use crate::state::CheckpointHeader;
use crate::{Error, Job};

/// A live topic counts as misread once it has had this many refusals and no good record. Fewer may be strays.
const MISREAD_TOPIC_REFUSALS: u64 = 10;

/// A source with good records is misread if it has this many refusals for each of them, and at least 100.
const REFUSED_PER_ACCEPTED: u64 = 50;

/// The same for refusals of another kind of content, of which there must be at least 10.
const OTHER_KIND_PER_ACCEPTED: u64 = 9;

/// What has become of one source's records.
struct SourceCounts {
    /// The number of refusals at which the source counts as misread, if it has had no good record. `None` for
    /// a pipe, which cannot be read again and so gives no reason to hold back a checkpoint.
    misread_after: Option<u64>,
    /// Whether the records are a program's own rows. It gets their refusals, and judges them itself.
    is_of_rows: bool,
    /// The records that all runs have accepted, and those that earlier runs had.
    accepted: u64,
    accepted_before: u64,
    /// The records that this run has refused, and those of them that had another kind of content.
    refused: u64,
    of_other_kind: u64,
    first_refusal: Option<String>,
    first_of_other_kind: Option<String>,
}

impl SourceCounts {
    fn is_mostly_of_other_kind(&self) -> bool {
        self.of_other_kind >= self.accepted.saturating_mul(OTHER_KIND_PER_ACCEPTED).max(10)
    }

    fn is_mostly_refused(&self) -> bool {
        self.refused >= self.accepted.saturating_mul(REFUSED_PER_ACCEPTED).max(100)
    }

    /// Whether a checkpoint must be held back, so that the next run reads these records again.
    fn is_misread(&self) -> bool {
        match (self.accepted, self.misread_after) {
            (0, limit) => limit.is_some_and(|limit| self.refused >= limit),
            // A state that kept the wrong kind would refuse the records of every later run, from a pipe too.
            (_, limit) => self.is_mostly_of_other_kind() || (limit.is_some() && self.is_mostly_refused()),
        }
    }

    /// Why the source fails a run that ends here, if it does.
    fn failure(&self) -> Option<String> {
        let (refused, accepted, first) = (self.refused, self.accepted, self.first_refusal.as_ref()?);
        let first = match &self.first_of_other_kind {
            _ if accepted == 0 => {
                return Some(format!("every record of a source was refused, the first at {first}"));
            }
            Some(of_other_kind) if self.is_mostly_of_other_kind() => of_other_kind,
            _ => self.is_mostly_refused().then_some(first)?,
        };
        Some(format!(
            "nearly every record of a source was refused ({refused}, against {accepted} accepted), as at {first}"
        ))
    }
}

/// The refusals of the job's sources. Those of calls are not counted here, since they never fail a run.
pub(super) struct SourceRefusals {
    sources: Vec<SourceCounts>,
    /// The sources that have had a refusal, and may be misread.
    refusing: Vec<usize>,
    strict: bool,
    /// The first refusal from any source.
    first_refusal: Option<String>,
}

impl SourceRefusals {
    pub(super) fn new(job: &Job, sources: &[Source], past: &CheckpointHeader) -> Self {
        let counts = sources.iter().zip(&past.sources).map(|(source, saved)| {
            let misread_after = if source.endpoint.is_topic() || (job.read.tail && !source.endpoint.is_pipe())
            {
                Some(if job.read.until_end { 1 } else { MISREAD_TOPIC_REFUSALS })
            } else {
                (!source.endpoint.is_pipe()).then_some(1)
            };
            // A checkpoint of version 1 has no count, and its sources get the benefit of the doubt.
            let accepted = saved.accepted.unwrap_or(u64::from(saved.has_accepted) * MAX_COUNT).min(MAX_COUNT);
            SourceCounts {
                misread_after,
                is_of_rows: source.endpoint.is_of_rows(),
                accepted,
                accepted_before: accepted,
                refused: 0,
                of_other_kind: 0,
                first_refusal: None,
                first_of_other_kind: None,
            }
        });
        Self { sources: counts.collect(), refusing: Vec::new(), strict: job.strict, first_refusal: None }
    }

    /// Records in `header` how many good records each source has had.
    pub(super) fn save_to(&self, header: &mut CheckpointHeader) {
        for (saved, counts) in header.sources.iter_mut().zip(&self.sources) {
            (saved.has_accepted, saved.accepted) = (counts.accepted > 0, Some(counts.accepted));
        }
    }

    #[inline]
    pub(super) fn note_accepted(&mut self, source: usize) {
        self.sources[source].accepted += 1;
    }

    /// Whether this run has had no record of `source`, good or bad.
    pub(super) fn has_had_none_of(&self, source: usize) -> bool {
        let counts = &self.sources[source];
        counts.accepted == counts.accepted_before && counts.refused == 0
    }

    /// Counts a refusal of this `kind`. `describe` is called only for the first refusals of a source.
    pub(super) fn note_refused(&mut self, source: usize, kind: InvalidKind, describe: impl Fn() -> String) {
        let counts = &mut self.sources[source];
        self.refusing.extend((counts.refused == 0 && !counts.is_of_rows).then_some(source));
        counts.refused += 1;
        if kind == InvalidKind::ContentKind {
            counts.of_other_kind += 1;
            counts.first_of_other_kind.get_or_insert_with(&describe);
        }
        let first = counts.first_refusal.get_or_insert_with(describe);
        self.first_refusal.get_or_insert_with(|| first.clone());
    }

    /// Whether a record has been refused under `--strict`.
    #[inline]
    pub(super) fn has_failed_strict(&self) -> bool {
        self.strict && self.first_refusal.is_some()
    }

    /// The sources that are misread, going by their records so far.
    pub(super) fn misread_sources(&self) -> impl Iterator<Item = usize> {
        self.refusing.iter().copied().filter(|&source| self.sources[source].is_misread())
    }

    /// Returns an error if the refusals so far would fail a run that ended here.
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.strict
            && let Some(refusal) = &self.first_refusal
        {
            return Err(Error::Failed(format!("--strict: refused {refusal}")));
        }
        let mut judged = self.sources.iter().filter(|counts| !counts.is_of_rows);
        judged.find_map(SourceCounts::failure).map_or(Ok(()), |cause| Err(Error::Failed(cause)))
    }
}
