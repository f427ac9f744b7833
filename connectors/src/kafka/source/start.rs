//! Where each partition is read from, and whether it still has what the state has yet to read.

use std::collections::BTreeMap;

use rdkafka::Offset;
use rdkafka::consumer::Consumer as _;

use super::continuity::check_position;
use super::partition::Partition;
use crate::Error;
use crate::endpoint::Topic;
use crate::kafka::client::Consumer;
use crate::kafka::lookup::{self, IsStopped, Lookup, OffsetMap, STARTUP_TIMEOUT};
use crate::kafka_settings::ClientSettings;
use crate::source::Source;

/// Where a partition starts if neither a state nor a group knows it: `auto.offset.reset`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OffsetReset {
    Earliest,
    Latest,
    Error,
}

impl OffsetReset {
    pub(super) fn of(settings: &ClientSettings) -> Result<Self, Error> {
        match settings.get("auto.offset.reset").map(|value| value.trim().to_ascii_lowercase()).as_deref() {
            None | Some("earliest" | "smallest" | "beginning") => Ok(Self::Earliest),
            Some("latest" | "largest" | "end") => Ok(Self::Latest),
            Some("error") => Ok(Self::Error),
            Some(_) => Err(Error::at("--kafka auto.offset.reset", "expected earliest, latest or error")),
        }
    }
}

/// Why a partition starts where it does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum StartReason {
    State,
    Commit,
    Beginning,
    End,
}

/// The partitions that start for one reason.
#[derive(Default)]
struct StartSummary {
    partitions: usize,
    skipped: i64,
    backlog: i64,
}

pub(super) struct StartFinder<'a> {
    pub(super) source: &'a Source,
    pub(super) group: Option<&'a str>,
    pub(super) reset: OffsetReset,
    pub(super) until_end: bool,
    pub(super) accept_gaps: bool,
    pub(super) lookup: &'a Lookup,
    pub(super) uncommitted: &'a Lookup,
    /// Only it has the group, and so can ask for commits.
    pub(super) consumer: &'a Consumer,
}

impl StartFinder<'_> {
    /// Places each of the partitions with these `numbers`, and logs where and why.
    pub(super) fn find(
        &self,
        numbers: &[u32],
        is_stopped: IsStopped<'_>,
    ) -> Result<BTreeMap<u32, Partition>, Error> {
        let topic = &self.lookup.topic;
        let resume_points = &self.source.resume_points;
        let group = if resume_points.is_empty() { self.group } else { None };
        // In this order, so that records which come meanwhile look neither lost nor like an open transaction.
        let commits = if group.is_some() { self.commits(numbers, is_stopped)? } else { OffsetMap::new() };
        let beginnings = self.lookup.await_offsets(numbers, Offset::Beginning, is_stopped)?;
        let high_watermarks = self.uncommitted.await_offsets(numbers, Offset::End, is_stopped)?;
        let ends = self.lookup.await_offsets(numbers, Offset::End, is_stopped)?;
        let mut partitions = BTreeMap::new();
        let mut summaries = BTreeMap::<_, StartSummary>::new();
        for (&number, &beginning) in &beginnings {
            let available = beginning..ends[&number];
            let (wanted, reason) = match (resume_points.get(&number), commits.get(&number), self.reset) {
                (Some(resume_point), ..) => (resume_point.skip as i64, StartReason::State),
                // It was added after the state began to read the topic.
                _ if !resume_points.is_empty() => (0, StartReason::State),
                (_, Some(&commit), _) => (commit, StartReason::Commit),
                (.., OffsetReset::Latest) => (available.end, StartReason::End),
                (.., OffsetReset::Error) if group.is_some() => {
                    let cause = format!(
                        "the group has no commit for partition {number}, and auto.offset.reset is error"
                    );
                    return Err(Error::at(topic, cause));
                }
                _ => (available.start, StartReason::Beginning),
            };
            // A position may come from a reader of open transactions.
            let readable = available.start..available.end.max(high_watermarks[&number]);
            let start = check_position(topic, number, wanted, readable, self.accept_gaps)?;
            let proof = resume_points.get(&number).map(|resume_point| resume_point.proof);
            let proof = proof.filter(|proof| proof.digest != 0 && proof.position as i64 > available.start);
            let summary = summaries.entry(reason).or_default();
            summary.partitions += 1;
            summary.skipped += start - available.start;
            summary.backlog += (available.end - start).max(0);
            partitions.insert(number, Partition::new(start, proof, available.end, self.until_end));
        }
        for (reason, summary) in summaries {
            log_start(topic, reason, &summary, group.unwrap_or_default());
        }
        warn_of_open_transactions(topic, &partitions, &high_watermarks);
        Ok(partitions)
    }

    fn commits(&self, numbers: &[u32], is_stopped: IsStopped<'_>) -> Result<OffsetMap, Error> {
        let topic = &self.lookup.topic;
        lookup::retry(topic, "the commits of its group", is_stopped, || {
            lookup::serve_callbacks(self.consumer);
            if numbers.is_empty() {
                return Ok(OffsetMap::new());
            }
            let asked =
                lookup::partition_list(topic, numbers.iter().map(|&number| (number, Offset::Invalid)));
            lookup::offsets_in(&self.consumer.committed_offsets(asked, STARTUP_TIMEOUT)?)
        })
    }
}

fn log_start(
    topic: &Topic,
    reason: StartReason,
    &StartSummary { partitions, skipped, backlog }: &StartSummary,
    group: &str,
) {
    let place = match reason {
        StartReason::State => "where the state left off".into(),
        StartReason::Commit => format!("the commits of the group `{group}`"),
        StartReason::Beginning => "the beginning".into(),
        StartReason::End => "the end, as auto.offset.reset says".to_owned(),
    };
    let plural = if partitions == 1 { "" } else { "s" };
    let message =
        format!("{topic}: reading {partitions} partition{plural} from {place}, with a backlog of {backlog}");
    match reason {
        StartReason::Commit if skipped > 0 => tracing::warn!(
            "{message}. No state has the records at its {skipped} earlier offsets, so this run will not know them; \
             to read them, give another group.id"
        ),
        StartReason::End if skipped > 0 => tracing::info!("{message}, and {skipped} earlier ones left out"),
        _ => tracing::info!("{message}"),
    }
}

/// Under `--until-end`, a partition ends where its oldest open transaction begins.
fn warn_of_open_transactions(
    topic: &Topic,
    partitions: &BTreeMap<u32, Partition>,
    high_watermarks: &OffsetMap,
) {
    let unread = high_watermarks.iter().map(|(number, high)| (number, high - partitions[number].stop()));
    let unread: Vec<_> = unread.filter(|&(_, offsets)| offsets > 0).collect();
    if let Some((first, _)) = unread.first() {
        let others = if unread.len() > 1 { format!(" and {} more", unread.len() - 1) } else { String::new() };
        tracing::warn!(
            "{topic}: an open transaction ends partition {first}{others} early, so this run will not read the last {} offsets",
            unread.iter().map(|(_, offsets)| offsets).sum::<i64>()
        );
    }
}
