//! Joins interests with the content of their items.
//!
//! ```text
//! batches --+--interest events--> interest tracker --keep---> catalogue, arranged by item version
//!           |                                    \---fetch--> join with the catalogue --+
//!           +---------------------------------------------------------------------------+--> renewed batches
//! ```
//!
//! A parcel stays on its worker meanwhile, and only the renewals of its records come back to it.
//!
//! Each version of an item has its own key in the catalogue, and is removed one epoch after its last possible
//! use. So although the join sees only whole epochs, each interest gets the content that its item had at that
//! point of the stream.

use std::sync::{Arc, Mutex, PoisonError};

use differential_dataflow::AsCollection;
use differential_dataflow::operators::arrange::upsert::arrange_from_upsert;
use differential_dataflow::trace::implementations::{ValBuilder, ValSpine};
use streamlsh_core::item::OriginalItem;
use streamlsh_core::message::batch::{Batch, Renewal};
use streamlsh_core::shard::interests::{self, CatalogueOp, InterestTracker, ItemVersion, RecordAddress};
use streamlsh_core::sketch::model::Model;
use timely::dataflow::operators::OkErr;
use timely::dataflow::operators::vec::Map;

use crate::by_epoch::{at_own_epoch, by_epoch, with_replies};
use crate::named::Named;
use crate::{Epoch, Stream};

/// An item in the catalogue. Its key, an [`ItemVersion`], identifies it, so values need no comparing.
type CatalogueValue = Named<(), Arc<OriginalItem>>;

/// The renewal for one record, on its way to the worker that has the record.
type AddressedRenewal = (RecordAddress, Renewal, Arc<OriginalItem>);

/// Yields each parcel with its interests resolved, on the worker that had it. The caller keeps a handle on this worker's
/// `interest_tracker`.
pub fn catalogue<'scope>(
    batches: Stream<'scope, Batch>,
    model: Arc<Model>,
    interest_tracker: Arc<Mutex<InterestTracker>>,
) -> Stream<'scope, Batch> {
    let (own, workers) = (batches.scope().index() as u32, batches.scope().peers());
    let split = move |batch: Batch| {
        let by_worker = (0u64..).zip(interests::interest_events(&batch, model.plan(), own, workers));
        by_worker.filter(|(_, events)| !events.is_empty()).map(Ok).chain([Err(batch)])
    };
    let (interest_events, batches) = batches.flat_map(split).ok_err::<Vec<_>, _, Vec<_>, _, _>(|part| part);

    let operations = by_epoch(
        interest_events,
        "TrackInterests",
        |&(worker, _)| worker,
        move |epoch, by_worker| {
            let mut events: Vec<_> = by_worker.into_iter().flat_map(|(_, events)| events).collect();
            events.sort_by_key(|event| event.address);
            let operations = interest_tracker.lock().unwrap_or_else(PoisonError::into_inner).apply(events);
            operations.into_iter().map(|operation| (epoch, operation)).collect()
        },
    );
    let (upserts, fetches) =
        operations.ok_err::<Vec<_>, _, Vec<_>, _, _>(|(epoch, operation)| match operation {
            CatalogueOp::Keep(version, original) => {
                Ok((version, original.map(|value| CatalogueValue { name: (), value }), epoch))
            }
            CatalogueOp::Fetch(version, address, value) => {
                Err((version, Named { name: (epoch, address), value }))
            }
        });

    type Builder = ValBuilder<ItemVersion, CatalogueValue, Epoch, isize>;
    let contents = arrange_from_upsert::<Builder, ValSpine<ItemVersion, CatalogueValue, Epoch, isize>, _, _>(
        upserts,
        "Catalogue",
    );
    // Each fetch is inserted in its epoch and retracted in the next, so the join keeps no state for it.
    let fetches = fetches.flat_map(|fetch| {
        let (epoch, _) = fetch.1.name;
        [(fetch.clone(), epoch, 1isize), (fetch, epoch + 1, -1)]
    });
    let joined = fetches
        .as_collection()
        .join_core(contents, |_, fetch, content| Some((fetch.clone(), content.clone())));
    // Keep the join's output for the insertion of each fetch, and drop that for its retraction.
    let renewals = joined.inner.flat_map(|((fetch, content), epoch, _)| {
        (epoch == fetch.name.0).then_some((epoch, (fetch.name.1, fetch.value, content.value)))
    });
    with_replies(batches, at_own_epoch(renewals), "Renew", |(address, ..)| address.worker.into(), renew)
}

/// Applies one epoch's `renewals` to a worker's `parcels`.
fn renew(mut parcels: Vec<Batch>, renewals: Vec<AddressedRenewal>) -> Vec<Batch> {
    for (address, renewal, original) in renewals {
        let mut places =
            parcels.iter_mut().filter_map(|parcel| Some((parcel.position_of(address.index)?, parcel)));
        if let Some((position, parcel)) = places.next() {
            parcel.renew(position, renewal, original);
        }
    }
    parcels
}
