//! Reads ahead in a run's sources of items, to fit the index before the first record takes effect.

use std::time::Instant;

use streamlsh_connectors::handoff::cpu_time::CpuTimes;
use streamlsh_connectors::memory::spool::Spool;
use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::record::Action;
use streamlsh_core::text::Frequencies;

use super::Task;
use super::counting::CountingThread;
use crate::fit::{FITTED_TEXTS, Fit, Learner, counter_for};
use crate::intake::merger::{PIPE_START_UP, SourceMerger, Stall};
use crate::{Error, Job};

/// No more records than this are read ahead, even in a source that has little but deletes and refusals.
const MAX_READ_AHEAD: usize = 10 * FITTED_TEXTS;

/// Records that are read ahead go to a temporary file once they take this much memory.
const READ_AHEAD_BYTES: usize = 2 << 20;

/// Reads the first items, learns from them, and puts them back. `initial` is what the fit starts from.
pub(super) fn look_ahead(
    job: &Job,
    task: Task<'_>,
    merger: &mut SourceMerger<'_>,
    initial: Frequencies,
    cpu_times: &CpuTimes,
) -> Result<Fit, Error> {
    let is_dedup = matches!(task, Task::Dedup(_));
    let has_pipe = merger.source_kinds()[..job.items.len()].contains(&SourceKind::Pipe);
    let start_up_ends = Instant::now() + PIPE_START_UP;
    let indexes = |kind| task.indexes(job, kind);
    let counter = CountingThread::start(counter_for(job, initial.analysis.clone()), cpu_times.clone())?;
    let mut learner = Learner::new(job, &indexes, initial, counter);
    let mut spool = Spool::new(READ_AHEAD_BYTES);
    let mut read = 0;
    while learner.wants_more() && read < MAX_READ_AHEAD {
        let next = merger.read_ahead()?;
        if matches!(next, Err(Stall::Idle | Stall::Until(_))) {
            // A health check is answered here, or it would end the look ahead as a waiting query does.
            merger.calls.answer_pings();
        }
        match next {
            Ok(ordered) => {
                if let Some(Entry { action: Ok(Action::Insert { content, .. }), .. }) = ordered.record.entry()
                {
                    learner.add(content);
                }
                spool.push(&ordered)?;
                read += 1;
            }
            Err(Stall::Ended) => break,
            // A pause in the sources ends the look ahead. But a pipe that has sent nothing yet is waited for,
            // unless a query is waiting.
            Err(Stall::Idle) if read > 0 || !has_pipe || merger.has_waiting_query(false) => break,
            // A steady trickle never pauses, and must not keep a verdict or a live query waiting for hours.
            Err(Stall::Until(_))
                if ((is_dedup && read > 0) || merger.has_waiting_query(true))
                    && Instant::now() > start_up_ends =>
            {
                break;
            }
            Err(stall) => merger.wait(stall),
        }
    }
    merger.put_back(spool.rewind()?);
    Ok(learner.finish())
}
