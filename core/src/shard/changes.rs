//! The first part of a round, in which one thread applies the steps to the store. It leaves their searches
//! for later, if the index keeps versions.

use std::ops::Range;
use std::vec;

use super::round::{DeferredSearch, Moment, RoundPlace, StandingEvent};
use super::standing::ItemsAt;
use super::{Shard, ShardResults};
use crate::base::clock::Clock;
use crate::index::rank::{Match, RankedList, Removal, RemovalCause};
use crate::kernels::prefetch;
use crate::message::batch::LogicalTime;
use crate::message::shard_batch::{ShardBatch, ShardOp, Step};
use crate::record::{Id, Top};
use crate::sketch::Bucket;

/// Items are prefetched for this many steps at a time.
const PREFETCHED_STEPS: usize = 24;

/// The part of a batch that has yet to be applied.
pub(super) struct OpenBatch {
    steps: vec::IntoIter<Step>,
    buckets: Vec<Bucket>,
    end: Clock,
    removals: Vec<Removal>,
}

fn sketch_in<'a>(buckets: &'a [Bucket], range: &Range<u32>) -> &'a [Bucket] {
    &buckets[range.start as usize..range.end as usize]
}

impl Shard {
    /// Applies the steps of the batches that are waiting, up to any that must wait for the next round or for
    /// a review. Returns whether it has left the round anything to do.
    pub(super) fn apply_waiting(&mut self) -> bool {
        let mut has_work = false;
        while let Some(mut batch) = self.open.take().or_else(|| self.open_next()) {
            while let Some(step) = batch.steps.as_slice().first() {
                if self.must_wait(step, has_work) {
                    self.open = Some(batch);
                    return has_work || self.local_index.unlisted_items() > 0;
                }
                if batch.steps.len().is_multiple_of(PREFETCHED_STEPS) {
                    self.prefetch_ahead(batch.steps.as_slice());
                }
                self.advance(step.clock);
                let Some(step) = batch.steps.next() else { break };
                self.apply_step(step, &mut batch);
                has_work = true;
            }
            self.close(batch);
            has_work = true;
            // The budget is checked between rounds. And if a round took all the batches that may be under
            // way, none could be read and routed during it.
            if self.is_immediate || self.unfinished.len() > self.threads.len() {
                break;
            }
        }
        has_work
    }

    /// Starts the cache misses of storing items, each a stage before the next needs it: the steps and their items,
    /// which another thread may have written, and the two parts of the map of ids. Only one thread stores items, so
    /// every thread would wait for these.
    fn prefetch_ahead(&self, steps: &[Step]) {
        let (store, chunk) = (self.local_index.store(), |nth| steps.chunks(PREFETCHED_STEPS).nth(nth));
        let inserts = |nth| chunk(nth).into_iter().flatten().filter_map(Step::inserted);
        for step in chunk(3).into_iter().flatten() {
            prefetch(&step.clock);
            prefetch(&step.change);
        }
        if let Some(ids) = store.ids() {
            inserts(2).for_each(|(_, hashes)| ids.load_controls(hashes.id));
            inserts(1).for_each(|(_, hashes)| ids.prefetch_entries(hashes.id));
        }
        inserts(1).for_each(|(item, _)| item.prefetch());
    }

    /// Whether `step` cannot be applied in this round, which may have had earlier steps.
    #[inline]
    fn must_wait(&mut self, step: &Step, has_earlier_steps: bool) -> bool {
        let Some(reviews) = &self.reviews else { return false };
        match step.change {
            ShardOp::Save => reviews.is_reviewing(),
            ShardOp::Milestone if reviews.is_due(step.clock.items()) && reviews.is_relisting() => {
                // The earlier searches need the old lists, and the later ones all of the new.
                self.relist(true);
                has_earlier_steps || self.local_index.unlisted_items() > 0
            }
            ShardOp::Milestone => reviews.is_due(step.clock.items()) && reviews.is_reviewing(),
            _ => false,
        }
    }

    fn relist(&mut self, is_last: bool) {
        if let Some((finder, store)) = self.local_index.cell_finder_mut() {
            finder.relist(store, is_last);
        }
    }

    fn open_next(&mut self) -> Option<OpenBatch> {
        let batch = self.waiting.pop_front()?;
        batch.add_costs_to(self.owner_work());
        let ShardBatch { steps, buckets, end, .. } = batch;
        let searches = steps.iter().filter(|step| matches!(step.change, ShardOp::Search { .. }));
        self.local_index.announce_searches(searches.map(|step| sketch_in(&buckets, &step.sketch)));
        self.unfinished.push(ShardResults::default());
        Some(OpenBatch { steps: steps.into_iter(), buckets, end, removals: Vec::new() })
    }

    fn close(&mut self, OpenBatch { end, removals, .. }: OpenBatch) {
        self.advance(end);
        self.note_moment(LogicalTime::at(end.now()), None);
        self.relist(false);
        if !removals.is_empty() {
            self.add_list(RankedList { removals, ..RankedList::of_batch() });
        }
    }

    fn place(&self) -> RoundPlace {
        RoundPlace {
            batch: self.unfinished.len() - 1,
            clock: self.clock,
            version: self.local_index.store().version(),
        }
    }

    pub(super) fn add_list(&mut self, list: RankedList) {
        let batch = self.place().batch;
        self.unfinished[batch].lists.push(list);
    }

    /// Applies a step, to whose clock the shard has advanced.
    fn apply_step(&mut self, Step { index, clock, change, sketch }: Step, batch: &mut OpenBatch) {
        let cause = match &change {
            ShardOp::Insert(_, _, arrival) => arrival.is_first().then_some(RemovalCause::Replaced),
            ShardOp::Withdraw { cause, .. } => *cause,
            _ => None,
        };
        let event = self.apply_change(change, sketch_in(&batch.buckets, &sketch));
        if let Some((id, cause)) = self.local_index.store_mut().take_withdrawn().zip(cause) {
            batch.removals.push(Removal { index, id, cause });
        }
        self.note_moment(LogicalTime::of_record(clock, index), event);
    }

    /// Applies one operation. Returns what standing queries must hear of it.
    fn apply_change(&mut self, change: ShardOp, sketch: &[Bucket]) -> Option<StandingEvent> {
        let is_audit = matches!(change, ShardOp::Audit { .. });
        let entered = match change {
            ShardOp::Insert(item, hashes, arrival) => {
                self.local_index.insert_hashed(item, hashes, &arrival, sketch)
            }
            ShardOp::Amend(item) => self.local_index.amend(item),
            ShardOp::Restore(saved) => self.local_index.restore(*saved, sketch),
            ShardOp::Withdraw { id, tables, .. } => {
                self.local_index.withdraw(id.as_bytes(), &tables);
                None
            }
            ShardOp::CountArrivals { arrivals, tables } => {
                (0..arrivals).for_each(|_| self.local_index.count_arrival(&tables));
                None
            }
            ShardOp::Lookup { number, id } => {
                self.add_list(self.look_up(number, &id)?);
                None
            }
            ShardOp::Search { number, query, question } | ShardOp::Audit { number, query, question } => {
                if question.is_verdict {
                    self.local_index.expect_verdicts(&self.model);
                }
                let (place, sketch) = (self.place(), self.round.keep(sketch));
                let queries = if is_audit { &mut self.round.audits } else { &mut self.round.searches };
                queries.push(DeferredSearch { place, number, item: query, question, sketch });
                self.run_if_immediate();
                None
            }
            ShardOp::AddStanding { standing_id, query, question } => {
                self.standing_ids.insert(standing_id);
                self.local_index.store_mut().record_losses(true);
                return Some(StandingEvent::Added(standing_id, query, question, self.round.keep(sketch)));
            }
            ShardOp::RemoveStanding(standing_id) => {
                return self.standing_ids.remove(&standing_id).then_some(StandingEvent::Removed(standing_id));
            }
            ShardOp::Save => {
                let cells = self.reviews.as_ref().zip(self.local_index.cell_finder());
                *self.saved_cells.get_mut() = cells.map(|(reviews, finder)| reviews.save(finder).into());
                self.local_index.begin_snapshot();
                None
            }
            ShardOp::RestoreCells(state) => {
                self.reviews.as_mut()?.restore(*state, self.local_index.cell_finder_mut()?.0);
                None
            }
            ShardOp::Milestone => {
                let reviews = self.reviews.as_mut().filter(|reviews| reviews.is_due(self.clock.items()))?;
                let (finder, store) = self.local_index.cell_finder_mut()?;
                reviews.end_stage(self.clock.items(), finder, store);
                None
            }
            ShardOp::Pass => None,
        };
        let slot = entered.filter(|_| !self.standing_ids.is_empty())?;
        Some(StandingEvent::Entered(slot, self.round.keep(sketch)))
    }

    /// The list of a lookup, or `None` if no live item has this `id`.
    pub(super) fn look_up(&self, number: u32, id: &Id) -> Option<RankedList> {
        let store = self.local_index.store();
        let item = store.share(store.find(id.as_bytes())?);
        Some(RankedList { item, ..RankedList::new(number, Top::ALL, Vec::new()) })
    }

    /// Moves the clock to `to`. Standing queries see each expiry on the way, at its own logical time.
    #[inline]
    fn advance(&mut self, to: Clock) {
        if !self.standing_ids.is_empty() {
            self.advance_by_expiries(to);
        }
        self.clock = to;
        self.local_index.forget(to);
    }

    fn advance_by_expiries(&mut self, to: Clock) {
        while let Some(due) = self.local_index.next_expiry(self.clock).filter(|&due| due <= to.now()) {
            self.clock.advance(due);
            self.catch_up_if_immediate();
            self.note_moment(LogicalTime::at(due), None);
        }
        self.clock = to;
        self.catch_up_if_immediate();
    }

    /// An index without versions cannot be searched as it was. So the timers of standing queries must fire
    /// before the store changes.
    fn catch_up_if_immediate(&mut self) {
        if self.is_immediate
            && let Some(standing) = &mut self.threads[0].get_mut().standing
        {
            standing.catch_up(ItemsAt::start_of_round(&self.local_index, 0), self.clock.now());
        }
    }

    /// Logs for the standing queries all that has happened since the last moment.
    #[inline]
    pub(super) fn note_moment(&mut self, logical_time: LogicalTime, event: Option<StandingEvent>) {
        if self.standing_ids.is_empty() && event.is_none() {
            return;
        }
        // A late item may have expired already.
        self.local_index.forget(self.clock);
        let (store, losses) = (self.local_index.store_mut(), &mut self.round.losses);
        let first_loss = losses.len();
        losses.extend(store.take_losses());
        store.record_losses(!self.standing_ids.is_empty());
        let losses = first_loss..losses.len();
        self.round.moments.push(Moment { place: self.place(), logical_time, losses, event });
        self.run_if_immediate();
    }

    fn run_if_immediate(&mut self) {
        if self.is_immediate {
            self.run_round_alone();
        }
    }

    /// Renews the best match of a duplicate, as an interest would, for `dedup --refresh`. Under that plan the
    /// whole index is on this shard.
    pub(super) fn refresh(&mut self, best: &Match) -> Option<()> {
        let store = self.local_index.store();
        let item = store.share(store.find(best.id.as_bytes())?)?;
        let arrival = self.local_index.renewal(&self.model.plan, &best.id, item.quality(), self.clock)?;
        let sketch = self.model.buckets_of_item(item.vector());
        self.local_index.insert(item, &arrival, &sketch)?;
        // The renewal has removed the item by its id, but no record is to be counted for that.
        self.local_index.store_mut().take_withdrawn().map(drop)
    }
}
