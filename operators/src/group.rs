//! Puts each item in a group, on worker 0.

use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};
use streamlsh_core::group::{GroupSummary, Grouper};
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::group_step::GroupSteps;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Concat, OkErr};

use crate::Stream;
use crate::by_epoch::by_epoch;

/// What the grouper needs of a batch.
#[derive(Clone, Serialize, Deserialize)]
enum GrouperInput {
    Steps(GroupSteps),
    List(RankedList),
}

/// Gives each item's merged list its membership, and yields those lists and the groups that have ended. Only worker 0
/// uses its `grouper`, on which the caller keeps a handle.
pub fn group<'scope>(
    steps: Stream<'scope, GroupSteps>,
    lists: Stream<'scope, RankedList>,
    grouper: Arc<Mutex<Grouper>>,
) -> (Stream<'scope, RankedList>, Stream<'scope, GroupSummary>) {
    let apply = move |_, inputs: Vec<GrouperInput>| {
        let (mut parcels, mut lists) = (Vec::new(), Vec::with_capacity(inputs.len()));
        for input in inputs {
            match input {
                GrouperInput::Steps(steps) => parcels.push(steps),
                GrouperInput::List(list) => lists.push(list),
            }
        }
        let ended = grouper.lock().unwrap_or_else(PoisonError::into_inner).apply(parcels, &mut lists);
        lists.into_iter().map(Ok).chain(ended.into_iter().map(Err)).collect()
    };
    let inputs = steps.map(GrouperInput::Steps).concat(lists.map(GrouperInput::List));
    by_epoch(inputs, "Group", |_| 0, apply).ok_err(|output| output)
}
