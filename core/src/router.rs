//! Encodes and sketches each record, and addresses it to the shards that need it.

use std::sync::Arc;

use crate::clock::Clock;
use crate::encode::Encoder;
use crate::hash::Draws;
use crate::item::Item;
use crate::kernels::Kernels;
use crate::parcel::{Arrival, Batch, Change, Parcel, Record, Step, TableSet};
use crate::placement::Placement;
use crate::plan::{Partition, Plan, Search};
use crate::record::{Action, Content, Limits};
use crate::sketch::{Bucket, Scratch, Sketcher};
use crate::text::TermWeights;

/// The read-only part of an index, shared by the threads of a process.
pub struct Model {
    pub(crate) plan: Plan,
    pub(crate) kernels: Kernels,
    weights: Arc<TermWeights>,
    sketcher: Option<Sketcher>,
}

impl Model {
    /// Draws the hash functions of `plan`.
    pub fn new(plan: Plan, weights: Arc<TermWeights>, kernels: Kernels) -> Self {
        Self { sketcher: Sketcher::new(&plan, kernels), plan, kernels, weights }
    }
}

/// Splits batches into parcels. It keeps only buffers, so any worker can take any batch.
pub struct Router {
    model: Arc<Model>,
    placement: Placement,
    encoder: Encoder,
    scratch: Scratch,
    /// The sketch of the record in hand.
    sketch: Vec<Bucket>,
    parcels: Vec<Parcel>,
}

impl Router {
    /// A router to that many shards.
    pub fn new(model: Arc<Model>, shards: usize) -> Self {
        Self {
            placement: Placement::new(&model.plan, shards),
            encoder: Encoder::new(model.plan.metric, Arc::clone(&model.weights)),
            model,
            scratch: Scratch::default(),
            sketch: Vec::new(),
            parcels: vec![Parcel::default(); shards],
        }
    }

    /// One parcel for each shard, in shard order. Content not of the plan's kind is passed over.
    pub fn route(&mut self, batch: &Batch) -> impl Iterator<Item = Parcel> {
        let mut clock = batch.start;
        let mut queries = 0;
        for record in &batch.records {
            record.advance(&mut clock);
            self.sketch.clear();
            match &record.action {
                Action::Delete => self.send_item(record, clock, None),
                Action::Insert { content, quality, meta } => {
                    if let Some(item) = self.encode(record, content, *quality, meta.as_deref()) {
                        let arrival = self.admit(record, item, clock);
                        self.send_item(record, clock, arrival);
                    }
                }
                Action::Query { content, limits } => {
                    if let Some(query) = self.encode(record, content, 1.0, None) {
                        self.send_query(queries, &query, *limits, clock);
                    }
                    queries += 1;
                }
            }
        }
        self.parcels.iter_mut().map(move |parcel| {
            let (steps, buckets) =
                (Vec::with_capacity(parcel.steps.len()), Vec::with_capacity(parcel.buckets.len()));
            Parcel { end: clock, ..std::mem::replace(parcel, Parcel { steps, buckets, end: clock }) }
        })
    }

    fn encode(
        &mut self,
        record: &Record,
        content: &Content,
        quality: f32,
        meta: Option<&str>,
    ) -> Option<Item> {
        if content.kind() != self.model.plan.kind {
            return None;
        }
        let vector = self.encoder.encode(content);
        if let Some(sketcher) = &self.model.sketcher {
            sketcher.sketch(vector, &mut self.scratch, &mut self.sketch);
        }
        Some(Item::new(&record.id, record.time, quality, meta, vector))
    }

    /// Tosses the item's quality coin for each table. `None` if it enters none.
    fn admit(&mut self, record: &Record, item: Item, clock: Clock) -> Option<Arrival> {
        let plan = &self.model.plan;
        let tick = clock.tick_of(record.time, plan.tick);
        let draws = Draws::new(plan.seed, &record.id, tick);
        let chance = if plan.ignore_quality { 1.0 } else { f64::from(item.quality()) };
        let tables: TableSet =
            (0..plan.tables).filter(|&table| chance >= 1.0 || draws.admission(table) < chance).collect();
        if matches!(plan.search, Search::Buckets { .. }) {
            self.sketch.retain(|bucket| tables.contains(bucket.table));
        }
        (!tables.is_empty()).then_some(Arrival { item, tick, draws, tables })
    }

    /// Sends an item to its holders, and its id to each other shard that may have held that id.
    fn send_item(&mut self, record: &Record, clock: Clock, arrival: Option<Arrival>) {
        let plan = &self.model.plan;
        let home = (plan.partition == Partition::Id).then(|| self.placement.of_id(&record.id));
        let tell_all = home.is_none() || plan.retention.counts_all_arrivals();
        self.send(clock, |shard, owns_a_bucket| {
            let at_home = home == Some(shard);
            match &arrival {
                Some(arrival) if at_home || owns_a_bucket => Some(Change::Insert(arrival.clone())),
                _ if at_home || tell_all => {
                    let tables = arrival.as_ref().map(|arrival| arrival.tables.clone()).unwrap_or_default();
                    Some(Change::Withdraw { id: record.id.clone(), tables })
                }
                _ => None,
            }
        });
    }

    fn send_query(&mut self, number: u32, query: &Item, limits: Limits, clock: Clock) {
        let plan = &self.model.plan;
        let ask_all = plan.partition == Partition::Id || plan.is_small(clock.items());
        self.send(clock, |_, owns_a_bucket| {
            (ask_all || owns_a_bucket).then(|| Change::Search { number, query: query.clone(), limits })
        });
    }

    /// Gives each shard the change that `change_for` returns for it, with its part of the sketch.
    fn send(&mut self, clock: Clock, change_for: impl Fn(usize, bool) -> Option<Change>) {
        let by_sketch = self.model.plan.partition == Partition::Sketch;
        if by_sketch {
            for &bucket in &self.sketch {
                self.parcels[self.placement.of_bucket(bucket)].buckets.push(bucket);
            }
        }
        for (shard, parcel) in self.parcels.iter_mut().enumerate() {
            let start = parcel.steps.last().map_or(0, |step| step.sketch.end);
            let Some(change) = change_for(shard, parcel.buckets.len() > start as usize) else { continue };
            if !by_sketch && !matches!(change, Change::Withdraw { .. }) {
                parcel.buckets.extend(&self.sketch);
            }
            parcel.steps.push(Step { clock, change, sketch: start..parcel.buckets.len() as u32 });
        }
    }
}
