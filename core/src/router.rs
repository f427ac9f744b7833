//! Encodes and sketches each record, and addresses it to the shards that need it.

use std::ops::Range;
use std::sync::Arc;

use crate::clock::Clock;
use crate::encode::Encoder;
use crate::hash::Draws;
use crate::item::Item;
use crate::kernels::Kernels;
use crate::parcel::{Arrival, Batch, Change, Parcel, Record};
use crate::placement::Placement;
use crate::plan::{Partition, Plan, Search};
use crate::record::{Action, Content, Id, Limits};
use crate::sketch::{Bucket, Scratch, Sketcher};
use crate::table_set::TableSet;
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
    /// The shards that it goes to.
    receivers: Vec<usize>,
    all_tables: TableSet,
    parcels: Vec<Parcel>,
}

impl Router {
    /// A router to that many shards.
    pub fn new(model: Arc<Model>, shards: usize) -> Self {
        Self {
            placement: Placement::new(&model.plan, shards),
            encoder: Encoder::new(model.plan.metric, Arc::clone(&model.weights)),
            all_tables: (0..model.plan.tables).collect(),
            receivers: Vec::new(),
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
        for (index, record) in batch.records.iter().enumerate() {
            // Another thread wrote the content, so it is not in this core's cache.
            batch
                .records
                .get(index + 2)
                .and_then(|ahead| ahead.action.content())
                .into_iter()
                .for_each(Content::prefetch);
            record.advance(&mut clock);
            self.sketch.clear();
            match &record.action {
                Action::Delete => self.send_item(&record.id, None, clock),
                Action::Insert { content, quality, meta } => {
                    if let Some(item) = self.encode(record, content, *quality, meta.as_deref()) {
                        let arrival = self.admit(record, *quality, clock);
                        self.send_item(&record.id, Some((item, arrival)), clock);
                    }
                }
                Action::Query { content, limits } => {
                    if let Some(query) = self.encode(record, content, 1.0, None) {
                        self.send_query(queries, query, *limits, clock);
                    }
                    queries += 1;
                }
            }
        }
        self.parcels.iter_mut().map(move |parcel| {
            let (steps, buckets) =
                (Vec::with_capacity(parcel.steps.len()), Vec::with_capacity(parcel.buckets.len()));
            parcel.end = clock;
            std::mem::replace(parcel, Parcel { steps, buckets, end: clock })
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

    /// Tosses the item's quality coin for each table, and drops the buckets that it does not enter.
    fn admit(&mut self, record: &Record, quality: f32, clock: Clock) -> Arrival {
        let plan = &self.model.plan;
        let tick = clock.tick_of(record.time, plan.tick);
        let draws = Draws::new(plan.seed, &record.id, tick);
        if plan.ignore_quality || quality >= 1.0 {
            return Arrival { time: record.time, tick, draws, tables: self.all_tables.clone() };
        }
        let tables: TableSet =
            (0..plan.tables).filter(|&table| draws.admission(table) < quality.into()).collect();
        if matches!(plan.search, Search::Buckets { .. }) {
            self.sketch.retain(|bucket| tables.contains(bucket.table));
        }
        Arrival { time: record.time, tick, draws, tables }
    }

    /// Sends an item, if there is one, to its holders, and its id to each other shard that may
    /// have held that id.
    fn send_item(&mut self, id: &Id, arriving: Option<(Item, Arrival)>, clock: Clock) {
        let arriving = arriving.filter(|(_, arrival)| !arrival.tables.is_empty());
        let Plan { partition, retention, .. } = self.model.plan;
        let home = (partition == Partition::Id).then(|| self.placement.of_id(id));
        match home {
            _ if arriving.is_none() => self.receivers.clear(),
            Some(home) => self.address_whole(home..home + 1),
            None => self.address_by_bucket(),
        }
        for (shard, parcel) in self.parcels.iter_mut().enumerate() {
            let must_hear = home.is_none_or(|home| home == shard) || retention.counts_all_arrivals();
            if must_hear && !self.receivers.contains(&shard) {
                let tables = arriving.as_ref().map(|(_, arrival)| arrival.tables.clone()).unwrap_or_default();
                parcel.push(clock, Change::Withdraw { id: id.clone(), tables });
            }
        }
        if let Some((item, arrival)) = arriving {
            self.send(Change::Insert(item, arrival), clock);
        }
    }

    fn send_query(&mut self, number: u32, query: Item, limits: Limits, clock: Clock) {
        let plan = &self.model.plan;
        if plan.partition == Partition::Id || plan.is_small(clock.items()) {
            self.address_whole(0..self.parcels.len());
        } else {
            self.address_by_bucket();
        }
        self.send(Change::Search { number, query, limits }, clock);
    }

    /// Gives all of the sketch to each of `shards`.
    fn address_whole(&mut self, shards: Range<usize>) {
        self.parcels[shards.clone()].iter_mut().for_each(|parcel| parcel.buckets.extend(&self.sketch));
        self.receivers.clear();
        self.receivers.extend(shards);
    }

    /// Gives each bucket of the sketch to its owner.
    fn address_by_bucket(&mut self) {
        if self.parcels.len() == 1 {
            return self.address_whole(0..1);
        }
        for &bucket in &self.sketch {
            self.parcels[self.placement.of_bucket(bucket)].buckets.push(bucket);
        }
        self.receivers.clear();
        self.receivers
            .extend((0..self.parcels.len()).filter(|&shard| self.parcels[shard].has_loose_buckets()));
    }

    /// Sends `change` to the shards last addressed. The last gets it without a clone.
    fn send(&mut self, change: Change, clock: Clock) {
        for (&shard, change) in self.receivers.iter().zip(std::iter::repeat_n(change, self.receivers.len())) {
            self.parcels[shard].push(clock, change);
        }
    }
}
