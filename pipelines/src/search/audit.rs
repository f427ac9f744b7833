//! A running estimate of recall. A sample of the queries is *audited*: answered again, by a search of all
//! live items.
//!
//! A hash picks the sample, so no kind of query is favoured. The chance of being picked falls as the run goes
//! on, and with the cost of an audit, and each audit weighs the inverse of the chance that it had.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::parcel::IdRank;
use streamlsh_core::plan::Plan;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::quality::Quality;

/// Cost allowing, this many first queries are audited. The n-th then is with a chance of this many in n, or
/// of [`ROOT_FACTOR`] in the root of n, or of [`LEAST_CHANCE`], whichever is most.
const FIRST_AUDITS: f64 = 32.0;
const ROOT_FACTOR: f64 = 1.5;
const LEAST_CHANCE: f64 = 1.0 / 256.0;

/// Audits may take this share of the time since the first query.
const TIME_SHARE: f64 = 0.01;
/// So that a short run has an estimate too, they may take this many seconds times the root of the number of
/// queries. That number counts as at least [`SHORT_RUN_QUERIES`], but as no more than 16 times itself.
const SECONDS_PER_ROOT: f64 = 8e-4;
const SHORT_RUN_QUERIES: f64 = 1500.0;

/// Until an audit has been timed, it is assumed to take this long for each item so far, up to a limit. Many
/// queries may be picked before the first result comes, so this errs on the high side.
const SECONDS_PER_ITEM: f64 = 6e-9;
const LONGEST_ASSUMED: f64 = 0.05;

/// The estimate is from this many of the latest audits.
const KEPT_AUDITS: usize = 1000;
/// There is no estimate from audits that are worth fewer than this many of equal weight.
const LEAST_AUDITS: f64 = 20.0;

/// The half-widths of intervals, in standard errors: for the 95% that is reported, and for a warning. The
/// estimate is looked at after every audit, so a warning needs more evidence.
const REPORTED_ERRORS: f64 = 1.96;
const WARNING_ERRORS: f64 = 3.3;

/// What the dispatcher and the writer tell each other.
#[derive(Default)]
struct AuditState {
    /// The nanoseconds that audits have lately taken, or 0 before the first.
    effort: AtomicU64,
    /// Whether the search finds every match, so that each answer is its own audit.
    is_exact: AtomicBool,
}

/// Makes a schedule for the dispatcher, and an estimate for the writer that warns if it is under the
/// `target`.
pub(super) fn connect(target: f64) -> (AuditSchedule, RecallEstimate) {
    let state = Arc::<AuditState>::default();
    let estimate = RecallEstimate {
        state: Arc::clone(&state),
        target: Some(target),
        latest: VecDeque::new(),
        audits: 0,
        recall: None,
    };
    (AuditSchedule { state, started: None, queries: 0, chance: 1.0 }, estimate)
}

/// Decides which queries are audited.
pub(super) struct AuditSchedule {
    state: Arc<AuditState>,
    /// When the first query came.
    started: Option<Instant>,
    /// The queries that could have been audited.
    queries: u64,
    chance: f64,
}

impl AuditSchedule {
    /// This schedule, if a search by `plan` needs audits.
    pub(super) fn for_plan(self, plan: &Plan) -> Option<Self> {
        self.state.is_exact.store(plan.is_exact() && !plan.is_exhaustive(), Relaxed);
        (!plan.is_exact()).then_some(self)
    }

    /// Whether the next query, whose id has this `rank` and which comes after this many `items`, is to be audited. If
    /// so, it returns the audit's weight.
    pub(super) fn pick(&mut self, rank: IdRank, items: u64) -> Option<f64> {
        self.queries += 1;
        // The chance changes slowly, and reading the clock for every query would not be cheap.
        if self.queries < 256 || self.queries.is_multiple_of(64) {
            let effort = match self.state.effort.load(Relaxed) {
                0 => LONGEST_ASSUMED.min(items as f64 * SECONDS_PER_ITEM),
                nanos => nanos as f64 * 1e-9,
            };
            let elapsed = self.started.get_or_insert_with(Instant::now).elapsed();
            self.chance = chance_of_audit(self.queries as f64, effort, elapsed.as_secs_f64());
        }
        let draw = xxh3_64_with_seed(&rank.get().to_le_bytes(), self.queries) as f64 / u64::MAX as f64;
        (draw < self.chance).then(|| 1.0 / self.chance)
    }
}

/// The chance for the n-th query, after `elapsed` seconds, if an audit takes `effort` seconds.
fn chance_of_audit(n: f64, effort: f64, elapsed: f64) -> f64 {
    let wanted = (FIRST_AUDITS / n).max(ROOT_FACTOR / n.sqrt()).max(LEAST_CHANCE);
    // A chance that falls as the root of n picks twice as many as its latest value would.
    let counted = n.max(SHORT_RUN_QUERIES).min(16.0 * n);
    let seconds = (SECONDS_PER_ROOT * counted.sqrt() / 2.0).max(TIME_SHARE * elapsed);
    wanted.min(seconds / (effort * n)).min(1.0)
}

/// What one audit has shown.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AuditResult {
    /// The time that it took.
    effort: Duration,
    /// `None` if the query has no true match, or its answer was too large to be given.
    audit: Option<Audit>,
}

impl AuditResult {
    /// Compares the list `found` for a query with the `ideal` one. Either is `None` if no shard had a match.
    pub(super) fn new(ideal: Option<&RankedList>, found: Option<&RankedList>, weight: f64) -> Self {
        let [wanted, given] = [ideal, found].map(|list| list.map_or(&[][..], |list| &list.matches));
        let mut quality = Quality::default();
        quality.add(given, wanted, |found| (&found.id, found.score.value()));
        let recall = quality.recall().filter(|_| found.is_none_or(|list| !list.is_too_large));
        let audit = recall.map(|recall| Audit { weight, recall, matches: wanted.len() as f64 });
        Self { effort: ideal.map(|list| list.effort).unwrap_or_default(), audit }
    }
}

/// An audited query that had a match.
#[derive(Clone, Serialize, Deserialize)]
struct Audit {
    weight: f64,
    recall: f64,
    /// The number of its true matches.
    matches: f64,
}

/// An estimate of the mean recall of queries.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Recall {
    pub(super) mean: f64,
    /// The number of independent trials that would tell as much.
    trials: f64,
}

impl Recall {
    fn of(audits: &VecDeque<Audit>) -> Option<Self> {
        let sum = |of: &dyn Fn(&Audit) -> f64| audits.iter().map(of).sum::<f64>();
        let weight = sum(&|audit| audit.weight);
        let queries = weight.powi(2) / sum(&|audit| audit.weight.powi(2));
        let mean = sum(&|audit| audit.weight * audit.recall) / weight;
        let variance = sum(&|audit| (audit.weight * (audit.recall - mean)).powi(2)) / weight.powi(2);
        // A query's matches are missed neither all together nor quite independently. The variance tells
        // which, unless there has been no miss, and the worse is then assumed.
        let matches = queries * sum(&|audit| audit.weight * audit.matches) / weight;
        let trials = if variance > 1e-12 { (mean * (1.0 - mean) / variance).min(matches) } else { queries };
        (queries >= LEAST_AUDITS).then_some(Self { mean, trials })
    }

    /// Wilson's interval, at this many standard `errors`.
    fn within(self, errors: f64) -> [f64; 2] {
        let (Self { mean, trials }, added) = (self, errors.powi(2) / self.trials);
        let half = (added * mean * (1.0 - mean) + (errors.powi(2) / trials / 2.0).powi(2)).sqrt();
        let [low, high] = [-half, half].map(|side| (mean + added / 2.0 + side) / (1.0 + added));
        [low.clamp(0.0, mean), high.max(mean).min(1.0)]
    }

    /// The interval that has the true recall 19 times in 20.
    pub(super) fn interval(self) -> [f64; 2] {
        self.within(REPORTED_ERRORS)
    }
}

/// The recall of the latest audited queries.
pub(super) struct RecallEstimate {
    state: Arc<AuditState>,
    /// `None` once there has been a warning.
    target: Option<f64>,
    latest: VecDeque<Audit>,
    audits: u64,
    recall: Option<Recall>,
}

impl RecallEstimate {
    /// Takes in what an audit has shown.
    pub(super) fn add(&mut self, AuditResult { effort, audit }: AuditResult) {
        let (before, nanos) = (self.state.effort.load(Relaxed), effort.as_nanos() as u64);
        // A slow audit may only have been interrupted, or have been the first, so it counts for less than a
        // fast one.
        let effort = if before == 0 { nanos / 2 } else { (before + nanos.min(before + before / 2)) / 2 };
        self.state.effort.store(effort, Relaxed);
        let Some(audit) = audit else { return };
        self.audits += 1;
        if self.latest.len() == KEPT_AUDITS {
            self.latest.pop_front();
        }
        self.latest.push_back(audit);
        self.recall = Recall::of(&self.latest);
        self.warn_if_under_target(WARNING_ERRORS);
    }

    /// Hears that this many more answers have had a match. If the search is exact, each is its own audit.
    pub(super) fn count_matched(&mut self, answers: u64) {
        if answers > 0 && self.state.is_exact.load(Relaxed) {
            self.audits += answers;
            self.recall =
                (self.audits as f64 >= LEAST_AUDITS).then_some(Recall { mean: 1.0, trials: f64::INFINITY });
        }
    }

    fn warn_if_under_target(&mut self, errors: f64) {
        if let Some(recall) = self.recall
            && let Some(target) = self.target.take_if(|target| recall.within(errors)[1] < *target)
        {
            let [low, high] = recall.interval();
            tracing::warn!(
                "recall is about {:.2} ({low:.2} to {high:.2}), which is under --recall {target}. A higher --recall, or fewer index flags, would find more; see `streamlsh plan`",
                recall.mean
            );
        }
    }

    /// The estimate, if there have been enough audits, and the number of audited queries that had a match.
    pub(super) fn result(&self) -> (Option<Recall>, u64) {
        (self.recall, self.audits)
    }

    /// The same at the end of the run, with a warning if the whole interval is under the target.
    pub(super) fn finish(&mut self) -> (Option<Recall>, u64) {
        self.warn_if_under_target(REPORTED_ERRORS);
        self.result()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn audits(recalls: impl IntoIterator<Item = f64>) -> VecDeque<Audit> {
        recalls.into_iter().map(|recall| Audit { weight: 1.0, recall, matches: 1.0 }).collect()
    }

    #[test]
    fn hits_and_misses_of_equal_weight_give_wilsons_interval() {
        // Newcombe (1998), table II: 81 of 263 give 0.2553 to 0.3662, and 0 of 20 give 0 to 0.1611.
        for (hits, count, expected) in [(81, 263, [0.2553, 0.3662]), (0, 20, [0.0, 0.1611])] {
            let interval = Recall::of(&audits((0..count).map(|at| f64::from(at < hits)))).unwrap().interval();
            assert!(
                interval.iter().zip(expected).all(|(own, table)| (own - table).abs() < 1e-4),
                "{interval:?}"
            );
        }
        assert_eq!(Recall::of(&audits([1.0; 19])), None);
    }

    #[test]
    fn the_interval_covers_the_truth_although_bursts_start_easy_and_the_stream_gets_harder() {
        const QUERIES: u64 = 5000;
        let recall = |n: u64| if n.is_multiple_of(10) || n < 500 { 1.0 } else { (n % 7) as f64 / 10.0 + 0.3 };
        let truth = (0..QUERIES).map(recall).sum::<f64>() / QUERIES as f64;
        let covers = |run: &u32| {
            let (mut schedule, _) = connect(0.95);
            let audit = |n| {
                Some(Audit {
                    weight: schedule.pick(IdRank::of(&run.to_string()), 0)?,
                    recall: recall(n),
                    matches: 10.0,
                })
            };
            let [low, high] = Recall::of(&(0..QUERIES).filter_map(audit).collect()).unwrap().interval();
            assert!(high - low < 0.12);
            (low..=high).contains(&truth)
        };
        assert!((0..200).filter(covers).count() >= 180);
    }

    #[test]
    fn costly_audits_take_a_small_share_of_a_long_run() {
        let (effort, seconds_per_query) = (0.05, 1e-3);
        let chances =
            (1..=1_000_000).map(f64::from).map(|n| chance_of_audit(n, effort, n * seconds_per_query));
        assert!((0.005..0.02).contains(&(chances.sum::<f64>() * effort / 1000.0)));
    }
}
