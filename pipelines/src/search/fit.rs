//! What a run learns from its first items: their kind, and the weights of terms.

use std::time::Instant;

use streamlsh_connectors::entry::Role;
use streamlsh_connectors::source::Pace;
use streamlsh_connectors::spool::Spool;
use streamlsh_connectors::{idf_file, sink};
use streamlsh_core::plan::Sample;
use streamlsh_core::record::{Action, Content, Kind};
use streamlsh_core::text::{Analysis, Frequencies, FrequencyCounter};

use crate::cluster::Followers;
use crate::intake::{Gate, Intake, PIPE_START_UP, Stall, Verdict};
use crate::output::Output;
use crate::{Control, Error, Job, Metric, Report};

/// Texts on which term weights are fitted, without `--idf`.
const FITTED_TEXTS: usize = 100_000;

/// Sparse vectors that are searched for a negative weight.
const INSPECTED_VECTORS: usize = 1000;

/// Bounds the look ahead in a source that has little but deletes and refusals.
const MAX_READ_AHEAD: usize = 10 * FITTED_TEXTS;

/// Records read ahead go to a temporary file past this size.
const READ_AHEAD_BYTES: usize = 2 << 20;

pub(super) struct Fit {
    /// `None` if no item had come.
    pub(super) sample: Option<Sample>,
    pub(super) frequencies: Frequencies,
}

/// The frequencies of `--idf`, if it is given and agrees with the job.
pub(super) fn given_frequencies(job: &Job) -> Result<Option<Frequencies>, Error> {
    let Some(path) = &job.idf else { return Ok(None) };
    let frequencies = idf_file::read(path)?;
    let Analysis { language, shingles } = frequencies.analysis;
    if job.analysis(frequencies.analysis) != frequencies.analysis {
        return Err(Error::Usage(format!(
            "{} was fitted with --language {language} --shingles {shingles}",
            path.display()
        )));
    }
    Ok(Some(frequencies))
}

pub(super) fn sample_of(content: &Content) -> Sample {
    Sample { kind: content.kind(), signed: content.is_signed() }
}

/// Reads the first items, learns from them, and puts them back. With `items_ask`, each of them is
/// waiting for an answer.
pub(super) fn look_ahead(
    job: &Job,
    intake: &mut Intake<'_>,
    given: Option<Frequencies>,
    items_ask: bool,
) -> Result<Fit, Error> {
    let fits_weights = given.is_none() && job.index.metric != Some(Metric::Jaccard);
    let wanted = |sample: Option<Sample>| match sample.map(|sample| sample.kind) {
        Some(Kind::Text) if fits_weights => FITTED_TEXTS,
        Some(Kind::Sparse) => INSPECTED_VECTORS,
        _ => 1,
    };
    let has_pipe = intake.paces()[..job.items.len()].contains(&Pace::Pipe);
    let patient_until = Instant::now() + PIPE_START_UP;
    let mut counter = FrequencyCounter::new(job.analysis(Analysis::default()));
    let mut spool = Spool::new(READ_AHEAD_BYTES);
    let (mut sample, mut sampled, mut read) = (None::<Sample>, 0, 0);
    while sampled < wanted(sample) && read < MAX_READ_AHEAD {
        match intake.next(Some(Role::Items))? {
            Ok(queued) => {
                if let Ok(Action::Insert { content, .. }) = &queued.entry.action
                    && Kind::admits(sample.map(|sample| sample.kind), content).is_ok()
                {
                    sample.get_or_insert(sample_of(content)).signed |= content.is_signed();
                    if fits_weights && content.kind() == Kind::Text {
                        counter.add(content);
                    }
                    sampled += 1;
                }
                spool.push(&queued)?;
                read += 1;
            }
            Err(Stall::Ended) => break,
            // A pipe that has not begun has not paused: it is waited for, unless a query is.
            Err(Stall::Idle) if read > 0 || !has_pipe || intake.has_waiting_query(false) => break,
            // A steady trickle never pauses, and must not keep a live query waiting for hours.
            Err(Stall::Until(_))
                if ((items_ask && read > 0) || intake.has_waiting_query(true))
                    && Instant::now() > patient_until =>
            {
                break;
            }
            Err(stall) => intake.wait(stall),
        }
    }
    intake.put_back(spool.rewind()?);
    Ok(Fit { sample, frequencies: given.unwrap_or_else(|| counter.finish()) })
}

/// Fits term weights on all of the job's items, and writes them to its output for [`Job::idf`].
pub fn fit_idf(job: &Job, control: &Control) -> Result<Report, Error> {
    let job =
        &Job { interests: Vec::new(), queries: Vec::new(), hosts: Vec::new(), process: 0, ..job.clone() };
    job.check_searching()?;
    let (started, followers) = (Instant::now(), Followers::default());
    let mut intake = Intake::open(job, &followers, control, None)?;
    let mut rejects = Output::open(&Job { output: None, ..job.clone() }, control)?;
    let (mut gate, mut counter) = (Gate::new(job), FrequencyCounter::new(job.analysis(Analysis::default())));
    while !gate.is_shut() {
        match intake.next(None)?.map(|queued| gate.judge(queued)) {
            Ok(Verdict::Accepted(record)) => {
                record.action.content().into_iter().for_each(|content| counter.add(content))
            }
            Ok(Verdict::Refused(refusal, _)) => rejects.refuse(refusal, None)?,
            Err(Stall::Ended) => break,
            Err(stall) => intake.wait(stall),
        }
        control.publish(&gate.report);
        if let Some(kind @ (Kind::Dense(_) | Kind::Sparse)) = gate.kind {
            return Err(Error::Usage(format!(
                "term weights are for text and sets, but the first item is {kind}"
            )));
        }
    }
    rejects.finish()?;
    intake.close()?;
    let report = Report { seconds: started.elapsed().as_secs_f64(), ..gate.close()? };
    if report.items == 0 {
        return Err(Error::Failed("there were no items to fit term weights on".into()));
    }
    // Opened only now, so that a failed fit leaves an earlier file as it was.
    if let Some(output) = &job.output {
        let mut sink = sink::open(output, &job.read.kafka, control.stopping())?;
        sink.send(None, &idf_file::encode(counter.finish())?)?;
        sink.finish()?;
    }
    Ok(report)
}
