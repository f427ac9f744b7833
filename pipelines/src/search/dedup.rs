//! The search pipeline with each item as its own query.

use super::{Task, search};
use crate::job::dedup::{DUPLICATE_SCORE, DedupEmit, DedupOptions};
use crate::{Control, Endpoint, Error, Job, Report};

/// Answers each of the job's items against the items before it, and then indexes it. [`Job::dedup`] says what
/// is written.
///
/// A match needs a score of 0.8, unless the job's [`Limits`](crate::Limits) give another. One match is enough
/// to show that an item is a duplicate, so a `top` of [`Top::ONE`](crate::Top::ONE) is the fastest.
pub fn dedup(job: &Job, control: &Control) -> Result<Report, Error> {
    control.claim()?;
    let mut options = job.dedup;
    if !job.queries.is_empty() || !job.interests.is_empty() {
        return Err(Error::Usage("dedup takes only items".into()));
    }
    if options.emit != DedupEmit::All && job.output_format.is_some() {
        return Err(Error::Usage(format!(
            "--emit {} writes records as they came, so it has no --output-format",
            options.emit
        )));
    }
    if options.refresh && job.index.replicas > 1 {
        return Err(Error::Usage(
            "--refresh keeps the index on one worker, so it can have no --replicas".into(),
        ));
    }
    if job.process == 0 {
        job.warn_of_settings_unused_by_dedup(options);
    }
    options.pass_refused &= options.emit == DedupEmit::Unique;
    let emits_records = options.emit != DedupEmit::All;
    let passes_messages_on = emits_records && job.output.as_ref().is_some_and(Endpoint::is_topic);
    let mut job = Job {
        dedup: DedupOptions::default(),
        passes_messages_on,
        emits_records,
        is_dedup: true,
        ..job.listed()?
    };
    job.read.limits.min_similarity.get_or_insert(DUPLICATE_SCORE);
    let report = search(&job, Task::Dedup(options), control, |_, _| {})?.report;
    if report.unwritten > 0 && job.process == 0 {
        let advice = match report.rejected {
            0 => "",
            _ if options.pass_refused => "; --rejects gets those that could not be read",
            _ => {
                "; --emit unique --pass-refused writes those that could be read, and --rejects gets all that were refused"
            }
        };
        tracing::warn!(
            "records in neither output, unique or duplicates, for being refused or deletes: {}{advice}",
            report.unwritten
        );
    }
    Ok(report)
}
