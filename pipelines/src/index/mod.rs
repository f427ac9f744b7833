//! An index that you call directly, on your own thread.
//!
//! ```
//! use streamlsh_pipelines::index::{Content, Index, Item, Query};
//!
//! let mut index = Index::builder().build()?;
//! index.add([
//!     Item::new("u1", Content::set(["chess", "go", "tennis"])),
//!     Item::new("u2", Content::set(["rowing"])),
//! ])?;
//!
//! let answers = index.search([Query::new("q1", Content::set(["chess", "go"]))])?;
//! let best = &answers[0].as_ref().expect("the query is sound").matches[0];
//! assert_eq!((best.id.as_str(), best.score), ("u1", 0.6667));
//! # Ok::<(), streamlsh_pipelines::Error>(())
//! ```
//!
//! It runs the router and the shard that a pipeline does, so the same records in the same order get the same
//! answers. It has no standing queries, deadlines or `like`.

mod builder;
mod long_calls;
mod saving;
mod worker;

use std::fmt;

use streamlsh_core::base::time::Time;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::plan::Plan;
use streamlsh_core::record;

pub use self::builder::IndexBuilder;
use self::saving::OwnCheckpoints;
use self::worker::{IndexWorker, WorkerMode};
use crate::fit::{Fit, warn_if_timeless};
use crate::job::dedup::DUPLICATE_SCORE;
pub use crate::job::refusal::Refusal;
pub use crate::records::answer::{Answer, Match};
use crate::records::check::{CheckedRecord, RecordChecks};
pub use crate::records::content::Content;
pub use crate::records::input::{Delete, Interest, Item, Query};
// The Python package converts and checks its rows by these.
#[doc(hidden)]
pub use crate::records::{
    answer::system_time, check::check_quality, content::check_term_count, input::nanos,
};
use crate::state::{CheckpointHeader, SavedIndex};
use crate::{Error, Job, Limits};

/// Items that can be searched, and that are forgotten by a retention policy or for lack of memory.
///
/// Records take effect in the order in which they are given, and only their times move the index's clock. A
/// record without a time has that of the latest record before it.
///
/// The first call that brings items fixes the kind of content, and fits the term weights and the parameters
/// for good. So give it as many items as you have, or give the builder a [`sample`](IndexBuilder::sample).
pub struct Index {
    /// The settings, as a job with no sources or sinks.
    job: Job,
    /// All that a checkpoint of the index holds besides its entries.
    header: CheckpointHeader,
    /// The analysis, and the frequencies of any IDF file, until the index is fitted.
    fit: Fit,
    /// Whether to track interests from the first item, and not only from the first interest.
    tracks_interests: bool,
    worker: IndexWorker,
    /// The checkpoints that the index was loaded from or has saved, which a later save may replace.
    own_checkpoints: OwnCheckpoints,
}

/// What a call of [`Index::add`], [`Index::delete`] or [`Index::interest`] has done besides what was asked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteSummary {
    /// The interests that did nothing, because their item is unknown or forgotten.
    pub unknown_interests: u64,
    /// The items that were forgotten for lack of memory.
    pub evicted: u64,
}

/// The records of one call, each checked or refused.
type CallRecords = Vec<Result<CheckedRecord, Refusal>>;

impl Index {
    /// Starts from the defaults of `streamlsh run`.
    pub fn builder() -> IndexBuilder {
        IndexBuilder::new()
    }

    /// Indexes `items`, each in place of any item with its id.
    ///
    /// If one of them cannot be used, none is added, and the error is [`Error::Refused`].
    pub fn add(&mut self, items: impl IntoIterator<Item = Item>) -> Result<WriteSummary, Error> {
        let records = all_or_nothing(self.check(items, |checks, item, _| checks.item(item)))?;
        self.start_if_new(&records)?;
        Ok(self.write(records))
    }

    /// Removes items. An id that the index does not hold is no error.
    ///
    /// If one of the deletes cannot be used, none takes effect, and the error is [`Error::Refused`].
    pub fn delete(&mut self, deletes: impl IntoIterator<Item = Delete>) -> Result<WriteSummary, Error> {
        let records = all_or_nothing(self.check(deletes, |checks, delete, _| checks.delete(delete)))?;
        Ok(self.write(records))
    }

    /// Notes `interests` in items, which raises their popularity and renews their copies.
    ///
    /// From the first interest on, the index keeps each item's content beside it, which takes memory; see
    /// [`IndexBuilder::track_interests`].
    ///
    /// If one of them cannot be used, none takes effect, and the error is [`Error::Refused`].
    pub fn interest(&mut self, interests: impl IntoIterator<Item = Interest>) -> Result<WriteSummary, Error> {
        let records = all_or_nothing(
            self.check(interests, |checks, interest, latest| checks.interest(interest, latest)),
        )?;
        let count = records.len() as u64;
        if count > 0 {
            self.start_if_new(&records)?;
            self.change_mode(|mode| mode.tracks_interests = true)?;
            self.tracks_interests = true;
        }
        let mut summary = self.write(records);
        if self.header.index.is_none() {
            // Before the first item there is no tracker to count them, and all are unknown.
            summary.unknown_interests = count;
        }
        Ok(summary)
    }

    /// Answers `queries`, in order. A query that cannot be used gets a refusal in place of its answer.
    ///
    /// A query with a time moves the clock, as in a run. Under a retention policy that goes by time, one that
    /// is dated far after the items therefore expires them for good.
    pub fn search(
        &mut self,
        queries: impl IntoIterator<Item = Query>,
    ) -> Result<Vec<Result<Answer, Refusal>>, Error> {
        let records = self.check(queries, |checks, query, _| checks.query(query));
        self.change_mode(|mode| mode.dedup = None)?;
        Ok(self.apply(records, None))
    }

    /// Answers each of `items` against all items before it, and then indexes it, whether it is a duplicate or
    /// not. An item that cannot be used gets a refusal in place of its answer, and is not indexed.
    ///
    /// An item is a duplicate if its answer has a match, which may be the earlier item with its own id. A
    /// match needs a score of 0.8, unless the index's [`limits`](IndexBuilder::limits) have a
    /// `min_similarity`. Give them one if the index is only for this: its parameters are then chosen for
    /// close matches alone, as those of `streamlsh dedup` are, which can be much faster.
    pub fn dedup(
        &mut self,
        items: impl IntoIterator<Item = Item>,
    ) -> Result<Vec<Result<Answer, Refusal>>, Error> {
        let records = self.check(items, |checks, item, _| checks.item(item));
        let mut limits = self.job.read.limits;
        limits.min_similarity.get_or_insert(DUPLICATE_SCORE);
        self.start_if_new(&records)?;
        if self.header.items == 0 {
            self.change_mode(|mode| mode.dedup = Some(limits))?;
        }
        Ok(self.apply(records, Some(limits)))
    }

    /// The number of live items.
    pub fn len(&self) -> usize {
        self.worker.stats().live_items as usize
    }

    /// Whether there is no live item.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of items that have been forgotten for lack of memory since the index was built or loaded.
    pub fn evicted(&self) -> u64 {
        self.worker.stats().evicted
    }

    /// Fits the index to the items among `records`, if it has not been fitted yet.
    fn start_if_new(&mut self, records: &CallRecords) -> Result<(), Error> {
        let contents = || records.iter().flatten().filter_map(CheckedRecord::item_content);
        let (None, Some(first_item)) = (&self.header.index, contents().next()) else { return Ok(()) };
        let mut fit = self.fit.clone();
        fit.learn_from_first_write(&self.job, contents());
        self.start(fit, first_item)
    }

    /// Chooses the plan from `fit`, and starts the worker. A failure leaves the index as it was.
    fn start(&mut self, fit: Fit, first_item: &record::Content) -> Result<(), Error> {
        fit.warn_if_few_texts(&self.job, first_item.kind());
        let (mut plans, weights) =
            fit.into_plans(&self.job, std::slice::from_ref(&self.job.index), first_item)?;
        let tracks_interests = self.tracks_interests;
        let index = SavedIndex { plan: plans.remove(0), weights, tracks_interests };
        self.worker.start(&self.job, &index, WorkerMode { dedup: None, tracks_interests })?;
        tracing::info!("indexing with {}", index.plan);
        self.header.kind = Some(index.plan.kind());
        self.header.index = Some(index);
        self.fit = Fit::default();
        Ok(())
    }

    /// Rebuilds the worker with its items, if `change` alters its mode. Once there are items, that happens at
    /// most twice: at the first search after `dedup`, and at the first interest.
    fn change_mode(&mut self, change: impl FnOnce(&mut WorkerMode)) -> Result<(), Error> {
        let Some(index) = &mut self.header.index else { return Ok(()) };
        let mut mode = self.worker.mode();
        change(&mut mode);
        if mode != self.worker.mode() {
            self.worker.start(&self.job, index, mode)?;
            index.tracks_interests = mode.tracks_interests;
        }
        Ok(())
    }

    /// Has `records` take effect, none of which is due an answer.
    fn write(&mut self, records: CallRecords) -> WriteSummary {
        let before = self.worker.stats();
        self.apply(records, None);
        let after = self.worker.stats();
        WriteSummary {
            unknown_interests: after.unknown_interests - before.unknown_interests,
            evicted: after.evicted - before.evicted,
        }
    }

    /// Has `records` take effect, and returns the answers and refusals. Items are answered only under
    /// `dedup`.
    fn apply(&mut self, records: CallRecords, dedup: Option<Limits>) -> Vec<Result<Answer, Refusal>> {
        let is_item = |record: &&CheckedRecord| matches!(record.operation, Operation::Insert { .. });
        let items = records.iter().flatten().filter(is_item).count() as u64;
        let answers = self.worker.apply(records, dedup, &mut self.header.latest);
        if self.header.items == 0 && items > 0 {
            warn_if_timeless(&self.job, self.worker.clock());
        }
        self.header.items += items;
        answers
    }

    /// Checks each record against the index, and against the records before it in the same call: the first
    /// item fixes the kind of content for the rest. `check` also gets the time of the latest record.
    fn check<R>(
        &self,
        records: impl IntoIterator<Item = R>,
        check: impl Fn(&RecordChecks<'_>, R, Time) -> Result<CheckedRecord, Refusal>,
    ) -> CallRecords {
        let analysis = &self.header.analysis();
        let mut checks = RecordChecks {
            kind: self.header.kind,
            analysis,
            limits: self.job.read.limits,
            is_for_operators: false,
        };
        let mut latest = self.header.latest;
        let check_next = |record| {
            let record = check(&checks, record, latest)?;
            checks.kind = checks.kind.or(record.item_content().map(|content| content.kind()));
            latest = latest.max(record.time.unwrap_or(latest));
            Ok(record)
        };
        records.into_iter().map(check_next).collect()
    }
}

/// Passes `records` on, unless one of them is refused.
fn all_or_nothing(records: CallRecords) -> Result<CallRecords, Error> {
    for (position, record) in records.iter().enumerate() {
        if let Err(refusal) = record {
            return Err(Error::Refused { position, refusal: refusal.clone() });
        }
    }
    Ok(records)
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plan = self.header.index.as_ref().map(|index| Plan::to_string(&index.plan));
        f.debug_struct("Index").field("len", &self.len()).field("plan", &plan).finish_non_exhaustive()
    }
}
