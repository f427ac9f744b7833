//! Encodes and sketches each record, and addresses it to the shards that need it.

use std::ops::Range;
use std::sync::Arc;

use crate::admission::Arrival;
use crate::batch::{Batch, Operation, Record, Renewal, Sought};
use crate::clock::Clock;
use crate::encode::Encoder;
use crate::item::{Attributes, Item};
use crate::kernels::Kernels;
use crate::parcel::{Change, Parcel};
use crate::placement::Placement;
use crate::plan::{Partition, Plan};
use crate::record::{Content, Id, Question};
use crate::sketch::{Bucket, Scratch, Sketcher};
use crate::text::TermWeights;
use crate::vector::Vector;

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

    /// The plan that it follows.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn encoder(&self) -> Encoder {
        Encoder::new(self.plan.metric, Arc::clone(&self.weights))
    }

    /// Replaces `out` with the sketch of `vector`, which under exact search is empty.
    pub(crate) fn sketch(&self, vector: Vector<'_>, scratch: &mut Scratch, out: &mut Vec<Bucket>) {
        out.clear();
        if let Some(sketcher) = &self.sketcher {
            sketcher.sketch(vector, scratch, out);
        }
    }
}

/// Splits batches into parcels. It keeps only buffers, so any worker can take any batch.
pub struct Router {
    model: Arc<Model>,
    placement: Placement,
    encoder: Encoder,
    scratch: Scratch,
    /// What `dedup` asks of each item.
    each_item_asks: Option<Arc<Question>>,
    /// The record in hand: its index and clock, its sketch, and the shards that it goes to.
    at: (u32, Clock),
    sketch: Vec<Bucket>,
    receivers: Vec<usize>,
    /// The lookups and searches of the batch so far.
    asked: u32,
    parcels: Vec<Parcel>,
}

impl Router {
    /// A router to that many shards.
    pub fn new(model: Arc<Model>, shards: usize) -> Self {
        Self {
            placement: Placement::new(&model.plan, shards),
            encoder: model.encoder(),
            scratch: Scratch::default(),
            each_item_asks: model
                .plan
                .dedup
                .map(|limits| Question { limits, is_current: true, ..Question::default() }.into()),
            model,
            at: Default::default(),
            sketch: Vec::new(),
            receivers: Vec::new(),
            asked: 0,
            parcels: vec![Parcel::default(); shards],
        }
    }

    /// One parcel for each shard, in shard order. Content not of the plan's kind is passed over.
    pub fn route(&mut self, batch: &Batch) -> impl Iterator<Item = Parcel> {
        self.asked = 0;
        for (index, clock, record) in batch.steps() {
            // Another thread wrote the content, so it is not in this core's cache.
            if let Some(Record { operation: Operation::Insert { content, .. }, .. }) =
                batch.records.get(index as usize + 2)
            {
                content.prefetch();
            }
            self.at = (index, clock);
            self.route_record(record);
            // The count of items can change a standing answer, at the same moment on every shard.
            if batch.is_watched && record.operation.counts_as_item() {
                let unaware = self
                    .parcels
                    .iter_mut()
                    .filter(|parcel| parcel.steps.last().is_none_or(|step| step.index != index));
                unaware.for_each(|parcel| parcel.push(self.at, Change::Pass));
            }
        }
        let end = batch.clock();
        self.parcels.iter_mut().map(move |parcel| {
            let (steps, buckets) =
                (Vec::with_capacity(parcel.steps.len()), Vec::with_capacity(parcel.buckets.len()));
            parcel.end = end;
            std::mem::replace(parcel, Parcel { steps, buckets, end })
        })
    }

    fn route_record(&mut self, Record { id, time, operation }: &Record) {
        match operation {
            &Operation::Insert { ref content, quality, ref meta, popularity } => {
                let item = self.encode(
                    id,
                    Attributes { time: *time, quality, popularity, meta: meta.as_deref() },
                    content,
                );
                if let Some(question) = self.each_item_asks.clone() {
                    self.send_query(item.clone(), question);
                }
                let arrival = Arrival::first(&self.model.plan, id, *time, quality, self.at.1);
                self.send_item(id, item.map(|item| (item, arrival)));
            }
            Operation::Renew { original, renewal, .. } => {
                let Renewal { quality, popularity, ref arrival } = **renewal;
                let attributes = Attributes {
                    time: original.time,
                    quality,
                    popularity: Some(popularity),
                    meta: original.meta.as_deref(),
                };
                match (self.encode(id, attributes, &original.content), arrival.clone()) {
                    (Some(item), None) => {
                        self.address_holders(id);
                        self.send(Change::Amend(item));
                    }
                    (item, arrival) => self.send_item(id, item.zip(arrival)),
                }
            }
            Operation::Delete => self.send_item(id, None),
            Operation::Lookup => {
                self.broadcast(Change::Lookup { number: self.asked, id: id.clone() });
                self.asked += 1;
            }
            Operation::Search { sought, question, answer, watch } => {
                let attributes = Attributes { time: *time, ..Attributes::default() };
                let query = match sought {
                    Sought::Content(content) => self.encode(id, attributes, content),
                    Sought::Item(item) => {
                        self.model.sketch(item.vector(), &mut self.scratch, &mut self.sketch);
                        Some(Item::new(id, attributes, item.vector()))
                    }
                };
                if let Some((watch, query)) = watch.zip(query.clone()) {
                    self.address_searchers();
                    self.send(Change::Watch { watch, query, question: Arc::clone(question) });
                }
                if *answer {
                    self.send_query(query, Arc::clone(question));
                }
            }
            &Operation::Unwatch(watch) => self.broadcast(Change::Unwatch(watch)),
            Operation::Interest { .. } | Operation::Pass => {}
        }
    }

    fn encode(&mut self, id: &str, attributes: Attributes<'_>, content: &Content) -> Option<Item> {
        let vector = (content.kind() == self.model.plan.kind).then(|| self.encoder.encode(content))?;
        self.model.sketch(vector, &mut self.scratch, &mut self.sketch);
        Some(Item::new(id, attributes, vector))
    }

    /// Sends an item, if there is one, to its holders, and its id to each other shard that may
    /// have held that id.
    fn send_item(&mut self, id: &Id, arriving: Option<(Item, Arrival)>) {
        let arriving = arriving.filter(|(_, arrival)| !arrival.tables.is_empty());
        match arriving {
            Some(_) => self.address_holders(id),
            None => self.receivers.clear(),
        }
        let Plan { partition, retention, .. } = self.model.plan;
        let tells_all = partition == Partition::Sketch || retention.counts_all_arrivals();
        for (shard, parcel) in self.parcels.iter_mut().enumerate() {
            if !self.receivers.contains(&shard) && (tells_all || shard == self.placement.of_id(id)) {
                let tables = arriving.as_ref().map(|(_, arrival)| arrival.tables.clone()).unwrap_or_default();
                parcel.push(self.at, Change::Withdraw { id: id.clone(), tables });
            }
        }
        if let Some((item, arrival)) = arriving {
            self.send(Change::Insert(item, arrival));
        }
    }

    fn send_query(&mut self, query: Option<Item>, question: Arc<Question>) {
        if let Some(query) = query {
            self.address_searchers();
            self.send(Change::Search { number: self.asked, query, question });
        }
        self.asked += 1;
    }

    fn address_holders(&mut self, id: &str) {
        match self.model.plan.partition {
            Partition::Sketch => self.address_by_bucket(),
            Partition::Id => {
                let home = self.placement.of_id(id);
                self.address_whole(home..home + 1);
            }
        }
    }

    fn address_searchers(&mut self) {
        let plan = &self.model.plan;
        if plan.partition == Partition::Id || plan.is_small(self.at.1) {
            self.address_whole(0..self.parcels.len());
        } else {
            self.address_by_bucket();
        }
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
    fn send(&mut self, change: Change) {
        for (&shard, change) in self.receivers.iter().zip(std::iter::repeat_n(change, self.receivers.len())) {
            self.parcels[shard].push(self.at, change);
        }
    }

    fn broadcast(&mut self, change: Change) {
        self.parcels.iter_mut().for_each(|parcel| parcel.push(self.at, change.clone()));
    }
}
