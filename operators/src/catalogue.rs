//! Joins interests with the content of their items.
//!
//! ```text
//! batches --+--interest events--> interest tracker --keep---> catalogue, arranged by item version
//!           |                                    \---fetch--> join with the catalogue --+
//!           +---------------------------------------------------------------------------+--> renewed batches
//! ```
//!
//! Each version of an item has its own key in the catalogue, and is removed one epoch after its last possible
//! use. So although the join sees only whole epochs, each interest gets the content that its item had at that
//! point of the stream.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use differential_dataflow::AsCollection;
use differential_dataflow::operators::arrange::upsert::arrange_from_upsert;
use differential_dataflow::trace::implementations::{ValBuilder, ValSpine};
use serde::{Deserialize, Serialize};
use streamlsh_core::item::OriginalItem;
use streamlsh_core::message::batch::{Batch, Renewal};
use streamlsh_core::shard::interests::{self, CatalogueOp, InterestTracker, ItemVersion};
use streamlsh_core::sketch::model::Model;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Concat, OkErr};

use crate::by_epoch::{at_own_epoch, by_epoch};
use crate::named::Named;
use crate::{Epoch, Stream};

/// An item in the catalogue. Its key, an [`ItemVersion`], identifies it, so values need no comparing.
type CatalogueValue = Named<(), Arc<OriginalItem>>;

/// What worker 0 collects for an epoch: the batch, and the renewals of its records, by index.
#[derive(Clone, Serialize, Deserialize)]
enum BatchPart {
    Batch(Batch),
    Renewal(u32, Renewal, Arc<OriginalItem>),
}

/// Yields each batch with its interests resolved. The caller keeps a handle on this worker's
/// `interest_tracker`.
pub fn catalogue<'scope>(
    batches: Stream<'scope, Batch>,
    model: Arc<Model>,
    interest_tracker: Rc<RefCell<InterestTracker>>,
) -> Stream<'scope, Batch> {
    let workers = batches.scope().peers();
    let split = move |batch: Batch| {
        let by_worker = (0u64..).zip(interests::interest_events(&batch, model.plan(), workers));
        by_worker.filter(|(_, events)| !events.is_empty()).map(Ok).chain([Err(BatchPart::Batch(batch))])
    };
    let (interest_events, batches) = batches.flat_map(split).ok_err::<Vec<_>, _, Vec<_>, _, _>(|part| part);

    let operations = by_epoch(
        interest_events,
        "TrackInterests",
        |&(worker, _)| worker,
        move |epoch, by_worker| {
            let operations =
                interest_tracker.borrow_mut().apply(by_worker.into_iter().flat_map(|(_, events)| events));
            operations.into_iter().map(|operation| (epoch, operation)).collect()
        },
    );
    let (upserts, fetches) =
        operations.ok_err::<Vec<_>, _, Vec<_>, _, _>(|(epoch, operation)| match operation {
            CatalogueOp::Keep(version, original) => {
                Ok((version, original.map(|value| CatalogueValue { name: (), value }), epoch))
            }
            CatalogueOp::Fetch(version, index, value) => {
                Err((version, Named { name: (epoch, index), value }))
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
        (epoch == fetch.name.0).then(|| (epoch, BatchPart::Renewal(fetch.name.1, fetch.value, content.value)))
    });
    by_epoch(batches.concat(at_own_epoch(renewals)), "Renew", |_| 0, |_, parts| renew(parts))
}

/// Applies one epoch's renewals to its batch.
fn renew(mut parts: Vec<BatchPart>) -> Vec<Batch> {
    let batch =
        parts.iter().position(|part| matches!(part, BatchPart::Batch(_))).map(|at| parts.swap_remove(at));
    let Some(BatchPart::Batch(mut batch)) = batch else { return Vec::new() };
    for part in parts {
        if let BatchPart::Renewal(index, renewal, original) = part {
            batch.renew(index, renewal, original);
        }
    }
    vec![batch]
}
