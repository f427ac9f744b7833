//! Writes the answers and refusals of `follow`, in stream order.

use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use streamlsh_connectors::Error;
use streamlsh_connectors::output::json::{self, RejectedRecord};
use streamlsh_core::follow::{KeyAnswer, ObjectMatch, Objects};

use super::dataflow::KeyAnswers;
use crate::output::{Output, QUIET_CHECK};
use crate::state::PendingCheckpoint;
use crate::{Control, FollowEmit};

/// What a batch owes besides its answers. Room in the channel of these is the run's one throttle.
#[derive(Default)]
pub(super) struct Manifest {
    /// Each with its position in the batch.
    pub(super) refusals: Vec<(u32, RejectedRecord)>,
    /// A checkpoint of all up to the end of the batch.
    pub(super) checkpoint: Option<PendingCheckpoint>,
    pub(super) dispatched: Option<Instant>,
}

pub(super) struct Writer<'a, F> {
    pub(super) output: Output,
    pub(super) objects: &'a Objects,
    pub(super) emit: FollowEmit,
    pub(super) control: &'a Control,
    pub(super) observe: F,
}

impl<F: FnMut(&[Vec<ObjectMatch>])> Writer<'_, F> {
    pub(super) fn write_all(
        &mut self,
        pending_batches: Receiver<Manifest>,
        answers: Receiver<KeyAnswers>,
    ) -> Result<(), Error> {
        let written = self.write_each(pending_batches, answers);
        // One sink's failure must not lose what the other has queued.
        written.and(self.output.finish())
    }

    fn write_each(
        &mut self,
        pending_batches: Receiver<Manifest>,
        answers: Receiver<KeyAnswers>,
    ) -> Result<(), Error> {
        loop {
            match pending_batches.recv_timeout(QUIET_CHECK).map(|pending| (pending, answers.recv())) {
                Ok((pending, Ok(answers))) => self.write(pending, answers)?,
                Err(RecvTimeoutError::Timeout) => {}
                // If the workers have failed, the engine reports why.
                Ok((_, Err(_))) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            self.output.flush()?;
        }
    }

    fn write(
        &mut self,
        Manifest { refusals, checkpoint, dispatched }: Manifest,
        mut by_plan: KeyAnswers,
    ) -> Result<(), Error> {
        by_plan.iter_mut().for_each(|answers| answers.sort_unstable_by_key(|answer| answer.index));
        let (mut refusals, mut observed) = (refusals.into_iter().peekable(), Vec::new());
        for number in 0..by_plan[0].len() {
            let KeyAnswer { index, key, n, matches, is_changed } = &by_plan[0][number];
            while let Some((_, refusal)) = refusals.next_if(|(at, _)| at < index) {
                self.output.refuse(refusal, None)?;
            }
            if *is_changed || self.emit == FollowEmit::All {
                let matches = matches.iter().map(|found| (self.objects.id(found.object), found.score));
                self.output.follow(key, *n, |out| json::write_window(out, key, *n, matches))?;
            }
            observed.clear();
            observed.extend(by_plan.iter_mut().map(|answers| std::mem::take(&mut answers[number].matches)));
            (self.observe)(&observed);
        }
        refusals.try_for_each(|(_, refusal)| self.output.refuse(refusal, None))?;
        self.control.time_batch(dispatched);
        checkpoint.map_or(Ok(()), |checkpoint| self.output.seal(checkpoint))
    }
}
