//! What the papers' formulas say of a plan: how likely a pair is found, and how much is kept.

use super::formulas::{Shape, success_probability};
use super::{ExpiryCause, Family, Flips, Plan, Retention, Search};
use crate::base::clock::{Clock, Tick};
use crate::base::time::{Span, Time};

/// The number of steps in a numerical sum over a range of similarities or of ages.
const STEPS: u32 = 400;

/// A query and an item, described by all that the formulas need.
#[derive(Debug, Clone, Copy)]
pub struct Pair {
    /// Their similarity under the plan's metric.
    pub similarity: f64,
    /// The item's age, in ticks.
    pub age: f64,
    /// The item's quality.
    pub quality: f64,
    /// The share of ticks with an interest in the item, which is also its expected popularity.
    pub interest: f64,
}

/// A stream whose items arrive at a steady rate.
#[derive(Debug, Clone, Copy)]
pub struct Flow {
    /// The number of items per tick.
    pub rate: f64,
    /// The mean quality of the items.
    pub quality: f64,
}

/// How copies leave a table.
enum Decay {
    Never,
    /// This share of the copies survives each tick.
    Smooth(f64),
    /// Every copy stays for this many ticks.
    FixedLifetime(f64),
}

impl Plan {
    /// The number of ticks from `born` to `asked`, in a stream that ended at `clock`. `None` if ticks count
    /// items.
    pub fn age(&self, clock: Clock, born: Option<Time>, asked: Time) -> Option<f64> {
        let Tick::Every(_) = self.tick else { return None };
        Some((clock.tick_of(asked, self.tick) - clock.tick_of(born.unwrap_or(Time::START), self.tick)).max(0)
            as f64)
    }

    /// The mean number of items per tick, in a stream that ended at `clock`.
    pub fn rate(&self, clock: Clock) -> f64 {
        clock.items() as f64 / (clock.tick(self.tick) + 1) as f64
    }

    /// Whether copies expire for any reason other than lack of memory.
    pub fn forgets(&self) -> bool {
        self.retention.cause() != ExpiryCause::None
    }

    /// The chance that an item of this `quality` enters any one table.
    fn admission(&self, quality: f64) -> f64 {
        if self.ignore_quality { 1.0 } else { quality }
    }

    /// The length of `span` in ticks. `None` if ticks count items.
    fn in_ticks(&self, span: Span) -> Option<f64> {
        let Tick::Every(tick) = self.tick else { return None };
        Some(span.nanos() as f64 / tick.nanos() as f64)
    }

    /// The decay of a table that holds this many `copies`: each stays for as long as that many take to
    /// arrive.
    fn decay_at_capacity(&self, copies: f64, flow: Flow) -> Decay {
        Decay::FixedLifetime(copies / (flow.rate * self.admission(flow.quality)))
    }

    /// How copies leave a table under the plan's retention. `None` if there is no formula for it, or if the
    /// formula needs a `flow` and none is given.
    fn decay(&self, flow: Option<Flow>) -> Option<Decay> {
        Some(match self.retention {
            Retention::Auto | Retention::None => Decay::Never,
            Retention::Smooth(survival) => Decay::Smooth(survival),
            Retention::HalfLife(half_life) => Decay::Smooth(libm::exp2(-1.0 / self.in_ticks(half_life)?)),
            Retention::Threshold(capacity) => self.decay_at_capacity(capacity.into(), flow?),
            Retention::Window(length) => Decay::FixedLifetime(self.in_ticks(length)?.next_up()),
            // The formula takes all buckets to be equally full.
            Retention::Bucket(capacity) => {
                let Search::Buckets { family: Family::Hyperplane, hashes } = self.search else { return None };
                let copies = f64::from(capacity) * libm::exp2(hashes.into()) / self.buckets_per_table();
                self.decay_at_capacity(copies, flow?)
            }
        })
    }

    /// The chance that the pair's item has a copy in any one table.
    fn copy_probability(&self, pair: Pair, decay: &Decay) -> f64 {
        let admission = self.admission(pair.quality);
        match *decay {
            Decay::Never => admission,
            Decay::FixedLifetime(ticks) => admission * f64::from(pair.age < ticks),
            Decay::Smooth(survival) => {
                // After its arrival, the chance tends to the steady level of DynaPop's Proposition 2.
                let renewed = admission * self.insertion_factor * pair.interest;
                let lasts = survival * (1.0 - renewed);
                let level = renewed / (1.0 - lasts);
                level + (admission - level) * libm::pow(lasts, pair.age)
            }
        }
    }

    /// The chance that an item has at least one copy, if each table holds it with probability `held`.
    fn any_copy_probability(&self, held: f64) -> f64 {
        1.0 - libm::pow(1.0 - held, self.tables.into())
    }

    /// The chance that the query finds the item. `None` if the policy needs a `flow` and none is given, or if
    /// there is no formula.
    pub fn success_probability(&self, pair: Pair, flow: Option<Flow>) -> Option<f64> {
        if self.drop_rate != 0.0 {
            return None;
        }
        let held = self.copy_probability(pair, &self.decay(flow)?);
        Some(match self.search {
            Search::Exact | Search::Terms { depth: 1.0.. } => self.any_copy_probability(held),
            Search::Terms { .. } => return None,
            Search::Codes | Search::Cells { .. } => self.any_copy_probability(held) * self.recall,
            Search::Buckets { family, hashes } => {
                let (spread, reuses) = (self.spread.map_or(0, Flips::count), self.reuse_hashes);
                let shape = Shape { hashes, tables: self.tables, probe: self.probe, spread, reuses };
                success_probability(
                    shape,
                    self.collision_probability(family, self.metric.closeness_at(pair.similarity)),
                    held,
                )
            }
        })
    }

    /// The mean success probability over the pairs within `radii`: similarities from `radii.similarity` up to
    /// 1, and whole ages from 0 up to `radii.age`.
    pub fn cumulative_success_probability(&self, radii: Pair, flow: Option<Flow>) -> Option<f64> {
        let ages = (radii.age as u32).saturating_add(1);
        let age_steps = ages.min(STEPS);
        let mut sum = 0.0;
        for step in 0..STEPS {
            let similarity =
                radii.similarity + (1.0 - radii.similarity) * (f64::from(step) + 0.5) / f64::from(STEPS);
            for age_step in 0..age_steps {
                let age = ((f64::from(age_step) + 0.5) * f64::from(ages) / f64::from(age_steps)).floor();
                sum += self.success_probability(Pair { similarity, age, ..radii }, flow)?;
            }
        }
        Some(sum / f64::from(STEPS * age_steps))
    }

    /// The number of copies of an item that is in every table, counting spread buckets and replicas.
    pub fn copies_per_item(&self) -> f64 {
        f64::from(self.tables) * self.buckets_per_table() * f64::from(self.replicas)
    }

    /// About how many of the `workers` hold each bucket because of `--cache-near`; 1 without that flag.
    pub fn cache_factor(&self, workers: usize) -> f64 {
        if self.cache_near { libm::log2(workers as f64).min(self.hashes().into()) + 1.0 } else { 1.0 }
    }

    /// The chance that a query finds a new item whose similarity is `radius`. `None` without hash tables.
    pub fn recall_at(&self, radius: f64) -> Option<f64> {
        if !self.has_buckets() {
            return None;
        }
        let pair = Pair { similarity: radius, age: 0.0, quality: 1.0, interest: 0.0 };
        let in_tables =
            Self { retention: Retention::None, ..self.clone() }.success_probability(pair, None)?;
        Some(in_tables * (1.0 - self.estimate_misses()))
    }

    /// A rough count of the buckets that need a list of their own when the index holds this many `copies`. It
    /// is used to estimate memory.
    pub fn expected_lists(&self, copies: f64) -> f64 {
        match self.search {
            Search::Buckets { family: Family::Hyperplane, hashes } => {
                (copies / 3.0).min(f64::from(self.tables) * libm::exp2(hashes.into()))
            }
            Search::Buckets { .. } => copies / 3.0,
            _ => 0.0,
        }
    }

    /// The number of buckets that an item enters in each table: its own, and those of `--spread`.
    fn buckets_per_table(&self) -> f64 {
        f64::from(self.spread.map_or(0, Flips::count) + 1)
    }

    /// The numbers of live copies and of live items that a steady stream without interests settles at. `None`
    /// if they grow for ever, or there is no formula.
    pub fn expected_size(&self, flow: Flow) -> Option<(f64, f64)> {
        let admission = self.admission(flow.quality);
        let (ticks, alive_ticks) = match self.decay(Some(flow))? {
            Decay::Never => return None,
            Decay::FixedLifetime(ticks) => (ticks, ticks * self.any_copy_probability(admission)),
            Decay::Smooth(survival) => {
                // Sum over the ages until only one copy in e^20 is left: tick by tick if that takes few
                // steps, or else in strides.
                let stride = (20.0 / -libm::log(survival) / f64::from(10 * STEPS)).max(1.0);
                let at = |step: u32| {
                    self.any_copy_probability(
                        admission * libm::pow(survival, f64::from(step) * stride + (stride - 1.0) / 2.0),
                    )
                };
                (1.0 / (1.0 - survival), stride * (0..10 * STEPS).map(at).sum::<f64>())
            }
        };
        Some((self.copies_per_item() * flow.rate * admission * ticks, flow.rate * alive_ticks))
    }
}
