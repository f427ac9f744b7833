//! Queries that have no content, but are `like` an item.
//!
//! The shards know their items by id, so the item is looked up there, and no second copy of it is kept. The
//! lookups of all queries at one time end a batch, and the queries begin the next. Worker 0 gives them their items,
//! while the sequencer goes on with the stream.

use crossbeam_channel::Receiver;
use streamlsh_core::base::time::Time;
use streamlsh_core::item::Item;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::record::{Action, Id};

use super::SearchPipeline;
use crate::intake::validator::ValidRecord;
use crate::search::writer::{OutputKind, Recipient};

/// A query that is `like` an item, or one that came after such a query at the same time.
pub(super) struct DeferredQuery {
    record: ValidRecord,
    lookup: Option<PendingLookup>,
}

/// How a query gets the item that it is like.
enum PendingLookup {
    /// From the lookup at this position among the queries of the batch.
    InDataflow(u32),
    /// On this channel. Checkpoints have the item of a standing query from the sequencer, which so must wait.
    Fetched(Receiver<Option<Item>>),
}

impl SearchPipeline<'_, '_> {
    /// Puts a query off to the next batch, and looks up the item with the id `like` if there is one.
    pub(super) fn defer(&mut self, record: ValidRecord, like: Option<Id>) {
        let mut lookup = None;
        if let Action::Query { question, standing, .. } = &record.action {
            // All deferred queries go in one batch, so this one must end before their answers would overfill it.
            self.count_answer(question.limits, record.caller.is_some());
            lookup = like.map(|like| {
                let time = if question.is_passive { Time::START } else { record.time };
                self.batch.push(like, time, Operation::Lookup);
                if !standing {
                    return PendingLookup::InDataflow(
                        self.batch.expect_list((OutputKind::Lookup, Recipient::default())),
                    );
                }
                let (reply, item) = crossbeam_channel::bounded(1);
                self.expect(OutputKind::Fetch(reply), Recipient::default());
                PendingLookup::Fetched(item)
            });
        }
        self.deferred.push(DeferredQuery { record, lookup });
    }

    /// Sends the lookups of any deferred queries, and adds those queries to the next batch.
    #[inline]
    pub(super) fn resolve_deferred(&mut self) {
        if !self.deferred.is_empty() {
            self.push_all_deferred();
        }
    }

    fn push_all_deferred(&mut self) {
        self.send();
        std::mem::take(&mut self.deferred).into_iter().for_each(|deferred| self.push_deferred(deferred));
    }

    fn push_deferred(&mut self, DeferredQuery { record, lookup }: DeferredQuery) {
        match (lookup, record) {
            (
                Some(PendingLookup::InDataflow(lookup)),
                ValidRecord { id, time, action: Action::Query { question, .. }, ticket, caller, .. },
            ) => {
                self.count_answer(question.limits, caller.is_some());
                self.parcels.has_likes = true;
                let answer =
                    OutputKind::AnswerLike { query: id.clone(), time, cause: question.unknown_like() };
                self.batch.push(id, time, Operation::SearchLike { lookup, question: question.into() });
                self.expect(answer, Recipient { ticket, caller });
            }
            // If the writer has ended there is no reply, and nobody to give an answer to.
            (Some(PendingLookup::Fetched(item)), record) => {
                let liked = self.dispatcher.await_writer(&item).flatten();
                self.push_record(record, liked);
            }
            (_, record) => self.push_record(record, None),
        }
    }
}
