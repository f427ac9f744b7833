//! The interest tracker, which decides what each interest does. Content is held by the catalogue, and the
//! tracker tells the catalogue what to hold and what to fetch.
//!
//! An interest counts if its item has a live copy on any shard, or is within the interest horizon. No single
//! shard knows about all copies, so the tracker runs the same retention policy itself, on ids without
//! content.

mod events;

use std::sync::Arc;

use hashbrown::HashMap;

use self::events::InterestEventKind;
pub use self::events::{InterestEvent, RecordAddress, interest_events};
use crate::base::budget::{BudgetShare, allocated};
use crate::base::clock::Clock;
use crate::base::popularity::Popularity;
use crate::base::stats::Stats;
use crate::index::LocalIndex;
use crate::index::store::saved::SavedItem;
use crate::item::encode::Encoder;
use crate::item::vector::Vector;
use crate::item::{Attributes, Item, OriginalItem, Subject};
use crate::message::batch::Renewal;
use crate::message::checkpoint::{InterestState, Snapshot, StateEntry};
use crate::plan::{ExpiryCause, Plan};
use crate::record::Id;
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;

/// Tracked items are checked for expiry whenever their number has grown by a quarter, and by at least this
/// many.
const LEAST_GROWTH: usize = 256;

/// The bytes that an entry of the catalogue takes besides its content.
const CATALOGUE_BYTES: usize = 350;

/// An id, and a version number that tells apart the items that have had that id.
pub type ItemVersion = (Id, u64);

/// A request from the tracker to the catalogue.
#[derive(Debug, Clone)]
pub enum CatalogueOp {
    /// Store this version's content, or drop it if that is `None`.
    Keep(ItemVersion, Option<Arc<OriginalItem>>),
    /// Attach this version's content to the renewal for the record at this address.
    Fetch(ItemVersion, RecordAddress, Renewal),
}

impl InterestState {
    fn new(original: Arc<OriginalItem>, quality: f32, clock: Clock) -> Self {
        Self { touched: clock.rewound_to(original.time), original, quality, popularity: None }
    }
}

/// An item that an interest can renew.
struct TrackedItem {
    version: u64,
    state: InterestState,
    /// The item's buckets. Empty unless the retention policy is Bucket.
    sketch: Box<[Bucket]>,
    /// The memory of this entry and of the item's entry in the catalogue.
    bytes: usize,
}

/// Tracks the renewable items among one worker's share of the ids.
pub struct InterestTracker {
    model: Arc<Model>,
    /// Boxed, since the map takes three times its size for a moment whenever it doubles.
    items: HashMap<Id, Box<TrackedItem>>,
    /// Mirrors which copies are alive on the shards.
    copies: LocalIndex,
    encoder: Encoder,
    /// The last version number given out.
    versions: u64,
    /// Versions that are no longer tracked. The current batch may still fetch them, so the catalogue is told
    /// to drop them with the next batch.
    retired: Vec<ItemVersion>,
    /// The number of tracked items at which they are next checked for expiry.
    next_check: usize,
    unknown_interests: u64,
    /// The summed `bytes` of the tracked items.
    bytes: usize,
    budget_share: BudgetShare,
    snapshot: Option<Snapshot>,
}

impl InterestTracker {
    /// An empty tracker.
    pub fn new(model: Arc<Model>) -> Self {
        Self {
            items: HashMap::new(),
            copies: LocalIndex::of_ids(&model.plan),
            encoder: model.encoder(),
            budget_share: BudgetShare::new(&model.budget),
            bytes: 0,
            snapshot: None,
            model,
            versions: 0,
            retired: Vec::new(),
            next_check: LEAST_GROWTH,
            unknown_interests: 0,
        }
    }

    /// Applies this tracker's events of the next batch, and returns its requests to the catalogue.
    pub fn apply(&mut self, events: impl IntoIterator<Item = InterestEvent>) -> Vec<CatalogueOp> {
        let mut catalogue_ops: Vec<_> =
            self.retired.drain(..).map(|version| CatalogueOp::Keep(version, None)).collect();
        let mut last = Clock::default();
        for InterestEvent { address, clock, id, event } in events {
            last = clock;
            self.copies.forget(clock);
            // An item that is being restored has no copies yet, and must not be dropped for that reason.
            let is_record = !matches!(
                event,
                InterestEventKind::Save | InterestEventKind::Restore(_) | InterestEventKind::Reindex(_)
            );
            let known = if is_record { self.items.remove(&id) } else { None };
            let known = known.and_then(|tracked| self.keep_if_renewable(&id, tracked, clock));
            let (tracked, renewal) = match (event, known) {
                (InterestEventKind::Save, _) => {
                    self.save();
                    continue;
                }
                (InterestEventKind::Restore(state_entry), _) => {
                    self.restore(id, *state_entry, clock, &mut catalogue_ops);
                    continue;
                }
                (InterestEventKind::Reindex(reindexed), _) => {
                    self.track_indexed(&id, &reindexed.item, clock, &mut catalogue_ops);
                    self.copies.insert(id_only_item(&id), &reindexed.arrival, &self.items[&id].sketch);
                    continue;
                }
                (InterestEventKind::Insert { original, quality, has_all_copies }, known) => {
                    let admission = if has_all_copies { 1.0 } else { quality };
                    let arrival = Arrival::first(&self.model.plan, &id, original.time, admission, clock);
                    let mut tracked =
                        self.track(&id, InterestState::new(original, quality, clock), &mut catalogue_ops);
                    if let Some(replaced) = known {
                        self.retire(&id, &replaced);
                        // An edited item is as popular as it was.
                        tracked.state.popularity = replaced.state.popularity;
                    }
                    self.insert_copies(&id, &arrival, &tracked);
                    let renewal = tracked.state.popularity.map(|popularity| Renewal {
                        quality,
                        popularity,
                        arrival: None,
                    });
                    (tracked, renewal)
                }
                (InterestEventKind::Interest(_, quality), Some(tracked)) => {
                    self.apply_interest(&id, tracked, quality, clock)
                }
                (InterestEventKind::Interest(Some(original), quality), None) => {
                    let tracked = self.track(
                        &id,
                        InterestState::new(original, quality.unwrap_or(1.0), clock),
                        &mut catalogue_ops,
                    );
                    self.apply_interest(&id, tracked, None, clock)
                }
                (InterestEventKind::Interest(None, _), None) => {
                    self.unknown_interests += 1;
                    continue;
                }
                (InterestEventKind::Delete, known) => {
                    if let Some(deleted) = known {
                        self.retire(&id, &deleted);
                    }
                    self.copies.withdraw(id.as_bytes(), &Default::default());
                    continue;
                }
            };
            if let Some(renewal) = renewal {
                catalogue_ops.push(CatalogueOp::Fetch((id.clone(), tracked.version), address, renewal));
            }
            self.items.insert(id, tracked);
            if self.items.len() >= self.next_check {
                self.untrack_forgotten(clock);
            }
        }
        if !catalogue_ops.is_empty() {
            self.model.budget.note_catalogue();
        }
        self.keep_within_budget(last);
        catalogue_ops
    }

    /// Drops tracked items until the memory budget is met. Items with no live copy go first, even within the
    /// horizon. If they are too few, copies are evicted too.
    fn keep_within_budget(&mut self, clock: Clock) {
        let bytes = |tracker: &Self| tracker.bytes + tracker.items.allocation_size() + tracker.copies.bytes();
        while let Some(share) = self.budget_share.update(bytes(self))
            && !self.items.is_empty()
        {
            // The items untouched for longest go first, so a small shortage only shortens the horizon.
            let is_dormant = |id: &Id| self.copies.store().find(id.as_bytes()).is_none();
            let mut dormant: Vec<_> = self
                .items
                .iter()
                .filter(|(id, _)| is_dormant(id))
                .map(|(_, tracked)| tracked.state.touched.items())
                .collect();
            dormant.sort_unstable();
            let wanted = (share * self.items.len() as f64) as usize;
            let last_untracked = match dormant.get(wanted) {
                Some(&touched) => touched,
                None => {
                    self.copies.evict_share(share, clock, |_| {});
                    self.copies.sweep();
                    u64::MAX
                }
            };
            self.untrack_where(|copies, id, tracked| {
                tracked.state.touched.items() <= last_untracked
                    && copies.store().find(id.as_bytes()).is_none()
            });
            self.items.shrink_to_fit();
        }
    }

    /// The counts that only a tracker knows.
    pub fn stats(&self) -> Stats {
        Stats {
            unknown_interests: self.unknown_interests,
            catalogue: self.items.len() as u64,
            bytes: self.budget_share.bytes(),
            peak_bytes: self.budget_share.peak(),
            ..Stats::default()
        }
    }

    fn save(&mut self) {
        let items: Vec<_> =
            self.items.iter().map(|(id, tracked)| (id.clone(), tracked.state.clone())).collect();
        self.snapshot =
            Some(Box::new(items.into_iter().map(|(id, state)| StateEntry::Account(id, state.into()))));
    }

    /// Takes the tracked items as they were at the last [`Save`](crate::message::batch::Operation::Save). The
    /// shards save their copies.
    pub fn take_snapshot(&mut self) -> Option<Snapshot> {
        self.snapshot.take()
    }

    fn restore(
        &mut self,
        id: Id,
        state_entry: StateEntry,
        clock: Clock,
        catalogue_ops: &mut Vec<CatalogueOp>,
    ) {
        match state_entry {
            StateEntry::Account(_, state) => {
                let tracked = self.track(&id, *state, catalogue_ops);
                if let Some(replaced) = self.items.insert(id.clone(), tracked) {
                    self.retire(&id, &replaced);
                }
            }
            StateEntry::Item(saved) => {
                self.track_indexed(&id, &saved.item, clock, catalogue_ops);
                self.copies.restore(SavedItem { item: id_only_item(&id), ..saved }, &self.items[&id].sketch);
            }
            _ => {}
        }
    }

    /// Tracks a live `item`, unless it is tracked. It is not if a run without interests has indexed it.
    fn track_indexed(&mut self, id: &Id, item: &Item, clock: Clock, catalogue_ops: &mut Vec<CatalogueOp>) {
        if self.items.contains_key(id) {
            return;
        }
        let Attributes { time, quality, popularity, meta } = item.attributes();
        let content = Subject::Item(Item::new(id, Attributes::default(), item.vector()));
        let original = OriginalItem { content, meta: meta.map(Box::from), time };
        let state = InterestState { popularity, ..InterestState::new(original.into(), quality, clock) };
        let tracked = self.track(id, state, catalogue_ops);
        self.items.insert(id.clone(), tracked);
    }

    /// Makes a new version of an item, and asks the catalogue to store its content. The caller adds the
    /// result to `self.items`.
    fn track(
        &mut self,
        id: &Id,
        state: InterestState,
        catalogue_ops: &mut Vec<CatalogueOp>,
    ) -> Box<TrackedItem> {
        let (plan, original) = (&self.model.plan, &state.original);
        let vector = plan
            .retention
            .bucket_capacity()
            .and_then(|_| self.encoder.vector_of(id, &original.content, plan));
        let sketch = vector.map(|vector| self.model.buckets_of_item(vector)).unwrap_or_default();
        // Count the content 1.5 times, since differential frees a retracted entry only at a later merge. In a
        // cluster count it 2.5 times, since the catalogue then mostly has its own copy.
        let halves = if self.model.layout.processes > 1 { 5 } else { 3 };
        let entries = allocated(size_of::<TrackedItem>()) + CATALOGUE_BYTES;
        let bytes = entries + halves * original.bytes() / 2 + 4 * id.len() + size_of_val(&sketch[..]);
        self.bytes += bytes;
        self.versions += 1;
        catalogue_ops.push(CatalogueOp::Keep((id.clone(), self.versions), Some(Arc::clone(original))));
        Box::new(TrackedItem { version: self.versions, state, sketch: sketch.into(), bytes })
    }

    /// Counts an interest in `tracked`. Returns the updated item, and a renewal if the shards must learn of a
    /// change.
    fn apply_interest(
        &mut self,
        id: &Id,
        mut tracked: Box<TrackedItem>,
        quality: Option<f32>,
        clock: Clock,
    ) -> (Box<TrackedItem>, Option<Renewal>) {
        let plan = &self.model.plan;
        let tick = clock.tick(plan.tick);
        let is_first_of_tick = tracked.state.popularity.is_none_or(|last| last.tick != tick);
        let popularity = Popularity::after_interest(tracked.state.popularity, tick, plan.interest_decay);
        let quality = quality.unwrap_or(tracked.state.quality);
        let is_changed = is_first_of_tick || quality != tracked.state.quality;
        tracked.state.quality = quality;
        tracked.state.popularity = Some(popularity);
        tracked.state.touched = clock;
        // Only a tick's first interest can renew copies, except under a window. That goes by exact times, so
        // every interest restarts the item's age.
        let may_renew = is_first_of_tick || plan.retention.cause() == ExpiryCause::Age;
        let arrival = if may_renew { self.copies.renewal(plan, id, quality, clock) } else { None };
        if let Some(arrival) = &arrival {
            self.insert_copies(id, arrival, &tracked);
        }
        (tracked, (is_changed || arrival.is_some()).then_some(Renewal { quality, popularity, arrival }))
    }

    fn insert_copies(&mut self, id: &Id, arrival: &Arrival, tracked: &TrackedItem) {
        self.copies.insert(id_only_item(id), arrival, &tracked.sketch);
    }

    /// Releases a version that is no longer tracked.
    fn retire(&mut self, id: &Id, tracked: &TrackedItem) {
        self.retired.push((id.clone(), tracked.version));
        self.bytes -= tracked.bytes;
    }

    /// Returns `tracked` if an interest can still renew it, and retires it otherwise. Every use of a tracked
    /// item checks this, so the timing of [`Self::untrack_forgotten`] never affects an answer.
    fn keep_if_renewable(
        &mut self,
        id: &Id,
        tracked: Box<TrackedItem>,
        clock: Clock,
    ) -> Option<Box<TrackedItem>> {
        if is_renewable(&self.model.plan, &self.copies, id, &tracked, clock) {
            return Some(tracked);
        }
        self.retire(id, &tracked);
        None
    }

    /// Drops the items that no interest can renew any more.
    fn untrack_forgotten(&mut self, clock: Clock) {
        let model = Arc::clone(&self.model);
        self.untrack_where(|copies, id, tracked| !is_renewable(&model.plan, copies, id, tracked, clock));
    }

    fn untrack_where(&mut self, must_go: impl Fn(&LocalIndex, &Id, &TrackedItem) -> bool) {
        for (id, tracked) in self.items.extract_if(|id, tracked| must_go(&self.copies, id, tracked)) {
            self.bytes -= tracked.bytes;
            self.retired.push((id, tracked.version));
        }
        self.next_check = self.items.len() + (self.items.len() / 4).max(LEAST_GROWTH);
    }
}

fn id_only_item(id: &str) -> Item {
    Item::new(id, Attributes::default(), Vector::Sparse(&[]))
}

/// Whether the item is within the interest horizon, or has a live copy.
fn is_renewable(plan: &Plan, copies: &LocalIndex, id: &Id, tracked: &TrackedItem, clock: Clock) -> bool {
    clock.is_within(plan.interest_horizon, tracked.state.touched)
        || copies.store().find(id.as_bytes()).is_some()
}
