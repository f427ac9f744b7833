//! The operators of a pipeline, between one that builds its batches and one that makes its answers.
//!
//! ```text
//! records --> Order --batch--> route ---> shard --> merge --lists--> Answer
//!                \-------------------pending outputs-----------------^
//! ```

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::invalid;
use streamlsh_core::route::probe::SelectionStats;
use streamlsh_core::sketch::model::{ClusterLayout, Model};
use streamlsh_operators::{ShardHandle, Turns, by_epoch, merge, route, shard};
use timely::dataflow::StreamVec;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Concat, Exchange, OkErr};

use super::{Answer, Index, Record, Refusal};
use crate::Kernels;
use crate::dispatch::batch::{BatchBuilder, PendingOutput};
use crate::records::batch::{self, PendingAnswer};

/// What the last operator gets for an epoch: its pending outputs once, and a list for each query that has a
/// match.
#[derive(Clone, Serialize, Deserialize)]
enum AnswerPart {
    Pending(Vec<PendingOutput<PendingAnswer>>),
    List(RankedList),
}

impl Index {
    /// Indexes the items of `records` and answers its queries, with each worker as a shard.
    ///
    /// Records may come from any worker. Once an epoch is closed, its records take effect by time, and at
    /// equal times queries come last; the rest of the order is by worker, and then as they were given. Its
    /// answers and refusals come out in that order, in the same epoch, on worker 0.
    ///
    /// An epoch is held whole, and sketched by one worker. So give each some hundreds of records, and use a
    /// probe to keep only a few unanswered. With fewer workers than `replicas`, each refuses its own records.
    ///
    /// On many workers, a dedup of short texts or sets stores an item on the few that own its rarest terms,
    /// and asks only those. [`Partition::Id`](crate::Partition::Id) stores it once, and asks all.
    pub fn search<'scope>(
        &self,
        records: StreamVec<'scope, u64, impl Into<Record> + 'static>,
    ) -> StreamVec<'scope, u64, Result<Answer, Refusal>> {
        let worker = records.scope().index();
        let workers = records.scope().peers();
        if self.plan.least_workers() > workers {
            let cause = invalid!("the index has more replicas than the {workers} workers of the dataflow");
            return records.map(move |record| Err(Refusal::new(record.into().into_id(), cause.clone())));
        }
        // timely does not say which workers share a process, so each counts as a process of its own.
        let layout = ClusterLayout { processes: workers, threads: 1 };
        let budget = Budget::new(self.bytes_per_worker);
        let model = Arc::new(Model::new(
            self.plan.clone(),
            Arc::clone(&self.weights),
            Kernels::default(),
            layout,
            budget,
        ));

        let index = self.clone();
        let mut builder = BatchBuilder::after(Clock::default());
        let order = move |_, mut records: Vec<(usize, Record)>| {
            records.sort_by_key(|(worker, record)| (record.sort_key(), *worker));
            for (_, record) in records {
                index.add(record, &mut builder);
            }
            let (batch, pending) = builder.take();
            batch.map(Ok).into_iter().chain([Err(AnswerPart::Pending(pending))]).collect()
        };
        let records = records.map(move |record| (worker, record.into()));
        #[expect(clippy::result_large_err, reason = "`ok_err` divides a stream by results")]
        let (batches, pending) =
            by_epoch(records, "Order", |_| 0, order).ok_err::<Vec<_>, _, Vec<_>, _, _>(|part| part);

        let handle = ShardHandle::new(&model, || Duration::ZERO, Box::new(|review| review()));
        let selection = SelectionStats::new(&model);
        let mut turns = Turns::new(&model);
        let batches = batches.exchange(move |_| turns.next_of_any() as u64);
        let (lists, _) = shard(route(batches, model, selection).0, &handle, |_| {});
        by_epoch(
            merge(lists).map(AnswerPart::List).concat(pending),
            "Answer",
            |_| 0,
            |_, parts| answer(parts),
        )
    }

    /// Adds `record` to the batch, or notes its refusal.
    fn add(&self, record: Record, builder: &mut BatchBuilder<PendingAnswer>) {
        let checked = if self.is_dedup && record.is_query() {
            Err(Refusal::new(record.into_id(), invalid!("dedup takes only items")))
        } else {
            self.checks().record(record)
        };
        let latest = builder.clock().now();
        match checked {
            Ok(record) => batch::push(builder, record, latest, self.is_dedup),
            Err(refusal) => builder.expect(Err(refusal)),
        }
    }
}

fn answer(parts: Vec<AnswerPart>) -> Vec<Result<Answer, Refusal>> {
    let (mut pending, mut lists) = (Vec::new(), Vec::new());
    for part in parts {
        match part {
            AnswerPart::Pending(outputs) => pending = outputs,
            AnswerPart::List(list) => lists.push(list),
        }
    }
    batch::answers(pending, lists).collect()
}
