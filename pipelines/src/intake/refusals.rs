//! Counts the refused records of each source, and decides when they fail the run.
//!
//! Refusals fail a run under `--strict`, or when a source has had nothing else. Such a source is *misread*:
//! the likely cause is a wrong flag, and not the records.

use streamlsh_connectors::source::Source;

use crate::state::CheckpointHeader;
use crate::{Error, Job};

/// A live topic counts as misread once it has had this many refusals and no good record. Fewer may be strays.
const MISREAD_TOPIC_REFUSALS: u64 = 10;

/// What has become of one source's records.
struct SourceCounts {
    /// The number of refusals at which the source counts as misread, if it has had no good record. `None` for
    /// a pipe, which cannot be read again and so gives no reason to hold back a checkpoint.
    misread_after: Option<u64>,
    /// Whether any run has accepted one of its records.
    has_accepted: bool,
    refused: u64,
    first_refusal: Option<String>,
}

/// The refusals of the job's sources. Those of calls are not counted here, since they never fail a run.
pub(super) struct SourceRefusals {
    sources: Vec<SourceCounts>,
    strict: bool,
    /// The first refusal from any source.
    first_refusal: Option<String>,
}

impl SourceRefusals {
    pub(super) fn new(job: &Job, sources: &[Source], past: &CheckpointHeader) -> Self {
        let counts = sources.iter().zip(&past.sources).map(|(source, saved)| {
            let misread_after = if source.endpoint.is_topic() {
                Some(if job.read.until_end { 1 } else { MISREAD_TOPIC_REFUSALS })
            } else {
                (!source.endpoint.is_pipe()).then_some(1)
            };
            SourceCounts { misread_after, has_accepted: saved.has_accepted, refused: 0, first_refusal: None }
        });
        Self { sources: counts.collect(), strict: job.strict, first_refusal: None }
    }

    /// Records in `header` which sources have had a good record.
    pub(super) fn save_to(&self, header: &mut CheckpointHeader) {
        for (saved, counts) in header.sources.iter_mut().zip(&self.sources) {
            saved.has_accepted = counts.has_accepted;
        }
    }

    #[inline]
    pub(super) fn note_accepted(&mut self, source: usize) {
        self.sources[source].has_accepted = true;
    }

    /// Counts a refusal. `describe` is called only for the first refusal of a source.
    pub(super) fn note_refused(&mut self, source: usize, describe: impl FnOnce() -> String) {
        let counts = &mut self.sources[source];
        counts.refused += 1;
        let first = counts.first_refusal.get_or_insert_with(describe);
        self.first_refusal.get_or_insert_with(|| first.clone());
    }

    /// Whether a record has been refused under `--strict`.
    #[inline]
    pub(super) fn has_failed_strict(&self) -> bool {
        self.strict && self.first_refusal.is_some()
    }

    /// The sources that can be read again, and have had nothing but refusals so far.
    pub(super) fn misread_sources(&self) -> impl Iterator<Item = usize> {
        (0..self.sources.len()).filter(|&source| {
            let counts = &self.sources[source];
            !counts.has_accepted && counts.misread_after.is_some_and(|limit| counts.refused >= limit)
        })
    }

    /// Returns an error if the refusals so far would fail a run that ended here.
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.strict
            && let Some(refusal) = &self.first_refusal
        {
            return Err(Error::Failed(format!("--strict: refused {refusal}")));
        }
        for counts in &self.sources {
            if !counts.has_accepted
                && let Some(first) = &counts.first_refusal
            {
                return Err(Error::Failed(format!(
                    "every record of a source was refused, the first at {first}"
                )));
            }
        }
        Ok(())
    }
}
