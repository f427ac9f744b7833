//! The writer's side of `follow`: it writes the answers that the workers have formatted, and the refusals, in
//! stream order.

use streamlsh_connectors::Error;
use streamlsh_connectors::output::record::RejectedRecord;
use streamlsh_core::follow::ObjectMatch;

use super::dataflow::FollowResults;
use crate::Control;
use crate::dispatch::BatchWriter;
use crate::output::Output;
use crate::output::formatted::OrderedRecords;

/// The refused records of one batch, each with its position in the batch.
pub(super) type BatchRefusals = Vec<(u32, RejectedRecord)>;

pub(super) struct FollowWriter<F> {
    pub(super) output: Output,
    pub(super) control: Control,
    /// If there are several plans, sees each event's matches under each.
    pub(super) observe: F,
}

impl<F: FnMut(&[Vec<ObjectMatch>]) + Send> BatchWriter for FollowWriter<F> {
    type Outputs = BatchRefusals;
    type Results = FollowResults;

    fn output(&mut self) -> &mut Output {
        &mut self.output
    }

    fn write_batch(&mut self, refusals: BatchRefusals, results: FollowResults) -> Result<(), Error> {
        let FollowResults { mut records, mut by_plan } = results;
        records.iter_mut().for_each(|part| part.show(&self.control));
        let mut records = OrderedRecords::new(records);
        for (position, refusal) in refusals {
            self.output.write_while(&mut records, |order| order < position.into())?;
            self.output.refuse(refusal, None)?;
        }
        self.output.write_while(&mut records, |_| true)?;

        by_plan.iter_mut().for_each(|answers| answers.sort_unstable_by_key(|answer| answer.index));
        for number in 0..by_plan.first().map_or(0, Vec::len) {
            let matches = by_plan.iter_mut().map(|answers| std::mem::take(&mut answers[number].matches));
            (self.observe)(&matches.collect::<Vec<_>>());
        }
        Ok(())
    }
}
