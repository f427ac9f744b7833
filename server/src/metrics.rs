//! Renders the job's status and the server's own counters in the Prometheus text format.

use std::time::Duration;

use axum::http::StatusCode;
use prometheus::core::Collector;
use prometheus::{
    CounterVec, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry, Result,
    TextEncoder,
};
use streamlsh_connectors::handoff::feed::Obstacle;
use streamlsh_core::InvalidKind;
use streamlsh_core::base::stats::Stats;
use streamlsh_pipelines::hosting::{JobStatus, Lag, resident_bytes};

/// The upper bounds of the latency histograms' buckets, in seconds.
const LATENCY_BUCKETS: [f64; 15] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

/// The metrics that are updated as events happen. All others are read from a [`JobStatus`] at each scrape.
pub(crate) struct Metrics {
    requests: IntCounterVec,
    request_seconds: HistogramVec,
    pub(crate) batch_seconds: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let timing = |name, help| HistogramOpts::new(name, help).buckets(LATENCY_BUCKETS.into());
        let make = || {
            Result::Ok(Self {
                requests: IntCounterVec::new(
                    Opts::new("http_requests_total", "Requests answered."),
                    &["route", "status"],
                )?,
                request_seconds: HistogramVec::new(
                    timing("http_request_seconds", "Time until the reply began."),
                    &["route"],
                )?,
                batch_seconds: Histogram::with_opts(timing(
                    "batch_seconds",
                    "Time from a batch's dispatch to its output.",
                ))?,
            })
        };
        make().expect("the names and buckets are valid")
    }

    pub(crate) fn count_request(&self, route: &str, status: StatusCode, took: Duration) {
        self.requests.with_label_values(&[route, status.as_str()]).inc();
        self.request_seconds.with_label_values(&[route]).observe(took.as_secs_f64());
    }

    /// Renders one scrape. Only the leader, process 0, sees the whole stream, so the other processes report
    /// just their own requests, memory and workers.
    pub(crate) fn render(&self, status: &JobStatus, budget: u64, is_leader: bool) -> Result<String> {
        let set = MetricSet(Registry::new_custom(Some("streamlsh".into()), None)?);
        set.add(self.requests.clone())?;
        set.add(self.request_seconds.clone())?;
        set.gauge(
            "memory_resident_bytes",
            "Resident memory of this process.",
            Some(resident_bytes() as f64),
        )?;
        set.gauge("memory_budget_bytes", "Its --memory.", Some(budget as f64))?;
        let (is_rejoining, rejoins) = (f64::from(status.is_rejoining), [(Vec::new(), status.rejoins as f64)]);
        set.gauge("rejoining", "1 while this process waits for a lost one.", Some(is_rejoining))?;
        set.counters("rejoins_total", "Times that it has begun to wait.", &[], rejoins)?;
        set.workers(status)?;
        if is_leader {
            set.add(self.batch_seconds.clone())?;
            set.stream(status)?;
        }
        TextEncoder.encode_to_string(&set.0.gather())
    }
}

/// The metrics of one scrape, collected in a fresh registry.
struct MetricSet(Registry);

/// The label values of one time series, and its value.
type Series = (Vec<String>, f64);

impl MetricSet {
    /// Adds the metrics of the stream as a whole.
    fn stream(&self, status: &JobStatus) -> Result<()> {
        let taken = &status.taken;
        for (name, help, count) in [
            ("items_total", "Items accepted.", taken.items),
            ("deletes_total", "Deletes accepted.", taken.deletes),
            ("interests_total", "Interests accepted.", taken.interests),
            ("queries_total", "Queries accepted.", taken.queries),
            ("events_total", "Events of follow accepted.", taken.events),
            ("late_total", "Records that took effect after later ones.", taken.late),
            ("early_total", "Records dated too far ahead, which took effect at the clock.", taken.early),
            ("replaced_total", "Items that replaced a live one with the same id.", status.replaced),
            (
                "stale_answers_total",
                "Answers that an item came too late for.",
                taken.stale_answers.saturating_add(status.differing_answers),
            ),
            ("unknown_tombstones_total", "Tombstones with an unknown key.", taken.unknown_tombstones),
            ("duplicates_total", "Items that had a match when they came.", status.duplicates),
            ("revisions_total", "Further answers to standing queries.", status.revisions),
            ("partial_answers_total", "Answers that a deadline cut short.", status.partial),
            ("checkpoints_total", "Checkpoints written.", status.checkpoints),
        ] {
            self.counters(name, help, &[], [(Vec::new(), count as f64)])?;
        }
        let refusals = InvalidKind::ALL
            .map(InvalidKind::label)
            .into_iter()
            .zip(status.refusals)
            .map(|(cause, count)| (vec![cause.into()], count as f64));
        self.counters("refused_total", "Records refused.", &["cause"], refusals)?;
        self.partitions(status)?;
        self.gauge(
            "estimated_recall",
            "Recall of the latest audited queries, among live items.",
            status.estimated_recall,
        )?;
        let (low, high) = status.recall_interval.map(<(_, _)>::from).unzip();
        self.gauge("recall_interval_low", "The lower end of that estimate's 95% interval.", low)?;
        self.gauge("recall_interval_high", "The upper end of that estimate's 95% interval.", high)?;
        let age = status.checkpointed.map(|moment| moment.elapsed().as_secs_f64());
        self.gauge("checkpoint_age_seconds", "Time since this run's last checkpoint.", age)?;
        self.gauge(
            "clock_seconds",
            "The stream's time, since the epoch.",
            status.clock.map(|time| time.nanos() as f64 / 1e9),
        )
    }

    /// Adds the metrics of each Kafka partition.
    fn partitions(&self, status: &JobStatus) -> Result<()> {
        let each = |read: fn(&Lag) -> f64| {
            status.lags.iter().flat_map(move |(topic, lags)| {
                lags.iter()
                    .map(move |(partition, lag)| (vec![topic.clone(), partition.to_string()], read(lag)))
            })
        };
        let labels = ["source", "partition"];
        // The lag of an unavailable partition is unknown. Reporting it as infinite makes lag alerts fire.
        let lags = each(|lag| {
            if lag.obstacle == Some(Obstacle::Unavailable) { f64::INFINITY } else { lag.offsets as f64 }
        });
        self.gauges("consumer_lag", "Records at the broker that are not yet taken.", &labels, lags)?;
        let blocked = each(|lag| f64::from(lag.obstacle.is_some()));
        self.gauges(
            "partition_blocked",
            "1 while it is unavailable, or behind an open transaction.",
            &labels,
            blocked,
        )
    }

    /// Adds the metrics of each worker of this process.
    fn workers(&self, status: &JobStatus) -> Result<()> {
        type Read = fn(&Stats) -> Option<f64>;
        let each = |read: Read| {
            status.workers.iter().filter_map(move |(worker, worker_status)| {
                Some((vec![worker.to_string()], read(&worker_status.stats)?))
            })
        };
        let gauges: [(_, _, Read); 7] = [
            ("live_items", "Items with a live copy on this worker.", |stats| Some(stats.live_items as f64)),
            ("live_copies", "Their copies.", |stats| Some(stats.entries as f64)),
            ("live_keys", "Keys of follow that have a window.", |stats| Some(stats.live_keys as f64)),
            ("catalogue_items", "Items kept for interests.", |stats| Some(stats.catalogue as f64)),
            ("index_bytes", "Memory that this worker counts.", |stats| Some(stats.bytes as f64)),
            ("half_life_items", "Half-life of copies while memory is full.", |stats| {
                Some(stats.half_life?.items)
            }),
            ("half_life_seconds", "The same in the stream's time.", |stats| {
                Some(stats.half_life?.time.as_secs_f64()).filter(|&seconds| seconds > 0.0)
            }),
        ];
        for (name, help, read) in gauges {
            self.gauges(name, help, &["worker"], each(read))?;
        }
        let counters: [(_, _, Read); 3] = [
            ("evicted_total", "Items or keys lost for lack of memory.", |stats| Some(stats.evicted as f64)),
            ("comparisons_total", "Candidates examined.", |stats| Some(stats.comparisons as f64)),
            ("busy_seconds_total", "Time spent on records.", |stats| Some(stats.busy.as_secs_f64())),
        ];
        for (name, help, read) in counters {
            self.counters(name, help, &["worker"], each(read))?;
        }
        Ok(())
    }

    fn add(&self, collector: impl Collector + 'static) -> Result<()> {
        self.0.register(Box::new(collector))
    }

    /// Adds a gauge without labels. It is left out of the scrape if `value` is `None`.
    fn gauge(&self, name: &str, help: &str, value: Option<f64>) -> Result<()> {
        self.gauges(name, help, &[], value.map(|value| (Vec::new(), value)))
    }

    fn gauges(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        all: impl IntoIterator<Item = Series>,
    ) -> Result<()> {
        let gauges = GaugeVec::new(Opts::new(name, help), labels)?;
        all.into_iter().for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
        self.add(gauges)
    }

    fn counters(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        all: impl IntoIterator<Item = Series>,
    ) -> Result<()> {
        let counters = CounterVec::new(Opts::new(name, help), labels)?;
        all.into_iter().for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value));
        self.add(counters)
    }
}
