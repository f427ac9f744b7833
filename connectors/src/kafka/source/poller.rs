//! Asks the brokers once a second for a topic's leaders and end offsets. The poller has a thread of its own,
//! so that the reader does not wait for these requests.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use rdkafka::Offset;
use rdkafka::error::RDKafkaErrorCode;

use super::continuity::topic_changed;
use crate::Error;
use crate::handoff::feed::{Obstacle, PartitionEnd};
use crate::kafka::context::WARNING_INTERVAL;
use crate::kafka::lookup::{Leaders, Lookup, OffsetMap, REQUEST_TIMEOUT};
use crate::record::entry::wall_clock;
use crate::source::PartitionShare;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A topic counts as deleted once it is unknown for this many polls in a row. Fewer would not do, because a
/// broker that has just started may know no topics.
const POLLS_UNTIL_GONE: u32 = 15;

/// A partition is unavailable after this many unanswered polls in a row. A change of leader takes fewer.
const POLLS_UNTIL_UNAVAILABLE: u32 = 2;
/// A partition is blocked once this many polls in a row find the same transaction open. An ordinary
/// transaction ends sooner.
const POLLS_UNTIL_BLOCKED: u32 = 4;

/// What the poller reports to the reader.
pub(super) enum PollerEvent {
    /// The topic has gained partitions. These are the leaders of all of its partitions.
    Grown(Leaders),
    /// The offsets up to which some partitions can be read.
    Ends(OffsetMap),
    /// A poll has finished. This is the high watermark and any obstacle of every polled partition.
    Polled(Vec<PartitionEnd>),
    /// The topic was deleted or replaced, and the poller has ended.
    Failure(Error),
}

/// What the polls have found out about one partition.
#[derive(Default)]
struct PartitionHistory {
    high_watermark: i64,
    /// Where the oldest open transaction begins, or else the high watermark.
    stable_end: i64,
    /// The number of polls in a row that got no answer.
    unanswered: u32,
    /// The number of polls in a row that found the same transaction open.
    blocked: u32,
    /// The obstacle that was last logged.
    reported: Option<Obstacle>,
}

impl PartitionHistory {
    fn obstacle(&self) -> Option<Obstacle> {
        if self.unanswered >= POLLS_UNTIL_UNAVAILABLE {
            Some(Obstacle::Unavailable)
        } else if self.blocked >= POLLS_UNTIL_BLOCKED {
            Some(Obstacle::OpenTransaction)
        } else {
            None
        }
    }
}

/// Detects a recreated topic. It asserts that no record before `offset` in `partition` has a timestamp of
/// `millis` or later.
///
/// That stays true for the life of the topic, and becomes false once the topic has been recreated and
/// refilled. Nothing else reveals this: rdkafka does not expose topic ids, and librdkafka reads on at the old
/// offsets.
#[derive(Clone, Copy)]
struct TimeMark {
    partition: u32,
    millis: i64,
    offset: i64,
}

/// An empty history for each of `numbers` that this process polls. Process 0 also polls the other processes'
/// partitions, so that it can show their lag while those processes are paused.
fn histories(share: PartitionShare, numbers: Range<u32>) -> impl Iterator<Item = (u32, PartitionHistory)> {
    let polled = if share.process == 0 { PartitionShare { processes: 1, ..share } } else { share };
    polled.partitions(numbers).map(|number| (number, PartitionHistory::default()))
}

/// Watches one topic's leaders and end offsets.
pub(super) struct Poller {
    /// Gives the offsets up to which the consumer can read.
    stable: Lookup,
    /// Gives the high watermarks.
    uncommitted: Lookup,
    share: PartitionShare,
    /// Whether added partitions are picked up. It is false if the source stops at its end offsets from
    /// start-up.
    pub(super) may_grow: bool,
    leaders: Leaders,
    partitions: BTreeMap<u32, PartitionHistory>,
    /// The number of polls in a row that found no such topic.
    polls_without_topic: u32,
    mark: Option<TimeMark>,
    /// When an obstacle, or the end of one, was last logged.
    warned: Instant,
}

impl Poller {
    pub(super) fn new(
        stable: Lookup,
        uncommitted: Lookup,
        share: PartitionShare,
        leaders: Leaders,
        may_grow: bool,
    ) -> Self {
        let partitions = histories(share, 0..leaders.len() as u32).collect();
        Self {
            stable,
            uncommitted,
            share,
            may_grow,
            leaders,
            partitions,
            polls_without_topic: 0,
            mark: None,
            warned: Instant::now(),
        }
    }

    /// Polls until the sender of `requests` is dropped. A request names partitions whose end offsets are
    /// wanted at once.
    pub(super) fn run(mut self, requests: &Receiver<Vec<u32>>, report: impl Fn(PollerEvent)) {
        let mut due = Instant::now();
        loop {
            if Instant::now() >= due {
                if let Err(failure) = self.poll(&report) {
                    return report(PollerEvent::Failure(failure));
                }
                due = Instant::now() + POLL_INTERVAL;
            }
            match requests.recv_deadline(due) {
                Ok(mut wanted) => {
                    wanted.extend(requests.try_iter().flatten());
                    wanted.sort_unstable();
                    wanted.dedup();
                    report(PollerEvent::Ends(self.stable.available_ends(&wanted, &self.leaders)));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Refreshes the leaders and the end offsets, and reports them.
    fn poll(&mut self, report: &impl Fn(PollerEvent)) -> Result<(), Error> {
        self.stable.poll();
        self.uncommitted.poll();
        let numbers: Vec<_> = self.partitions.keys().copied().collect();
        let has_answer = self.refresh_leaders(report)?;
        let high_watermarks = if has_answer {
            self.uncommitted.available_ends(&numbers, &self.leaders)
        } else {
            OffsetMap::new()
        };
        // A stable end can change only while it is below the high watermark.
        let moved: Vec<_> = high_watermarks
            .iter()
            .filter(|&(number, &high)| high > self.partitions[number].stable_end)
            .map(|(&number, _)| number)
            .collect();
        let stable_ends = self.stable.available_ends(&moved, &self.leaders);
        self.check_identity(&high_watermarks)?;
        let mut ends = OffsetMap::new();
        for number in numbers {
            let history = self.partitions.entry(number).or_default();
            let Some(&high) = high_watermarks.get(&number) else {
                history.unanswered += 1;
                continue;
            };
            let stable_end = stable_ends.get(&number).copied().unwrap_or(history.stable_end);
            let is_blocked = stable_end < high && stable_end == history.stable_end;
            history.blocked = if is_blocked { history.blocked + 1 } else { 0 };
            history.high_watermark = high;
            history.stable_end = stable_end;
            history.unanswered = 0;
            ends.insert(number, stable_end);
        }
        self.log_obstacles();
        let partition_ends = self.partitions.iter().map(|(&partition, history)| PartitionEnd {
            partition,
            end: history.high_watermark as u64,
            obstacle: history.obstacle(),
            is_own: self.share.reader_of(partition) == self.share.process,
        });
        report(PollerEvent::Ends(ends));
        report(PollerEvent::Polled(partition_ends.collect()));
        Ok(())
    }

    /// Fetches the leaders, and reports any added partitions. Returns whether a broker knew the topic.
    fn refresh_leaders(&mut self, report: &impl Fn(PollerEvent)) -> Result<bool, Error> {
        let found = self.stable.leaders(REQUEST_TIMEOUT);
        self.polls_without_topic = if found == Ok(Err(RDKafkaErrorCode::UnknownTopicOrPartition)) {
            self.polls_without_topic + 1
        } else {
            0
        };
        if self.polls_without_topic >= POLLS_UNTIL_GONE {
            return Err(Error::at(&self.stable.topic, "the topic no longer exists"));
        }
        let Ok(Ok(mut leaders)) = found else { return Ok(false) };
        let known = self.leaders.len();
        if self.may_grow && leaders.len() > known {
            self.partitions.extend(histories(self.share, known as u32..leaders.len() as u32));
            report(PollerEvent::Grown(leaders.clone()));
        } else {
            leaders.resize(known, None);
        }
        self.leaders = leaders;
        Ok(true)
    }

    /// Fails if the [`TimeMark`] no longer holds. Sets a new mark if there is none, or records have come
    /// since.
    fn check_identity(&mut self, high_watermarks: &OffsetMap) -> Result<(), Error> {
        let first_since = |partition, millis| {
            let found = self.uncommitted.offsets(&[partition], Offset::Offset(millis));
            found.map(|found| found.get(&partition).copied())
        };
        if let Some(TimeMark { partition, millis, offset }) = self.mark {
            match high_watermarks.contains_key(&partition).then(|| first_since(partition, millis)) {
                Some(Ok(Some(first))) if first < offset => {
                    let evidence =
                        format!("offset {first} of partition {partition} now holds a newer record");
                    return Err(topic_changed(&self.stable.topic, &evidence));
                }
                Some(Ok(_)) if high_watermarks.values().any(|&high| high > offset) => {}
                _ => return Ok(()),
            }
        }
        if let Some((&partition, &high)) = high_watermarks.iter().max_by_key(|&(_, high)| high) {
            let millis = wall_clock().nanos() / 1_000_000;
            if let Ok(first) = first_since(partition, millis) {
                self.mark = Some(TimeMark { partition, millis, offset: first.unwrap_or(high).min(high) });
            }
        }
        Ok(())
    }

    /// Logs a line for each kind of obstacle when a partition meets it, repeats the line while the obstacle
    /// lasts, and logs when it ends.
    fn log_obstacles(&mut self) {
        let topic = &self.stable.topic;
        let is_reminder_due = self.warned.elapsed() >= WARNING_INTERVAL;
        for obstacle in [Some(Obstacle::Unavailable), Some(Obstacle::OpenTransaction), None] {
            let needs_logging = |history: &PartitionHistory| {
                history.reported != obstacle || (obstacle.is_some() && is_reminder_due)
            };
            let mut affected = self
                .partitions
                .iter()
                .filter(|(_, history)| history.obstacle() == obstacle && needs_logging(history));
            let Some((number, history)) = affected.next() else { continue };
            let subject = match affected.count() {
                0 => format!("partition {number} is"),
                others => format!("partition {number} and {others} more are"),
            };
            let effect = "Answers may miss the records that are waiting there, which will count as late";
            match obstacle {
                Some(Obstacle::Unavailable) => {
                    tracing::warn!("{topic}: {subject} unavailable: no leader answers. {effect}")
                }
                Some(Obstacle::OpenTransaction) => tracing::warn!(
                    "{topic}: {subject} blocked by an open transaction, at offset {}. {effect}",
                    history.stable_end
                ),
                None => tracing::info!("{topic}: {subject} being read again"),
            }
            self.warned = Instant::now();
        }
        for history in self.partitions.values_mut() {
            history.reported = history.obstacle();
        }
    }
}
