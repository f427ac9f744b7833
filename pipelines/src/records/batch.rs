//! Puts the library's records in a batch, and makes its answers from the lists that come back.

use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::batch::Operation;

use super::answer::Answer;
use super::check::CheckedRecord;
use crate::dispatch::batch::{BatchBuilder, ListsByQuery, PendingOutput};
use crate::job::refusal::Refusal;

/// The id and time of a record that is due an answer, or the refusal that takes the answer's place.
pub(crate) type PendingAnswer = Result<(String, Time), Refusal>;

/// Appends `record` to `batch`, at the time `latest` if it has none of its own. A query is due an answer, and
/// so is an item if the batch `is_dedup`.
pub(crate) fn push(
    batch: &mut BatchBuilder<PendingAnswer>,
    record: CheckedRecord,
    latest: Time,
    is_dedup: bool,
) {
    let CheckedRecord { id, time, operation } = record;
    let time = time.unwrap_or(latest);
    let is_answered = match operation {
        Operation::Insert { .. } => is_dedup,
        Operation::Search { .. } => true,
        _ => false,
    };
    batch.push(id.as_str().into(), time, operation);
    if is_answered {
        batch.expect_list(Ok((id, time)));
    }
}

/// The answers and refusals of one batch, in the order of its records.
pub(crate) fn answers(
    pending: Vec<PendingOutput<PendingAnswer>>,
    lists: Vec<RankedList>,
) -> impl Iterator<Item = Result<Answer, Refusal>> {
    let mut lists = ListsByQuery::new(lists);
    pending.into_iter().map(move |PendingOutput { kind, query, .. }| {
        let (id, time) = kind?;
        let list = query.and_then(|query| lists.take(query));
        Ok(Answer::new(id, time, list.map(|list| list.matches).unwrap_or_default()))
    })
}
