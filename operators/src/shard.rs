//! The stateful operator of a search: each worker applies its part of each batch to its shard, in stream
//! order.

use std::cell::RefCell;
use std::rc::Rc;

use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::shard_batch::ShardBatch;
use streamlsh_core::shard::{Shard, StandingUpdate};
use timely::dataflow::operators::OkErr;

use crate::by_epoch::by_epoch;
use crate::{Epoch, Stream};

/// Sends each shard batch to its worker and applies it there. Yields each shard's matches for each query, and
/// the changes to its matches for standing queries.
///
/// The caller keeps a handle on this worker's `shard`, to read it between steps.
pub fn shard<'scope>(
    shard_batches: Stream<'scope, (u64, ShardBatch)>,
    shard: Rc<RefCell<Shard>>,
    after_batch: impl Fn(&Shard) + 'static,
) -> (Stream<'scope, RankedList>, Stream<'scope, (Epoch, StandingUpdate)>) {
    let apply = move |epoch, shard_batches: Vec<(u64, ShardBatch)>| {
        let mut results = Vec::new();
        for (_, shard_batch) in shard_batches {
            let (lists, updates) = shard.borrow_mut().apply(shard_batch);
            results.extend(
                lists.into_iter().map(Ok).chain(updates.into_iter().map(|update| Err((epoch, update)))),
            );
        }
        after_batch(&shard.borrow());
        results
    };
    by_epoch(shard_batches, "Shard", |&(worker, _)| worker, apply).ok_err(|result| result)
}
