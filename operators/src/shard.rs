//! The stateful operator: each worker applies its parcels to its shard, in stream order.

use std::cell::RefCell;
use std::rc::Rc;

use streamlsh_core::index::rank::Ranked;
use streamlsh_core::message::shard_batch::Parcel;
use streamlsh_core::shard::{Shard, Update};
use timely::dataflow::operators::OkErr;

use crate::by_epoch::by_epoch;
use crate::{Epoch, Stream};

/// Exchanges parcels to their workers. Yields each shard's matches for each query, and the changes
/// to its matches for standing queries.
///
/// The caller keeps a handle on this worker's `shard`, to read it between steps.
pub fn shard<'scope>(
    parcels: Stream<'scope, (u64, Parcel)>,
    shard: Rc<RefCell<Shard>>,
    after_batch: impl Fn(&Shard) + 'static,
) -> (Stream<'scope, Ranked>, Stream<'scope, (Epoch, Update)>) {
    let apply = move |epoch, parcels: Vec<(u64, Parcel)>| {
        let mut results = Vec::new();
        for (_, parcel) in parcels {
            let (lists, updates) = shard.borrow_mut().apply(parcel);
            results.extend(
                lists.into_iter().map(Ok).chain(updates.into_iter().map(|update| Err((epoch, update)))),
            );
        }
        after_batch(&shard.borrow());
        results
    };
    by_epoch(parcels, "Shard", |&(worker, _)| worker, apply).ok_err(|result| result)
}
