//! Turns a parcel's lists into formatted output, on the worker that has routed the parcel.
//!
//! That covers verdicts, and the answers to ordinary queries. The lists of any other query go on to the writer,
//! which has the state that those need.

use serde::{Deserialize, Serialize};
use streamlsh_connectors::output::Columns;
use streamlsh_connectors::output::groups::GroupedItem;
use streamlsh_connectors::output::record::{DedupVerdict, OutputRecord, QueryAnswer, QueryError, Scored};
use streamlsh_connectors::sink::{OriginalParts, RecordLabel};
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::{Match, RankedList};
use streamlsh_core::message::parcel::ParcelLabel;
use streamlsh_core::plan::Grouping;
use streamlsh_core::record::Id;

use super::audit::AuditResult;
use crate::dispatch::batch::PendingOutput;
use crate::job::memory::ANSWER_TOO_LARGE;
use crate::output::formatted::{Delivery, FormattedKind, FormattedRecords, Formatter, OutputSpec};
use crate::state::CheckpointHeader;
use crate::{DedupEmit, Endpoint, Job};

/// A record of a source, as `dedup` can write it out again.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct OriginalRecord {
    pub(super) id: Id,
    pub(super) time: Time,
    pub(super) text: String,
    pub(super) parts: OriginalParts,
}

/// What a worker is to make for one record.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum DueAnswer {
    /// The answer to a query.
    Matches { query: Id, time: Time },
    /// The verdict of `dedup` on an item. Under `--emit`, the item's own text or message is written.
    Verdict(OriginalRecord),
    /// A record that gets no verdict: a delete from topic to topic, or a refused record under `--pass-refused`.
    PassOn(OriginalRecord),
    /// The recall of the parcel's next query, for which this one has the exact answer.
    Audit { weight: f64 },
}

/// All that is due for one parcel, in order.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct DueAnswers {
    pub(super) label: ParcelLabel,
    pub(super) outputs: Vec<PendingOutput<DueAnswer>>,
    /// Whether the parcel ends its batch in a checkpoint.
    pub(super) saves: bool,
}

/// What the writer must know of the answers that it has not made.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct AnswerTally {
    pub(super) duplicates: u64,
    pub(super) in_floods: u64,
    pub(super) cut_short: u64,
    /// The answers and verdicts that had a match.
    pub(super) matched: u64,
    /// The size of the largest of them all.
    pub(super) largest_bytes: usize,
    /// The ids of those that were too large to be written.
    pub(super) too_large: Vec<Id>,
    pub(super) audits: Vec<AuditResult>,
}

/// What one worker sends the writer for a batch.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct WorkerAnswers {
    pub(super) records: FormattedRecords,
    pub(super) tally: AnswerTally,
    /// The lists that the writer is to use.
    pub(super) lists: Vec<RankedList>,
}

/// The size by which an answer is judged, from its list if it has one. One that was cut off counts as huge.
pub(super) fn answer_size(matches: &[Match], is_too_large: bool) -> usize {
    if is_too_large { usize::MAX / 2 } else { matches.iter().map(Match::bytes).sum::<usize>().max(1) }
}

/// What a job writes for each query or item.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct AnswerForm {
    /// `None` unless the job is `dedup` or `group`.
    emit: Option<DedupEmit>,
    grouping: Option<Grouping>,
    has_scope: bool,
    has_recency: bool,
    /// Whether scores are estimates.
    pub(super) is_estimated: bool,
    /// Whether the output goes to the program whose rows the items are.
    is_brief: bool,
}

impl AnswerForm {
    pub(super) fn new(job: &Job, past: &CheckpointHeader, emit: Option<DedupEmit>) -> Self {
        let (has_scope, has_recency) = (job.read.fields.scope.is_some(), job.read.limits.recency.is_some());
        let is_brief = job.output.as_ref().is_some_and(Endpoint::is_of_rows);
        let is_estimated = !past.index_options(job).keeps_content();
        Self { emit, is_estimated, grouping: job.grouping, has_scope, has_recency, is_brief }
    }

    /// The columns that the output has as a table. Original records have none.
    pub(super) fn columns(self) -> Option<Columns> {
        let with_matches = |columns: Columns| columns.with("match_rank_score", self.has_recency);
        let columns = match (self.emit, self.grouping) {
            (_, Some(Grouping::Centroid { .. })) if self.is_brief => return Some(Columns::BRIEF_MEMBERS),
            _ if self.is_brief => return Some(Columns::BRIEF_VERDICTS),
            (None, _) => with_matches(Columns::ANSWERS),
            (Some(DedupEmit::All), Some(Grouping::Centroid { .. })) => Columns::MEMBERS,
            (Some(DedupEmit::All), chain) => with_matches(Columns::VERDICTS).with("cluster", chain.is_some()),
            (Some(_), _) => return None,
        };
        Some(columns.with("scope", self.has_scope).with("estimated", self.is_estimated))
    }
}

/// One worker's maker of answers.
pub(super) struct AnswerMaker {
    formatter: Formatter,
    form: AnswerForm,
    /// The size of the largest answer that is given.
    answer_bytes: usize,
    tally: AnswerTally,
}

impl AnswerMaker {
    pub(super) fn new(output: OutputSpec, form: AnswerForm, answer_bytes: usize) -> Self {
        let formatter = Formatter::new(output, form.columns().unwrap_or(Columns::VERDICTS));
        Self { formatter, form, answer_bytes, tally: AnswerTally::default() }
    }

    /// Makes all that is due for a worker's `parcels` of one batch, from the `lists` that have come back to it.
    pub(super) fn answer(
        &mut self,
        mut parcels: Vec<DueAnswers>,
        mut lists: Vec<RankedList>,
    ) -> (WorkerAnswers, Vec<Delivery>) {
        let (lanes, saves) =
            (parcels.first().map_or(1, |due| due.label.lanes), parcels.iter().any(|due| due.saves));
        let key = |query: u32| (query % lanes, query);
        parcels.sort_unstable_by_key(|due| due.label.lane);
        lists.sort_by_cached_key(|list| key(list.query));
        let (mut lists, mut unclaimed) = (lists.into_iter().peekable(), Vec::new());
        for DueAnswers { label, outputs, .. } in parcels {
            for PendingOutput { kind, logical_time, query } in outputs {
                let list = query.map(|position| label.query_number(position)).and_then(|query| {
                    unclaimed
                        .extend(std::iter::from_fn(|| lists.next_if(|list| key(list.query) < key(query))));
                    lists.next_if(|list| list.query == query)
                });
                match kind {
                    DueAnswer::Matches { query, time } => self.add_answer(logical_time.0, &query, time, list),
                    DueAnswer::Verdict(original) => self.add_verdict(logical_time.0, original, list),
                    DueAnswer::PassOn(original) => self.pass_on(logical_time.0, original),
                    DueAnswer::Audit { weight } => {
                        let audited = query.map(|position| label.query_number(position + 1));
                        let found = lists.peek().filter(|next| Some(next.query) == audited);
                        self.tally.audits.push(AuditResult::new(list.as_ref(), found, weight));
                    }
                }
            }
        }
        unclaimed.extend(lists);
        let (records, deliveries) = self.formatter.take(saves);
        (WorkerAnswers { records, tally: std::mem::take(&mut self.tally), lists: unclaimed }, deliveries)
    }

    /// Counts an answer, and returns its matches. `None` if they are too large.
    #[inline]
    fn measure<'a>(&mut self, list: &'a Option<RankedList>) -> Option<&'a [Match]> {
        let (matches, is_too_large) =
            list.as_ref().map_or((&[][..], false), |list| (&list.matches, list.is_too_large));
        let bytes = answer_size(matches, is_too_large);
        self.tally.largest_bytes = self.tally.largest_bytes.max(bytes);
        self.tally.matched += u64::from(!matches.is_empty());
        self.tally.cut_short += u64::from(list.as_ref().is_some_and(|list| list.is_cut_short));
        (bytes <= self.answer_bytes).then_some(matches)
    }

    fn add_answer(&mut self, order: u128, query: &Id, time: Time, list: Option<RankedList>) {
        let Some(matches) = self.measure(&list) else { return self.refuse_too_large(order, query) };
        let answer = QueryAnswer { query, time: time.real(), shortfall: None, matches };
        self.add_scored(order, label_of(query, time), &answer);
    }

    #[inline]
    fn add_scored(&mut self, order: u128, label: RecordLabel<'_>, record: &impl OutputRecord) {
        let scored = Scored { record, is_estimated: self.form.is_estimated };
        self.formatter.add(order, label, FormattedKind::Answer, &scored);
    }

    fn add_verdict(&mut self, order: u128, original: OriginalRecord, list: Option<RankedList>) {
        let matches = self.measure(&list);
        let OriginalRecord { ref id, time, .. } = original;
        let membership = list.as_ref().and_then(|list| list.membership.as_deref());
        let in_group = membership.filter(|_| self.form.grouping != Some(Grouping::Chain));
        let is_repeat = in_group
            .map_or(matches.is_none_or(|matches| !matches.is_empty()), |membership| !membership.is_due);
        let cluster = membership.map(|membership| membership.group.as_str());
        let verdict = DedupVerdict { id, time: time.real(), matches: matches.unwrap_or_default(), cluster };
        if is_repeat && in_group.is_none() {
            self.tally.duplicates += 1;
            self.tally.in_floods += u64::from(list.as_ref().is_some_and(|list| list.is_in_flood));
            self.formatter.show(&Scored { record: &verdict, is_estimated: self.form.is_estimated });
        }
        match (self.form.emit, is_repeat, in_group) {
            (Some(DedupEmit::All), ..) if matches.is_none() => self.refuse_too_large(order, id),
            (Some(DedupEmit::All), _, Some(membership)) => {
                let grouped = GroupedItem { id, time: time.real(), membership };
                self.add_scored(order, label_of(id, time), &grouped);
            }
            (Some(DedupEmit::All), _, None) => self.add_scored(order, label_of(id, time), &verdict),
            (Some(DedupEmit::Unique), false, _) | (Some(DedupEmit::Duplicates), true, _) => {
                self.pass_on(order, original)
            }
            _ => {}
        }
    }

    fn pass_on(&mut self, order: u128, OriginalRecord { id, time, text, parts }: OriginalRecord) {
        self.formatter.pass_on(order, label_of(&id, time), &text, parts);
    }

    fn refuse_too_large(&mut self, order: u128, query: &Id) {
        self.tally.too_large.push(query.clone());
        let label = RecordLabel { key: Some(query), ..RecordLabel::default() };
        self.formatter.add(
            order,
            label,
            FormattedKind::Answer,
            &QueryError { query, error: ANSWER_TOO_LARGE },
        );
    }
}

fn label_of(id: &str, time: Time) -> RecordLabel<'_> {
    RecordLabel { key: Some(id), turn: Some(time.nanos()), is_revision: false }
}
