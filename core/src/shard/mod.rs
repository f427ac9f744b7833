//! One worker's part of the index: its `holdings`, and the `standing` queries that watch them.

mod bits;
mod blocks;
mod codes;
mod finder;
pub(crate) mod holdings;
mod inverted;
mod lists;
mod outline;
mod standing;
pub(crate) mod store;
mod tables;
mod term_tables;
mod twins;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::holdings::Holdings;
use self::standing::Standing;
pub use self::standing::Update;
use crate::batch::Moment;
use crate::clock::Clock;
use crate::hash;
use crate::parcel::{Change, Parcel, Step};
use crate::plan::Partition;
use crate::rank::{Match, Ranked};
use crate::record::Top;
use crate::router::Model;
use crate::sketch::{Bucket, Scratch};

/// What shards and ledgers hold and have done. The counts of several add up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    /// Items with a live copy.
    pub live_items: u64,
    /// Live copies.
    pub entries: u64,
    /// Candidates examined for queries.
    pub comparisons: u64,
    /// Queries received.
    pub messages: u64,
    /// Interests in an item that was unknown or forgotten.
    pub unknown_interests: u64,
    /// Items in the catalogue.
    pub catalogue: u64,
}

impl std::iter::Sum for Census {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            live_items: a.live_items + b.live_items,
            entries: a.entries + b.entries,
            comparisons: a.comparisons + b.comparisons,
            messages: a.messages + b.messages,
            unknown_interests: a.unknown_interests + b.unknown_interests,
            catalogue: a.catalogue + b.catalogue,
        })
    }
}

/// One worker's items, tables and retention.
pub struct Shard {
    model: Arc<Model>,
    holdings: Holdings,
    /// Made for the first standing query, so that a run without one pays nothing.
    standing: Option<Standing>,
    /// The clock of the last step.
    clock: Clock,
    comparisons: u64,
    messages: u64,
}

impl Shard {
    /// An empty shard.
    pub fn new(model: Arc<Model>) -> Self {
        Self {
            holdings: Holdings::of_items(&model),
            model,
            standing: None,
            clock: Clock::default(),
            comparisons: 0,
            messages: 0,
        }
    }

    /// Applies the next parcel of the stream. Returns this shard's matches for its queries, and the
    /// changes to its matches for standing queries.
    pub fn apply(&mut self, parcel: Parcel) -> (Vec<Ranked>, Vec<Update>) {
        let mut lists = Vec::new();
        for Step { index, clock, change, sketch } in parcel.steps {
            let moment = Moment::of_record(clock, index);
            self.advance(clock, moment);
            lists.extend(self.step(
                change,
                &parcel.buckets[sketch.start as usize..sketch.end as usize],
                moment,
            ));
        }
        self.advance(parcel.end, Moment::at(parcel.end.now()));
        (lists, self.standing.as_mut().map(Standing::take_updates).unwrap_or_default())
    }

    /// Moves the clock. Standing queries see each expiry on the way, at its own moment.
    fn advance(&mut self, to: Clock, moment: Moment) {
        if let Some(standing) = self.standing.as_mut().filter(|standing| !standing.is_empty()) {
            while let Some(due) = standing.next_due(&self.holdings, self.clock).filter(|&due| due <= to.now())
            {
                self.clock.advance(due);
                standing.settle(&mut self.holdings, self.clock, Moment::at(due), None);
            }
        }
        self.clock = to;
        match &mut self.standing {
            Some(standing) => standing.settle(&mut self.holdings, to, moment, None),
            None => self.holdings.forget(to),
        }
    }

    fn step(&mut self, change: Change, sketch: &[Bucket], moment: Moment) -> Option<Ranked> {
        let Self { model, holdings, standing, clock, .. } = self;
        let changed = match change {
            Change::Insert(item, arrival) => holdings.insert(item, &arrival, sketch),
            Change::Amend(item) => holdings.amend(item),
            Change::Withdraw { id, tables } => {
                holdings.withdraw(&id, &tables);
                None
            }
            Change::Lookup { number, id } => {
                let found = holdings.store().find(id.as_bytes()).and_then(|slot| holdings.store().get(slot));
                return Some(Ranked {
                    query: number,
                    top: Top::ALL,
                    matches: Vec::new(),
                    item: Some(found?.clone()),
                });
            }
            Change::Search { number, query, question } => {
                let (ranking, compared) = holdings.search(model, &query, &question, sketch, *clock);
                let matches = ranking.into_matches();
                self.comparisons += compared as u64;
                self.messages += 1;
                if self.model.plan.refresh {
                    self.refresh(matches.first()?);
                }
                return (!matches.is_empty()).then(|| Ranked {
                    query: number,
                    top: question.limits.top,
                    matches,
                    item: None,
                });
            }
            Change::Watch { watch, query, question } => {
                standing
                    .get_or_insert_with(|| Standing::new(Arc::clone(model), holdings))
                    .watch(watch, &query, question, sketch);
                None
            }
            Change::Unwatch(watch) => {
                standing.as_mut()?.unwatch(watch, moment);
                None
            }
            Change::Pass => None,
        };
        standing.as_mut()?.settle(holdings, *clock, moment, changed.map(|slot| (slot, sketch)));
        None
    }

    /// Counts a duplicate as interest in its match. The plan has put the whole index on this shard.
    fn refresh(&mut self, best: &Match) -> Option<()> {
        let store = self.holdings.store();
        let item = store.get(store.find(best.id.as_bytes())?)?.clone();
        let arrival = self.holdings.renewal(&self.model.plan, &best.id, item.quality(), self.clock)?;
        let mut sketch = Vec::new();
        self.model.sketch(item.vector(), &mut Scratch::default(), &mut sketch);
        self.holdings.insert(item, &arrival, &sketch).map(drop)
    }

    /// This shard's counts, and the hashed ids of the live items that other shards may hold too.
    /// Those items are left out of the counts, for the caller to count once.
    pub fn census(&self, shards: usize) -> (Census, impl Iterator<Item = u64>) {
        let (store, shared) =
            (self.holdings.store(), shards > 1 && self.model.plan.partition == Partition::Sketch);
        let census = Census {
            live_items: if shared { 0 } else { store.len() as u64 },
            entries: store.copies() as u64,
            comparisons: self.comparisons,
            messages: self.messages,
            ..Census::default()
        };
        let items = shared.then(|| store.items()).into_iter().flatten();
        (census, items.filter(|(_, item)| !item.is_stand_in()).map(|(_, item)| hash::of_text(item.id())))
    }
}
