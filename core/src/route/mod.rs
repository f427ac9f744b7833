//! Encodes and sketches each record, and addresses it to the shards that need it.

mod fan_out;
pub mod gather;
pub mod hot_terms;
pub mod probe;
mod term_zones;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::fan_out::{FanOut, Redundancy, RequestTarget, ShardRequest};
use self::gather::GatherState;
use self::probe::sample::SelectionSample;
use self::probe::{ProbeContext, SelectionStats};
use self::term_zones::TermZones;
use crate::Invalid;
use crate::base::clock::{Clock, Tick};
use crate::base::time::Time;
use crate::index::rank::RemovalCause;
use crate::item::encode::Encoder;
use crate::item::hashes::ItemHashes;
use crate::item::{Attributes, Item, Subject};
use crate::message::batch::{Batch, BatchRecord, Operation, PlacedRecord, Reindexed, Renewal};
use crate::message::cell_state::MILESTONE_ITEMS;
use crate::message::checkpoint::StateEntry;
use crate::message::group_step::{GroupOp, GroupStep, GroupSteps, Newcomer};
use crate::message::parcel::ParcelLabel;
use crate::message::shard_batch::{ShardBatch, ShardOp};
use crate::plan::{ExpiryCause, Grouping, Plan};
use crate::record::{Content, Id, Kind, Limits, Question};
use crate::sketch::Sketch;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;
use crate::sketch::placement::ShardKey;

/// A direct query, ready to send: the state that will collect its replies, and a batch for each worker that
/// is asked.
pub type DirectRequests = (GatherState, Vec<(usize, ShardBatch)>);

/// A group keeps this much of one text, in which to find the words of its terms.
const EXAMPLE_BYTES: usize = 512;

/// What a record does to any earlier item with its id.
#[derive(Clone, Copy, PartialEq)]
enum EarlierItem {
    /// There is known to be none.
    None,
    Renewed,
    Removed(RemovalCause),
}

/// Splits each batch into one [`ShardBatch`] for each shard. Apart from [`SelectionStats`] it keeps only
/// buffers between batches, so any worker can route any batch.
pub struct Router {
    model: Arc<Model>,
    selection: SelectionStats,
    encoder: Encoder,
    /// Under `dedup`, the question with which each item is answered before it is indexed.
    dedup_question: Option<Arc<Question>>,
    /// The current record's index in its batch, and the clock after it.
    position: (u32, Clock),
    /// The least index of a step that may stand for later arrivals too. No step may be moved past a record of
    /// another parcel, and none at all once there are standing queries, which must lose each match at the
    /// record that has pushed it out.
    merges_from: u32,
    /// As in the current batch.
    may_defer_ids: bool,
    /// Set if the shards hold items by their terms.
    term_zones: Option<TermZones>,
    /// The current record's sketch.
    sketch: Sketch,
    fan_out: FanOut,
    /// The shards that [`Router::send`] sends to, as set by the last `address_*` call.
    receivers: Vec<usize>,
    label: ParcelLabel,
    /// The number of lookups, searches and audits so far in the parcel.
    queries: u32,
    shard_batches: Vec<ShardBatch>,
    /// Stays empty unless the plan has a grouping.
    group_steps: GroupSteps,
}

impl Router {
    /// A router to the workers of `model`.
    pub fn new(model: Arc<Model>, selection: SelectionStats) -> Self {
        Self {
            encoder: model.encoder(),
            dedup_question: model.plan.dedup.map(|limits| Question::of_item(limits).into()),
            position: Default::default(),
            merges_from: 0,
            may_defer_ids: false,
            term_zones: TermZones::new(&model),
            sketch: Sketch::default(),
            fan_out: FanOut::new(&model.plan),
            receivers: Vec::new(),
            label: ParcelLabel::default(),
            queries: 0,
            shard_batches: vec![ShardBatch::default(); model.shards()],
            group_steps: GroupSteps::default(),
            model,
            selection,
        }
    }

    /// Has each later item asked as a query with these `limits` before it is indexed, or with `None` only
    /// indexed.
    pub(crate) fn ask_items(&mut self, limits: Option<Limits>) {
        self.dedup_question = limits.map(|limits| Question::of_item(limits).into());
    }

    /// Returns one batch for each shard, in shard order. Content that is not of the plan's kind is ignored.
    pub fn route(&mut self, batch: &Batch) -> impl Iterator<Item = ShardBatch> {
        (self.label, self.queries, self.merges_from) = (batch.label, 0, 0);
        self.may_defer_ids = batch.may_defer_ids;
        self.term_zones.iter_mut().for_each(|term_zones| term_zones.follow(batch));
        for (position, (PlacedRecord { index, before, clock, record }, &has_new_id)) in
            batch.steps().zip(&batch.has_new_id).enumerate()
        {
            batch.prefetch_after(position);
            if batch.has_standing || index != self.position.0 + 1 {
                self.merges_from = index;
            }
            self.position = (index, clock);
            self.route_record(record, has_new_id);
            if self.model.plan.has_cells()
                && record.operation.counts_as_item()
                && clock.items().is_multiple_of(MILESTONE_ITEMS)
            {
                self.broadcast(ShardOp::Milestone);
            }
            if batch.has_standing && has_untimed_change(&self.model.plan, before, clock) {
                for shard_batch in &mut self.shard_batches {
                    if shard_batch.steps.last().is_none_or(|step| step.index != index) {
                        shard_batch.push(self.position, ShardOp::Pass);
                    }
                }
            }
        }
        let (end, label) = (batch.clock(), batch.label);
        self.shard_batches.iter_mut().map(move |shard_batch| ShardBatch { label, ..shard_batch.take(end) })
    }

    /// Takes the grouper's steps of the last parcel, if the plan has a grouping.
    pub fn take_group_steps(&mut self) -> Option<GroupSteps> {
        self.model.plan.grouping.map(|_| std::mem::take(&mut self.group_steps))
    }

    /// Routes one search outside any batch, to every holder of each bucket or zone that it needs. All shards
    /// must have reached `clock`.
    pub fn route_direct(
        &mut self,
        id: &str,
        time: Time,
        sought: &Subject,
        question: Arc<Question>,
        clock: Clock,
    ) -> Result<DirectRequests, Invalid> {
        if let Subject::Content(content) = sought {
            Kind::admits(Some(self.model.plan.kind), content)?;
        }
        self.position = (0, clock);
        if let Some(query) = self.encode_query(id, time, sought) {
            self.address_searchers(&query, &question, Redundancy::AllHolders);
            self.count_query_cost();
            self.send(ShardOp::Search { number: 0, query, question });
        }
        Ok(self.take_requests(GatherState::new(&self.fan_out.requests)))
    }

    /// Asks every shard for the item with this id.
    pub fn route_direct_lookup(&mut self, id: Id) -> DirectRequests {
        self.broadcast(ShardOp::Lookup { number: 0, id });
        let request = |worker| ShardRequest { target: RequestTarget::Zone(worker), worker, is_lost: false };
        self.take_requests(GatherState::new(&(0..self.shard_batches.len()).map(request).collect::<Vec<_>>()))
    }

    /// Takes the batch of each worker that `gather` awaits.
    fn take_requests(&mut self, gather: GatherState) -> DirectRequests {
        let shard_batches =
            gather.awaited().iter().map(|&worker| (worker, self.shard_batches[worker].take(self.position.1)));
        let shard_batches = shard_batches.collect();
        (gather, shard_batches)
    }

    fn route_record(&mut self, BatchRecord { id, time, operation }: &BatchRecord, has_new_id: bool) {
        match operation {
            &Operation::Insert { ref content, quality, has_all_copies, ref meta, popularity } => {
                let attributes = Attributes { time: *time, quality, popularity, meta: meta.as_deref() };
                let item = self.encode(id, attributes, content);
                if let Some(question) = self.dedup_question.clone() {
                    self.send_query(item.clone(), question);
                }
                let admission = if has_all_copies { 1.0 } else { quality };
                let arrival = Arrival::first(&self.model.plan, id, *time, admission, self.position.1);
                self.shard_batches[0].unindexed += u64::from(arrival.tables.is_empty());
                if let Some(item) = &item {
                    self.tell_grouper(|router| GroupOp::Join(router.newcomer(item, &arrival, content)));
                }
                let earlier =
                    if has_new_id { EarlierItem::None } else { EarlierItem::Removed(RemovalCause::Replaced) };
                self.send_item(id, item.map(|item| (item, arrival)), earlier);
            }
            Operation::Renew { original, renewal, .. } => {
                let Renewal { quality, popularity, ref arrival } = **renewal;
                let attributes = Attributes {
                    time: original.time,
                    quality,
                    popularity: Some(popularity),
                    meta: original.meta.as_deref(),
                };
                match (self.encode_subject(id, attributes, &original.content), arrival.clone()) {
                    (Some(item), None) => {
                        self.update_sample(|sample| sample.amend(&item));
                        self.address_holders(id, &item);
                        self.send(ShardOp::Amend(item));
                    }
                    (item, arrival) => self.send_item(id, item.zip(arrival), EarlierItem::Renewed),
                }
            }
            Operation::Delete => {
                self.tell_grouper(|_| GroupOp::Delete(id.clone()));
                self.send_item(id, None, EarlierItem::Removed(RemovalCause::Deleted));
            }
            Operation::Lookup => {
                let number = self.next_query_number();
                self.broadcast(ShardOp::Lookup { number, id: id.clone() });
            }
            Operation::SearchLike { .. } => _ = self.next_query_number(),
            Operation::Search { sought, question, answer, standing_id } => {
                let query = self.encode_query(id, *time, sought);
                if let Some((standing_id, query)) = standing_id.zip(query.clone()) {
                    self.address_searchers(&query, question, Redundancy::OneHolder);
                    self.send(ShardOp::AddStanding { standing_id, query, question: Arc::clone(question) });
                }
                if *answer {
                    self.send_query(query, Arc::clone(question));
                }
            }
            Operation::Audit(content, question) => {
                let number = self.next_query_number();
                if let Some(query) =
                    self.encode(id, Attributes { time: *time, ..Attributes::default() }, content)
                {
                    self.broadcast(ShardOp::Audit { number, query, question: Arc::clone(question) });
                }
            }
            &Operation::RemoveStanding(standing_id) => self.broadcast(ShardOp::RemoveStanding(standing_id)),
            Operation::Save => {
                self.update_sample(SelectionSample::save);
                self.tell_grouper(|_| GroupOp::Save);
                self.broadcast(ShardOp::Save);
            }
            Operation::Restore(state_entry) => self.restore(state_entry),
            Operation::Reindex(reindexed) => {
                let Reindexed { item, arrival } = Reindexed::clone(reindexed);
                self.model.sketch(item.vector(), &mut self.sketch);
                self.shard_batches[0].unindexed += u64::from(arrival.tables.is_empty());
                self.send_item(&item.name().into(), Some((item, arrival)), EarlierItem::None);
            }
            Operation::Interest { .. } | Operation::Track(_) | Operation::Pass => {}
        }
    }

    /// Encodes `content` as an item, and leaves its sketch in `self.sketch`. `None` if it is not of the
    /// plan's kind.
    fn encode(&mut self, id: &str, attributes: Attributes<'_>, content: &Content) -> Option<Item> {
        let vector =
            (content.kind() == self.model.plan.kind).then(|| self.encoder.encode_for(id, content))?;
        self.model.sketch(vector, &mut self.sketch);
        Some(Item::new(id, attributes, vector))
    }

    fn encode_subject(&mut self, id: &str, attributes: Attributes<'_>, subject: &Subject) -> Option<Item> {
        let vector = self.encoder.vector_of(id, subject, &self.model.plan)?;
        self.model.sketch(vector, &mut self.sketch);
        Some(Item::new(id, attributes, vector))
    }

    fn encode_query(&mut self, id: &str, time: Time, sought: &Subject) -> Option<Item> {
        self.encode_subject(id, Attributes { time, ..Attributes::default() }, sought)
    }

    /// Routes one entry of a checkpoint. Sketches are not saved: they are computed again from the vector, and
    /// decide the item's workers in this run.
    fn restore(&mut self, state_entry: &StateEntry) {
        match state_entry {
            StateEntry::Item(saved) => {
                self.model.sketch(saved.item.vector(), &mut self.sketch);
                self.address_holders(saved.item.name(), &saved.item);
                self.send(ShardOp::Restore(saved.clone().into()));
            }
            StateEntry::Sampled(saved) => {
                self.model.sketch(saved.item.vector(), &mut self.sketch);
                self.update_sample(|sample| sample.restore(saved.clone(), &self.sketch.buckets));
            }
            &StateEntry::SampleCutOff(cut_off) => self.update_sample(|sample| sample.cut_off = cut_off),
            StateEntry::Cells(state) => self.broadcast(ShardOp::RestoreCells(state.clone())),
            StateEntry::Group(_) | StateEntry::Member(_) => {
                self.tell_grouper(|_| GroupOp::Restore(state_entry.clone().into()))
            }
            _ => {}
        }
    }

    /// Adds a step for the grouper, if the plan has one.
    #[inline]
    fn tell_grouper(&mut self, operation: impl FnOnce(&Self) -> GroupOp) {
        if self.model.plan.grouping.is_some() {
            let ((index, clock), operation) = (self.position, operation(self));
            self.group_steps.0.push(GroupStep { index, clock, operation });
        }
    }

    /// The `item` that has just been encoded from `content` and asked as a query, as the grouper gets it.
    fn newcomer(&self, item: &Item, arrival: &Arrival, content: &Content) -> Newcomer {
        let text = content.as_text().filter(|_| self.model.plan.grouping != Some(Grouping::Chain));
        let start = |text: &str| {
            (0..=EXAMPLE_BYTES).rev().find_map(|end| text.get(..end.min(text.len()))).map(Box::from)
        };
        Newcomer {
            item: item.clone(),
            arrival: arrival.clone(),
            query: self.label.query_number(self.queries - 1),
            example: text.and_then(start).unwrap_or_default(),
            subject: text.map(|_| self.encoder.subject().salted(item.scope_hash())),
        }
    }

    /// Updates the sample for shard selection, if the plan keeps one.
    fn update_sample(&self, update: impl FnOnce(&mut SelectionSample)) {
        if let Some(mut sample) = self.selection.sample() {
            update(&mut sample);
        }
    }

    /// Sends the `arriving` item, if any, to its holders. Another shard hears of it only if it may hold the
    /// `earlier` item with this id, or if its retention policy counts all arrivals.
    fn send_item(&mut self, id: &Id, arriving: Option<(Item, Arrival)>, earlier: EarlierItem) {
        let arriving = arriving.filter(|(_, arrival)| !arrival.tables.is_empty());
        match &arriving {
            Some((item, arrival)) => {
                self.update_sample(|sample| {
                    sample.insert(item, arrival, &self.sketch.buckets, self.position.1)
                });
                self.address_holders(id, item);
            }
            None => {
                self.update_sample(|sample| sample.withdraw(id));
                self.receivers.clear();
            }
        }
        let Model { plan, placement, .. } = &*self.model;
        let tables = arriving.as_ref().map(|(_, arrival)| &arrival.tables);
        let counted = tables.filter(|_| plan.retention.cause() == ExpiryCause::FullTable);
        let has_other_shards = self.receivers.len() < self.shard_batches.len();
        if has_other_shards && (earlier != EarlierItem::None || counted.is_some()) {
            let by_id =
                (placement.key == ShardKey::Id).then(|| placement.holders_of_zone(placement.zone_of_id(id)));
            let cause = if let EarlierItem::Removed(cause) = earlier { Some(cause) } else { None };
            for (shard, shard_batch) in self.shard_batches.iter_mut().enumerate() {
                if self.receivers.contains(&shard) {
                    continue;
                }
                if earlier != EarlierItem::None
                    && by_id.as_ref().is_none_or(|holders| holders.contains(&shard))
                {
                    let tables = tables.cloned().unwrap_or_default();
                    shard_batch.push(self.position, ShardOp::Withdraw { id: id.clone(), tables, cause });
                } else if let Some(tables) = counted {
                    shard_batch.count_arrival(self.position, tables, self.merges_from);
                }
            }
        }
        if let Some((item, arrival)) = arriving {
            let may_replace = earlier != EarlierItem::None || !self.may_defer_ids;
            let hashes = ItemHashes { may_replace, ..ItemHashes::of(&item) };
            self.send(ShardOp::Insert(item, hashes, arrival));
        }
    }

    /// Sends a search to its shards. It takes a query number even if `query` is `None`, so that later answers
    /// keep their numbers.
    fn send_query(&mut self, query: Option<Item>, question: Arc<Question>) {
        let number = self.next_query_number();
        if let Some(query) = query {
            self.address_searchers(&query, &question, Redundancy::OneHolder);
            self.count_query_cost();
            self.send(ShardOp::Search { number, query, question });
        }
    }

    fn next_query_number(&mut self) -> u32 {
        self.queries += 1;
        self.label.query_number(self.queries - 1)
    }

    /// Gives each of the item's buckets to all the shards that hold it, and makes those shards the
    /// `receivers`.
    fn address_holders(&mut self, id: &str, item: &Item) {
        let Self { model, sketch, shard_batches, receivers, term_zones, .. } = self;
        model.spread(item.vector(), sketch);
        receivers.clear();
        if let [only] = &mut shard_batches[..] {
            only.buckets.extend(&sketch.buckets);
            return receivers.push(0);
        }
        if let Some(term_zones) = term_zones {
            receivers.extend(
                term_zones.of_item(item).iter().flat_map(|&zone| model.placement.holders_of_zone(zone)),
            );
            receivers.sort_unstable();
            return receivers.dedup();
        }
        if model.placement.key == ShardKey::Id {
            receivers.extend(model.placement.holders_of_zone(model.placement.zone_of_id(id)));
            for &shard in receivers.iter() {
                shard_batches[shard].buckets.extend(&sketch.buckets);
            }
            return;
        }
        for &bucket in &sketch.buckets {
            for shard in model.placement.holders(bucket) {
                shard_batches[shard].buckets.push(bucket);
            }
        }
        receivers
            .extend((0..shard_batches.len()).filter(|&shard| shard_batches[shard].has_unassigned_buckets()));
    }

    /// Gives each bucket that the query visits to the shards that are asked for it, and makes those shards
    /// the `receivers`.
    fn address_searchers(&mut self, query: &Item, question: &Question, redundancy: Redundancy) {
        let Self {
            model, selection, sketch, fan_out, shard_batches, receivers, position, term_zones, ..
        } = self;
        // A direct query does not know which lists are split by now.
        let term_zones = term_zones.as_mut().filter(|_| redundancy == Redundancy::OneHolder);
        fan_out.compute(
            &ProbeContext { model, selection, query, question, sketch, clock: position.1 },
            term_zones.and_then(|term_zones| term_zones.of_query(query, question)),
            redundancy,
        );
        receivers.clear();
        for &ShardRequest { target, worker, is_lost } in &fan_out.requests {
            if model.plan.drop_rate > 0.0 {
                selection.note_replies([worker], is_lost);
            }
            if is_lost {
                continue;
            }
            let is_first = !receivers.contains(&worker);
            if is_first {
                receivers.push(worker);
            }
            match target {
                RequestTarget::Bucket(bucket) => shard_batches[worker].buckets.push(bucket),
                RequestTarget::Zone(_) if is_first => {
                    shard_batches[worker].buckets.extend(fan_out.visits.iter().map(|visit| visit.bucket))
                }
                RequestTarget::Zone(_) => {}
            }
        }
    }

    /// Counts the messages and hops of the query that was last addressed.
    fn count_query_cost(&mut self) {
        let FanOut { workers, hops, .. } = &self.fan_out;
        for &worker in workers {
            self.shard_batches[worker].messages += 1;
        }
        if let Some(&worker) = workers.first() {
            self.shard_batches[worker].hops += hops;
        }
    }

    /// Sends `change` to the `receivers`.
    #[inline(always)]
    fn send(&mut self, change: ShardOp) {
        match self.receivers[..] {
            [only] => self.shard_batches[only].push(self.position, change),
            _ => self.send_to_several(change),
        }
    }

    fn send_to_several(&mut self, change: ShardOp) {
        for (&shard, change) in self.receivers.iter().zip(std::iter::repeat_n(change, self.receivers.len())) {
            self.shard_batches[shard].push(self.position, change);
        }
    }

    fn broadcast(&mut self, change: ShardOp) {
        for shard_batch in &mut self.shard_batches {
            shard_batch.push(self.position, change.clone());
        }
    }
}

/// Whether the answers of standing queries may change between these two clocks in a way that no timer of a
/// shard foresees. Every shard must see such a change at the same logical time, so each needs a step for it.
fn has_untimed_change(plan: &Plan, before: Clock, after: Clock) -> bool {
    before.origin() != after.origin()
        || plan.is_small(before) != plan.is_small(after)
        || (matches!(plan.tick, Tick::Items(_)) && before.tick(plan.tick) != after.tick(plan.tick))
}
