//! The stateful operator: each worker applies its parcels to its shard, in stream order.

use std::cell::RefCell;
use std::rc::Rc;

use streamlsh_core::parcel::Parcel;
use streamlsh_core::rank::Ranked;
use streamlsh_core::shard::Shard;

use crate::Stream;
use crate::by_epoch::by_epoch;

/// Exchanges parcels to their workers and yields each shard's matches for each query.
///
/// The caller keeps a handle on this worker's `shard`, to read it between steps.
pub fn shard<'scope>(
    parcels: Stream<'scope, (u64, Parcel)>,
    shard: Rc<RefCell<Shard>>,
) -> Stream<'scope, Ranked> {
    by_epoch(
        parcels,
        "Shard",
        |&(worker, _)| worker,
        move |parcels| {
            let mut shard = shard.borrow_mut();
            parcels.into_iter().flat_map(|(_, parcel)| shard.apply(parcel)).collect()
        },
    )
}
