//! Divides each batch into parcels, and completes each parcel on a worker of the process that holds its bodies.
//!
//! A batch has one parcel of the records that the sequencer has had whole, which any worker can take, and one for
//! each process that holds bodies.

use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::bodies::BodyStore;
use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::record::head::BodySlot;
use streamlsh_connectors::sink::OriginalParts;
use streamlsh_core::base::time::Time;
use streamlsh_core::item::{OriginalItem, Subject};
use streamlsh_core::message::batch::{Batch, Operation};
use streamlsh_core::message::parcel::{ParcelLabel, RecordPlace};
use streamlsh_core::record::{Action, Limits, Question};
use streamlsh_core::sketch::model::ClusterLayout;
use streamlsh_operators::Turns;

use super::answers::{DueAnswer, DueAnswers, OriginalRecord};
use crate::dispatch::batch::PendingOutput;

/// The order to take one held record into the stream.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RecordOrder {
    pub(super) slot: BodySlot,
    pub(super) place: RecordPlace,
    /// The time at which it takes effect.
    pub(super) time: Time,
    /// If its verdict is audited, the audit's place and weight.
    pub(super) audit: Option<Box<(RecordPlace, f64)>>,
}

/// What one worker is to route of a batch.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Parcel {
    /// Has no record yet if there are `orders`.
    pub(super) batch: Batch,
    orders: Vec<RecordOrder>,
    due: DueAnswers,
    /// Whether it has queries that are `like` the items which the previous batch has looked up.
    pub(super) has_likes: bool,
}

/// Collects what the batch so far has besides its whole records.
pub(super) struct ParcelBuilder {
    workers: u32,
    /// By process.
    orders: Vec<Vec<RecordOrder>>,
    /// The answers that the workers are to make for the whole records.
    pub(super) due: Vec<PendingOutput<DueAnswer>>,
    /// Whether the batch ends in a checkpoint.
    pub(super) saves: bool,
    pub(super) has_likes: bool,
}

impl ParcelBuilder {
    pub(super) fn new(layout: ClusterLayout) -> Self {
        let (workers, orders) = (layout.workers() as u32, vec![Vec::new(); layout.processes]);
        Self { workers, orders, due: Vec::new(), saves: false, has_likes: false }
    }

    #[inline]
    pub(super) fn order(&mut self, process: usize, order: RecordOrder) {
        self.orders[process].push(order);
    }

    /// Takes the answers that are due for the whole records, which are in a parcel with this `label`.
    pub(super) fn take_due(&mut self, label: ParcelLabel) -> DueAnswers {
        self.has_likes = false;
        DueAnswers { label, outputs: std::mem::take(&mut self.due), saves: std::mem::take(&mut self.saves) }
    }

    /// Divides `batch`, and returns its parcels with the label of the one that has the whole records.
    ///
    /// A worker can get two, so there are two lanes for each. A parcel's lists then come back to its worker,
    /// since the number of each of its queries leaves that remainder.
    pub(super) fn divide(&mut self, mut batch: Batch, turns: &mut Turns) -> (Vec<Parcel>, ParcelLabel) {
        let count =
            self.orders.iter().filter(|orders| !orders.is_empty()).count() + usize::from(!batch.is_empty());
        let (workers, mut parcels) = (self.workers, Vec::with_capacity(count));
        let label_of = |lane| ParcelLabel { count: count as u32, lane, lanes: 2 * workers };
        for (process, orders) in self.orders.iter_mut().enumerate().filter(|(_, orders)| !orders.is_empty()) {
            let mut batch = batch.new_parcel(0);
            batch.label = label_of(workers + turns.next_of(process) as u32);
            let due = DueAnswers { label: batch.label, outputs: Vec::new(), saves: false };
            // A process's share of a batch varies, and growing the list would copy it.
            let orders = std::mem::replace(orders, Vec::with_capacity(orders.len() + orders.len() / 4));
            parcels.push(Parcel { batch, orders, due, has_likes: false });
        }
        let label = label_of(if batch.is_empty() { 0 } else { turns.next_of_any() as u32 });
        if !batch.is_empty() {
            batch.label = label;
            parcels.push(Parcel {
                batch,
                orders: Vec::new(),
                has_likes: self.has_likes,
                due: self.take_due(label),
            });
        }
        (parcels, label)
    }
}

/// How held items enter the stream.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct ItemRule {
    /// Whether they enter every table, whatever their quality.
    pub(super) has_all_copies: bool,
    /// Under `dedup`, the limits with which each is answered.
    pub(super) verdicts: Option<Limits>,
}

impl Parcel {
    /// Takes the parcel's bodies out of `store`. Returns its records, and the answers that are due for them.
    pub(super) fn complete(self, store: &BodyStore, rule: ItemRule) -> (Batch, DueAnswers) {
        let Self { batch, orders, mut due, .. } = self;
        if orders.is_empty() {
            return (batch, due);
        }
        let mut parcel = batch.new_parcel(orders.len());
        parcel.label = batch.label;
        due.outputs.reserve(rule.verdicts.map_or(0, |_| orders.len()));
        let mut expect = |kind, logical_time| {
            due.outputs.push(PendingOutput { kind, logical_time, query: Some(due.outputs.len() as u32) })
        };
        store.take(orders.iter().map(|order| (order.slot, order)), |entry, order| {
            let Entry { id: Some(id), action: Ok(action), text, envelope, source, place: row, .. } = entry
            else {
                unreachable!("only accepted records are held")
            };
            let &RecordOrder { place, time, .. } = order;
            if let (Some(audit), Some(limits), Some(content)) =
                (&order.audit, rule.verdicts, action.content())
            {
                let operation = Operation::Audit(content.clone(), Question::of_item(limits).into());
                expect(
                    DueAnswer::Audit { weight: audit.1 },
                    parcel.put(audit.0, id.clone(), time, operation),
                );
            }
            let parts = OriginalParts { source, place: row, envelope };
            let verdict = rule.verdicts.map(|_| OriginalRecord { id: id.clone(), time, text, parts });
            let logical_time = parcel.put(place, id, time, operation_of(action, time, rule.has_all_copies));
            if let Some(original) = verdict {
                expect(DueAnswer::Verdict(original), logical_time);
            }
        });
        (parcel, due)
    }
}

/// The operation for an insert or an interest at this `time`.
#[inline]
pub(super) fn operation_of(action: Action, time: Time, has_all_copies: bool) -> Operation {
    match action {
        Action::Insert { content, quality, meta } => {
            Operation::Insert { content, quality, has_all_copies, meta, popularity: None }
        }
        Action::Interest { content, quality, meta } => {
            let original =
                content.map(|content| OriginalItem { content: Subject::Content(content), meta, time }.into());
            Operation::Interest { original, quality }
        }
        Action::Delete | Action::Query { .. } | Action::Tokens(_) => unreachable!("it is neither"),
    }
}
