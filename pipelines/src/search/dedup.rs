//! The search pipeline with each item as its own query, for `dedup` and `group`.

use streamlsh_core::plan::Grouping;

use super::{Task, search};
use crate::job::dedup::{DUPLICATE_SCORE, DedupEmit, DedupOptions};
use crate::job::monitor::JobKind;
use crate::{Control, Endpoint, Error, Job, Mask, Metric, Report, Storage};

/// Answers each of the job's items against the items before it, and then indexes it. [`Job::dedup`] says what
/// is written.
///
/// A match needs a score of 0.8, unless the job's [`Limits`](crate::Limits) give another. One match is enough
/// to show that an item is a duplicate, so a `top` of [`Top::ONE`](crate::Top::ONE) is the fastest.
pub fn dedup(job: &Job, control: &Control) -> Result<Report, Error> {
    let clusters = job.dedup.clusters && job.dedup.emit == DedupEmit::All;
    let mut job = Job { grouping: clusters.then_some(Grouping::Chain), ..job.clone() };
    job.read.limits.min_similarity.get_or_insert(DUPLICATE_SCORE);
    judge_each_item(&job, JobKind::Dedup, control)
}

/// Puts each of the job's items in the group whose centroid is nearest, or in a new one. [`Job::dedup`] and
/// [`Job::group`] say what is written.
///
/// The job's [`Limits`](crate::Limits) give the least score for joining, and the number of matches whose groups are
/// considered. The default score suits news stories. If numbers or patterns are masked, it suits the lines of a log,
/// which are then compared by Jaccard.
pub fn group(job: &Job, control: &Control) -> Result<Report, Error> {
    if job.dedup.clusters {
        return Err(Error::Usage("only dedup has --clusters".into()));
    }
    let is_of_templates = job.text.masks.contains(&Mask::Numbers) || !job.text.mask_patterns.is_empty();
    let grouping = Grouping::Centroid { is_of_templates, repeat_after: job.group.repeat_after };
    let mut job = Job { grouping: Some(grouping), ..job.clone() };
    if is_of_templates {
        job.index.metric.get_or_insert(Metric::Jaccard);
        job.read.limits.min_similarity.get_or_insert(Grouping::TEMPLATE_SCORE);
    }
    if !job.index.keeps_content() {
        job.read.limits.min_similarity.get_or_insert(Storage::LEAST_RADIUS);
    }
    judge_each_item(&job, JobKind::Group, control)
}

/// Runs `job` with each item as its own query.
fn judge_each_item(job: &Job, kind: JobKind, control: &Control) -> Result<Report, Error> {
    control.claim()?;
    control.show(|status| status.job_kind = Some(kind));
    let mut options = job.dedup;
    if options.emit == DedupEmit::First {
        options.emit = DedupEmit::Unique;
    }
    if !job.queries.is_empty() || !job.interests.is_empty() {
        return Err(Error::Usage(format!("{kind} takes only items")));
    }
    if options.emit != DedupEmit::All && job.output_format.is_some() {
        return Err(Error::Usage(format!(
            "--emit {} writes records as they came, so it has no --output-format",
            job.dedup.emit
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
    let job = Job {
        dedup: DedupOptions::default(),
        passes_messages_on,
        emits_records,
        is_dedup: true,
        ..job.listed()?
    };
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
