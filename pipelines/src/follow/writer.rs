//! The writer's side of `follow`: it writes the answers and refusals in stream order.

use streamlsh_connectors::Error;
use streamlsh_connectors::output::record::{RejectedRecord, WindowAnswer};
use streamlsh_core::follow::{KeyAnswer, ObjectMatch, Objects};

use super::dataflow::KeyAnswers;
use crate::FollowEmit;
use crate::dispatch::BatchWriter;
use crate::output::Output;

/// The refused records of one batch, each with its position in the batch.
pub(super) type BatchRefusals = Vec<(u32, RejectedRecord)>;

pub(super) struct FollowWriter<'a, F> {
    pub(super) output: Output,
    pub(super) objects: &'a Objects,
    pub(super) emit: FollowEmit,
    /// Sees each event's matches under each plan. Only the matches of the first plan are written.
    pub(super) observe: F,
}

impl<F: FnMut(&[Vec<ObjectMatch>]) + Send> BatchWriter for FollowWriter<'_, F> {
    type Outputs = BatchRefusals;
    type Results = KeyAnswers;

    fn output(&mut self) -> &mut Output {
        &mut self.output
    }

    fn write_batch(&mut self, refusals: BatchRefusals, mut by_plan: KeyAnswers) -> Result<(), Error> {
        for answers in &mut by_plan {
            answers.sort_unstable_by_key(|answer| answer.index);
        }
        let mut refusals = refusals.into_iter().peekable();
        let mut observed = Vec::new();
        for number in 0..by_plan.first().map_or(0, Vec::len) {
            let KeyAnswer { index, key, n, matches, is_changed } = &by_plan[0][number];
            while let Some((_, refusal)) = refusals.next_if(|(position, _)| position < index) {
                self.output.refuse(refusal, None)?;
            }
            if *is_changed || self.emit == FollowEmit::All {
                let matches = matches.iter().map(|found| (self.objects.id(found.object), found.score));
                self.output.answer_event(&WindowAnswer { key, n: *n, matches })?;
            }
            observed.clear();
            observed.extend(by_plan.iter_mut().map(|answers| std::mem::take(&mut answers[number].matches)));
            (self.observe)(&observed);
        }
        refusals.try_for_each(|(_, refusal)| self.output.refuse(refusal, None))
    }
}
