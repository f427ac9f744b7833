//! Fits term weights on a whole stream, for later runs.

use std::time::Instant;

use streamlsh_connectors::idf_file;
use streamlsh_core::record::Kind;
use streamlsh_core::text::Analysis;

use crate::cluster::Followers;
use crate::fit::{counter_for, frequencies_of};
use crate::intake::Intake;
use crate::intake::merger::Stall;
use crate::intake::validator::Validated;
use crate::output::Output;
use crate::state::CheckpointHeader;
use crate::{Control, Error, Job, Report};

/// Fits term weights on all of the job's items, and writes them to the job's output as a file for
/// [`Job::idf`].
///
/// The items must be texts or sets. The job's queries, interests, state and hosts are ignored.
pub fn fit_idf(job: &Job, control: &Control) -> Result<Report, Error> {
    control.claim()?;
    let job =
        &Job { interests: Vec::new(), queries: Vec::new(), hosts: Vec::new(), process: 0, ..job.stateless() }
            .listed()?;
    job.check_searching()?;
    let analysis = job.analysis(Analysis::default())?;
    let fresh = CheckpointHeader::new(job, Vec::new(), Some(analysis.clone()));
    let started = Instant::now();
    let followers = Followers::default();
    let (Intake { mut merger, mut validator, checkpoints, .. }, mut rejects) =
        Intake::open(&Job { output: None, ..job.clone() }, fresh, |_| None, &followers, control, None)?;
    let topics = merger.topics();
    let mut counter = counter_for(job, analysis);
    while !validator.has_failed_strict() {
        match merger.next(None)?.map(|queued| validator.validate_whole(queued)) {
            Ok(Validated::Accepted(record)) => {
                if let Some(content) = record.action.content() {
                    counter.add(content);
                }
            }
            Ok(Validated::Refused(rejection)) => rejects.refuse(rejection.record, None)?,
            Err(Stall::Ended) => break,
            Err(stall) => merger.wait(stall),
        }
        control.publish(&validator.report);
        if let Some(kind @ (Kind::Dense(_) | Kind::Sparse)) = validator.kind {
            return Err(Error::Usage(format!(
                "term weights are for text and sets, but the first item is {kind}"
            )));
        }
    }
    rejects.finish()?;
    merger.close()?;
    let report = Report { seconds: started.elapsed().as_secs_f64(), ..validator.close()? };
    if report.items == 0 {
        return Err(Error::Failed("there were no items to fit term weights on".into()));
    }
    // The output is opened last, so that a failed fit leaves an earlier file as it was.
    let mut output =
        Output::open(&Job { rejects: None, ..job.clone() }, None, &checkpoints.past, &topics, control)?;
    output.write(&idf_file::encode(frequencies_of(counter))?)?;
    output.close()?;
    rejects.close()?;
    Ok(report)
}
