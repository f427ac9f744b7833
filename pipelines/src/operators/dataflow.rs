//! The pipeline's own operators, between one that does the dispatcher's work and one that does the writer's.
//!
//! ```text
//! records --> order --batch--> sketch --> shard --> merge --lists--> answer
//!                 \---------------------owed--------------------------^
//! ```

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::invalid;
use streamlsh_core::message::batch::{Batch, Operation};
use streamlsh_core::route::probe::SelectionStats;
use streamlsh_core::shard::Shard;
use streamlsh_core::sketch::model::{ClusterLayout, Model};
use streamlsh_operators::{by_epoch, merge, shard, sketch};
use timely::dataflow::StreamVec;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Concat, OkErr};

use super::{Answer, Index, Record, Refusal};
use crate::Kernels;

/// A record's id, with its time or why it is refused.
type Owed = (String, Result<Time, String>);

#[derive(Clone, Serialize, Deserialize)]
enum Part {
    Owed(Vec<Owed>),
    List(RankedList),
}

impl Index {
    /// Indexes the items of `records` and answers its queries, with each worker as a shard.
    ///
    /// Records may come from any worker. Once an epoch is closed, its records take effect by time, and at equal
    /// times queries come last; the rest of the order is by worker, and then as they were given. Its answers and
    /// refusals come out in that order, in the same epoch, on worker 0.
    ///
    /// An epoch is held whole, and sketched by one worker. So give each some hundreds of records, and use a
    /// probe to keep only a few unanswered. With fewer workers than `replicas`, each refuses its own records.
    pub fn search<'scope>(
        &self,
        records: StreamVec<'scope, u64, impl Into<Record> + 'static>,
    ) -> StreamVec<'scope, u64, Result<Answer, Refusal>> {
        let (worker, workers) = (records.scope().index(), records.scope().peers());
        if self.plan.least_workers() > workers {
            let reason = format!("the index has more replicas than the {workers} workers of the dataflow");
            return records.map(move |record| Err(Refusal { id: record.into().id, reason: reason.clone() }));
        }
        // Nothing says which workers share a process, so each counts as one.
        let (layout, budget) =
            (ClusterLayout { processes: workers, threads: 1 }, Budget::new(self.bytes_per_worker));
        let model = Arc::new(Model::new(
            self.plan.clone(),
            Arc::clone(&self.weights),
            Kernels::default(),
            layout,
            budget,
        ));

        let (index, mut batch) = (self.clone(), Batch::default());
        let order = move |_, mut records: Vec<(usize, Record)>| {
            records.sort_by_key(|(worker, record)| (record.turn(), *worker));
            let owed =
                records.into_iter().filter_map(|(_, record)| index.admit(record, &mut batch)).collect();
            batch.take().map(Ok).into_iter().chain([Err(Part::Owed(owed))]).collect()
        };
        let records = records.map(move |record| (worker, record.into()));
        let (batches, owed) =
            by_epoch(records, "Order", |_| 0, order).ok_err::<Vec<_>, _, Vec<_>, _, _>(|part| part);

        let state = RefCell::new(Shard::new(Arc::clone(&model), || Duration::ZERO)).into();
        let selection = SelectionStats::new(&model);
        let (lists, _) = shard(sketch(batches, model, selection), state, |_| {});
        by_epoch(merge(lists).map(Part::List).concat(owed), "Answer", |_| 0, |_, parts| answer(parts))
    }

    /// Adds `record` to `batch`, unless it is refused.
    fn admit(&self, record: Record, batch: &mut Batch) -> Option<Owed> {
        let id = record.id.clone();
        let opened = if self.is_dedup && record.is_query() {
            Err(invalid!("dedup takes only items"))
        } else {
            record.open(self.plan.kind(), self.limits)
        };
        let (time, operation) = match opened {
            Ok((time, operation)) => (time.unwrap_or(batch.clock().now()), operation),
            Err(cause) => return Some((id, Err(cause.into_message()))),
        };
        let asks = match operation {
            Operation::Insert { .. } => self.is_dedup,
            Operation::Search { .. } => true,
            _ => false,
        };
        batch.push(id.as_str().into(), time, operation);
        asks.then_some((id, Ok(time)))
    }
}

/// Only the queries that had a match have a list, which bears their number in the batch.
fn answer(parts: Vec<Part>) -> Vec<Result<Answer, Refusal>> {
    let (mut owed, mut lists) = (Vec::new(), HashMap::new());
    for part in parts {
        match part {
            Part::Owed(all) => owed = all,
            Part::List(list) => _ = lists.insert(list.query, list.matches),
        }
    }
    let mut matches = (0..).map(|number| lists.remove(&number).unwrap_or_default());
    let pay = |(id, time): Owed| match time {
        Ok(time) => Ok(Answer::new(id, time, matches.next().unwrap_or_default())),
        Err(reason) => Err(Refusal { id, reason }),
    };
    owed.into_iter().map(pay).collect()
}
