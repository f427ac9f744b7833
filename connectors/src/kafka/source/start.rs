//! Chooses the offset at which each partition starts, and logs the choice.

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

/// The user's `auto.offset.reset`: where a partition starts if neither a state nor a group has its offset.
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
    /// The checkpoint has the offset.
    State,
    /// The user's consumer group has committed the offset.
    Commit,
    Beginning,
    End,
}

/// Totals for the partitions that share a [`StartReason`], for the log.
#[derive(Default)]
struct StartSummary {
    partitions: usize,
    /// The number of available offsets before the start.
    skipped: i64,
    /// The number of offsets from the start to the end.
    backlog: i64,
}

/// The settings and clients that are needed to choose start offsets.
pub(super) struct StartFinder<'a> {
    pub(super) source: &'a Source,
    /// The user's `group.id`. Its commits are used only if no state has read the topic.
    pub(super) group: Option<&'a str>,
    pub(super) reset: OffsetReset,
    pub(super) until_end: bool,
    pub(super) accept_gaps: bool,
    pub(super) lookup: &'a Lookup,
    pub(super) uncommitted: &'a Lookup,
    /// The fetching consumer. Only this client has the group id, and so can ask for the group's commits.
    pub(super) consumer: &'a Consumer,
}

impl StartFinder<'_> {
    /// Returns the partitions with these `numbers`, each at its start offset, and logs where they start and
    /// why.
    pub(super) fn find(
        &self,
        numbers: &[u32],
        is_stopped: IsStopped<'_>,
    ) -> Result<BTreeMap<u32, Partition>, Error> {
        let topic = &self.lookup.topic;
        let resume_points = &self.source.resume_points;
        let group = if resume_points.is_empty() { self.group } else { None };
        // Ask in this order, so that records which arrive meanwhile cannot make a commit seem past the end,
        // or look like an open transaction.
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
                // The partition was added after the state began to read the topic.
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
            // The offset may have been saved by a `read_uncommitted` reader, and so be inside an open
            // transaction.
            let readable = available.start..available.end.max(high_watermarks[&number]);
            let start = check_position(topic, number, wanted, readable, self.accept_gaps)?;
            // The last record read can be checked only if its digest is known and the partition still has it.
            let last_read = resume_points.get(&number).map(|resume_point| resume_point.last_read);
            let last_read = last_read
                .filter(|last_read| last_read.digest != 0 && last_read.position as i64 > available.start);
            let summary = summaries.entry(reason).or_default();
            summary.partitions += 1;
            summary.skipped += start - available.start;
            summary.backlog += (available.end - start).max(0);
            partitions.insert(number, Partition::new(start, last_read, available.end, self.until_end));
        }
        for (reason, summary) in summaries {
            log_start(topic, reason, &summary, group.unwrap_or_default());
        }
        warn_of_open_transactions(topic, &partitions, &high_watermarks);
        Ok(partitions)
    }

    /// The group's committed offsets, for those partitions that have one.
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

/// Warns if `--until-end` will stop a partition early, at the start of its oldest open transaction.
fn warn_of_open_transactions(
    topic: &Topic,
    partitions: &BTreeMap<u32, Partition>,
    high_watermarks: &OffsetMap,
) {
    let unread =
        high_watermarks.iter().map(|(number, high)| (number, high - partitions[number].stop_offset()));
    let unread: Vec<_> = unread.filter(|&(_, offsets)| offsets > 0).collect();
    if let Some((first, _)) = unread.first() {
        let others = if unread.len() > 1 { format!(" and {} more", unread.len() - 1) } else { String::new() };
        tracing::warn!(
            "{topic}: an open transaction ends partition {first}{others} early, so this run will not read the last {} offsets",
            unread.iter().map(|(_, offsets)| offsets).sum::<i64>()
        );
    }
}
