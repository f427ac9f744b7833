//! Takes the entries of a checkpoint into an index with another plan.
//!
//! Each live item arrives again, in its old order and at its old age. So the new retention policy treats it as
//! if that policy had always been in force, except that it cannot bring back what the old one has forgotten.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::popularity::Popularity;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::index::store::saved::{SampledItem, SavedItem};
use crate::item::decode::content_of;
use crate::item::rng::KeyedRng;
use crate::item::{Attributes, Item};
use crate::kernels::Kernels;
use crate::message::batch::{Operation, Reindexed};
use crate::message::cell_state::{CellState, ReviewStage};
use crate::message::checkpoint::StateEntry;
use crate::plan::{ExpiryCause, IndexOptions, Plan};
use crate::record::{Kind, Limits};
use crate::sketch::admission::{self, Arrival};
use crate::sketch::cells::CellSketcher;
use crate::sketch::codebook::Codebook;
use crate::text::TermWeights;
use crate::tune::ItemSample;
use crate::tune::codebook::{LEAST_SAMPLE, SMALL_SAMPLE, Trainer};
use crate::{Invalid, invalid};

/// The most memory that the items take on which the new parameters are chosen.
const SAMPLE_BYTES: usize = 4 << 20;

/// The probability that any of so many `copies` lives, if each has this `chance`.
fn any_of(copies: u16, chance: f64) -> f64 {
    -libm::expm1(f64::from(copies) * libm::log1p(-chance))
}

/// Turns each entry of a checkpoint into what an index with the new plan needs.
pub struct Migration {
    old: Plan,
    /// The plan of the new index.
    pub plan: Plan,
    /// The clock of the checkpoint.
    clock: Clock,
    /// The latest time of the items so far.
    latest: Time,
}

impl Migration {
    /// Chooses a plan by `options` and `limits`, for the `items` of a checkpoint that has the `old` one.
    pub fn new(
        old: &Plan,
        weights: &Arc<TermWeights>,
        clock: Clock,
        (options, limits): (&IndexOptions, Limits),
        items: impl Iterator<Item = SavedItem>,
    ) -> Result<Self, Invalid> {
        let metric = options.metric_for(old.kind);
        if metric.is_of_sets() != old.metric.is_of_sets() {
            return Err(invalid!(
                "--metric cannot change from {} to {metric}, since the state has only vectors that were made \
                 for the former",
                old.metric
            ));
        }
        if options.store != old.store {
            return Err(invalid!("--store cannot change from {} to {}", old.store, options.store));
        }
        let mut bytes = 0;
        let contents = items.take(ItemSample::ITEMS).map(|saved| content_of(saved.item.vector(), old));
        let contents = contents.take_while(|content| {
            let before = bytes;
            bytes += content.bytes();
            before < SAMPLE_BYTES
        });
        let sample =
            ItemSample { kind: old.kind, contents: contents.collect(), weights: Arc::clone(weights) };
        let plan = options.plan(&sample, limits)?;
        let plan = if old.is_scoped { plan.scoped() } else { plan };
        plan.check()?;
        if !old.keeps_content() && (plan.search, plan.tables, plan.seed) != (old.search, old.tables, old.seed)
        {
            return Err(invalid!(
                "under --store sketches the tables cannot change; give --hashes {} --tables {} --seed {}",
                old.hashes(),
                old.tables,
                old.seed
            ));
        }
        Ok(Self { old: old.clone(), plan, clock, latest: Time::START })
    }

    /// Trains the new index's codebook, if it needs one. Each call of `items` must give all of the checkpoint's.
    pub fn train_cells<I: Iterator<Item = SavedItem>>(
        &self,
        kernels: Kernels,
        mut items: impl FnMut() -> I,
    ) -> Option<Operation> {
        let (Kind::Dense(dimension), true) = (self.plan.kind, self.plan.has_cells()) else { return None };
        let current = CellSketcher::new(&self.plan, kernels, Codebook::untrained(dimension).into());
        let live_items = items().count() as u64;
        let trainer = Trainer { plan: &self.plan, current: &current, live_items, sample: &[] };
        let mut sample = BTreeMap::new();
        for SavedItem { serial, item, .. } in items() {
            sample.insert(hash::mix(serial), SampledItem { serial, item });
            if sample.len() > trainer.wanted_sample() {
                sample.pop_last();
            }
        }
        let sample: Vec<_> = sample.into_values().collect();
        let codebook =
            (sample.len() >= LEAST_SAMPLE).then(|| Trainer { sample: &sample, ..trainer }.train())?;
        let stage = ReviewStage::Waiting { live_items, sample_size: SMALL_SAMPLE as u64 };
        let state = CellState { codebook: codebook.into(), due: self.clock.items(), stage };
        Some(Operation::Restore(StateEntry::Cells(state.into()).into()))
    }

    /// The operation that takes the next `entry` into the new index. `None` if that index makes its own.
    pub fn migrate(&mut self, mut entry: StateEntry) -> Option<Operation> {
        match &mut entry {
            StateEntry::Item(saved) => return Some(Operation::Reindex(self.reindex(saved).into())),
            StateEntry::SampleCutOff(_) | StateEntry::Sampled(_) | StateEntry::Cells(_) => return None,
            StateEntry::Account(_, state) => state.popularity = self.rebase(state.popularity),
            StateEntry::Object(..) | StateEntry::Window(..) | StateEntry::Standing(_) => {}
            // A run that keeps groups cannot migrate.
            StateEntry::Group(_) | StateEntry::Member(_) => return None,
        }
        Some(Operation::Restore(entry.into()))
    }

    fn reindex(&mut self, saved: &SavedItem) -> Reindexed {
        let &SavedItem { serial, ref item, ref tables, .. } = saved;
        let (attributes, is_renewed) = (item.attributes(), Arrival::is_of_renewal(serial));
        let since = if is_renewed { self.renewal_time(saved) } else { attributes.time };
        self.latest = self.latest.max(since);
        // `dedup` gives an item every table, whatever its quality.
        let has_all_copies = !self.old.ignore_quality && tables.len() == usize::from(self.old.tables);
        let quality = if has_all_copies { 1.0 } else { attributes.quality };
        let then = self.clock.at_arrival(serial / 2);
        let mut arrival = Arrival { serial, ..Arrival::first(&self.plan, item.name(), since, quality, then) };
        // The same draws would spare the item again. Fresh ones must not put it at the same risk twice.
        if is_renewed || (self.old.seed, self.old.tick) != (self.plan.seed, self.plan.tick) {
            let chance_of = |plan: &Plan| {
                let age = self.clock.tick(plan.tick).saturating_sub(then.tick_of(since, plan.tick));
                admission::chance(plan, quality) * plan.retention.survival(age, plan.tick)
            };
            let survived = any_of(self.old.tables, chance_of(&self.old));
            if survived < 1.0 {
                arrival.tables = self.draw_survivors(arrival.draws, chance_of(&self.plan), survived);
                // Lifetimes are memoryless, so those of the surviving copies may start now.
                if self.plan.retention.cause() == ExpiryCause::Chance {
                    arrival.tick = self.clock.tick(self.plan.tick);
                    arrival.draws = KeyedRng::new(self.plan.seed, item.id(), arrival.tick);
                }
            }
        }
        let attributes = Attributes { popularity: self.rebase(attributes.popularity), ..attributes };
        Reindexed { item: Item::new(item.name(), attributes, item.vector()), arrival }
    }

    /// When an item was last renewed. Only policies that go by time save that, and under the others it is taken
    /// to be the latest time of the items and renewals before it.
    fn renewal_time(&self, saved: &SavedItem) -> Time {
        let marked = match (self.old.retention.cause(), saved.marks.first()) {
            (ExpiryCause::Age, Some(&start)) => Some(Time::from_nanos(start)),
            (ExpiryCause::Chance, Some(&tick)) => self.clock.end_of(tick.saturating_sub(1), self.old.tick),
            _ => None,
        };
        marked.unwrap_or(self.latest.max(saved.item.time()))
    }

    /// Draws the tables in which an item still has a copy, if each has this `chance`. The item is known to have
    /// `survived` so far, which had that probability.
    fn draw_survivors(&self, draws: KeyedRng, chance: f64, survived: f64) -> TableSet {
        let tables = self.plan.tables;
        let draw = draws.survival() * survived.max(any_of(tables, chance));
        // The number of the first such table is geometric, and is past the last if there is none.
        let first = (0..tables).find(|&table| draw < any_of(table + 1, chance)).unwrap_or(tables);
        (first..tables).filter(|&table| table == first || draws.admission(table) < chance).collect()
    }

    /// A popularity in the new plan's ticks, with the value that it has now.
    fn rebase(&self, popularity: Option<Popularity>) -> Option<Popularity> {
        let Self { old, plan, clock, .. } = self;
        if (old.tick, old.interest_decay) == (plan.tick, plan.interest_decay) {
            return popularity;
        }
        let score = Popularity::at(Some(popularity?), clock.tick(old.tick), old.interest_decay);
        Some(Popularity { score, tick: clock.tick(plan.tick) })
    }
}
