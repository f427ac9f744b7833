//! When copies are forgotten.
//!
//! A policy runs on each shard, yet must decide as one policy over the whole index would. So it
//! uses only what all shards share: the clock, an arrival's draws, and the order of arrivals.

mod bucket;
pub(crate) mod pressure;
mod smooth;
mod threshold;
mod window;

use super::store::{Slot, Store};
use crate::base::clock::{Clock, Tick};
use crate::base::table_set::TableSet;
use crate::base::time::{Span, Time};
use crate::message::checkpoint::{RetentionStates, no_marks};
use crate::plan::{Decay, Flow, Plan};
use crate::sketch::admission::Arrival;
use crate::{Invalid, invalid};

crate::registry! {
    /// When copies are forgotten.
    Retention: Rule {
        /// Only for lack of memory, and then the items that interest has renewed are spared.
        Auto = "auto" => Forever,
        /// The same, but an interest renews only the copies that an item lacks.
        None = "none" => Forever,
        /// Each copy survives each tick with this probability.
        Smooth(survival: f64) = "smooth:P" => smooth::Survival(survival),
        /// Smooth, with the probability that leaves half of the copies after this long.
        HalfLife(span: Span) = "half-life:D" => smooth::HalfLife(span),
        /// Each table keeps its newest arrivals, this many.
        Threshold(capacity: u32) = "threshold:N" => threshold::Capacity(capacity),
        /// Each bucket keeps its newest copies, this many.
        Bucket(capacity: u32) = "bucket:N" => bucket::Capacity(capacity),
        /// An item is kept while its age is at most this.
        Window(length: Span) = "window:D" => window::Length(length),
    }
}

/// What copies die of, besides lack of memory. It is all that the rest of the index knows of a policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExpiryCause {
    /// Nothing.
    None,
    /// A coin for each tick, so that a live copy is as good as a new one.
    Chance,
    /// The time since they last entered.
    Age,
    /// Later arrivals in their table. Each shard must then hear of those that it does not hold.
    FullTable,
    /// Later arrivals in their bucket, which holds this many. The tables see to that as they insert.
    FullBucket(u32),
}

/// A policy with its parameter, before there is an index.
trait Rule {
    fn cause(&self) -> ExpiryCause;

    /// Why the parameter makes no sense, if it does not.
    fn validation_error(&self, _tick: Tick) -> Option<&'static str> {
        None
    }

    fn start(&self, _plan: &Plan) -> Box<dyn Policy> {
        Box::new(Passive)
    }

    /// For the formulas. `None` if there is none, or it needs what is not known.
    fn decay(&self, _plan: &Plan, _flow: Option<Flow>) -> Option<Decay> {
        None
    }

    /// The same policy, changed to keep about `factor` times as much. `None` if it has no size.
    fn scaled(&self, _factor: f64) -> Option<Retention> {
        None
    }
}

struct Forever;

impl Rule for Forever {
    fn cause(&self) -> ExpiryCause {
        ExpiryCause::None
    }

    fn decay(&self, _: &Plan, _: Option<Flow>) -> Option<Decay> {
        Some(Decay::Never)
    }
}

/// One shard's side of a retention policy. Each method's default does nothing.
pub(crate) trait Policy: Send {
    /// Hears of an item that entered `tables` on any shard, before it is stored on this one.
    fn count(&mut self, _tables: &TableSet, _store: &mut Store) {}

    /// Takes charge of the copies of `arrival` that this shard has just stored, in `held`.
    fn admit(&mut self, _slot: Slot, _arrival: &Arrival, _held: &TableSet) {}

    /// What [`Policy::readmit`] will need to know of each item.
    fn marks(&self, _store: &Store) -> RetentionStates {
        no_marks()
    }

    /// Takes charge of the copies that this shard has just restored, in `held`. Items come oldest first.
    fn readmit(&mut self, _slot: Slot, _id: &str, _marks: &[i64], _held: &TableSet) {}

    /// Evicts the copies whose time has come.
    fn expire(&mut self, _clock: Clock, _store: &mut Store) {}

    /// The next time at which the clock alone may evict a copy.
    fn next_expiry(&self, _clock: Clock) -> Option<Time> {
        None
    }

    /// Drops every mention of a dead copy, so that its slot can be used again.
    fn sweep(&mut self, _store: &Store) {}

    /// Its memory.
    fn bytes(&self) -> usize {
        0
    }
}

/// Evicts nothing itself.
pub(crate) struct Passive;

impl Policy for Passive {}

impl Retention {
    pub(crate) fn policy(plan: &Plan) -> Box<dyn Policy> {
        plan.retention.ask(|rule| rule.start(plan))
    }

    pub(crate) fn decay(plan: &Plan, flow: Option<Flow>) -> Option<Decay> {
        plan.retention.ask(|rule| rule.decay(plan, flow))
    }

    #[doc(hidden)]
    pub fn scaled(self, factor: f64) -> Option<Self> {
        self.ask(|rule| rule.scaled(factor))
    }

    #[doc(hidden)]
    pub fn cause(self) -> ExpiryCause {
        self.ask(|rule| rule.cause())
    }

    pub(crate) fn bucket_capacity(self) -> Option<usize> {
        if let ExpiryCause::FullBucket(capacity) = self.cause() { Some(capacity as usize) } else { None }
    }

    pub(crate) fn check(self, tick: Tick) -> Result<(), Invalid> {
        self.ask(|rule| rule.validation_error(tick))
            .map_or(Ok(()), |cause| Err(invalid!("--retention {self}: {cause}")))
    }
}

fn scaled_count(count: u32, factor: f64) -> u32 {
    (f64::from(count) * factor).round().max(1.0) as u32
}

fn scaled_span(span: Span, factor: f64) -> Span {
    Span::seconds((span.nanos() as f64 * factor / 1e9).max(1.0) as u32)
}
