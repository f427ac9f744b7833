//! Asks brokers about a topic: its partitions, their leaders and their offsets. One request covers many
//! partitions.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Config, Consumer, not_authorized};
use super::context::WARNING_INTERVAL;
use crate::Error;
use crate::endpoint::Topic;

/// How long the brokers have to answer at start-up.
pub(super) const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

/// How long to wait for a missing topic, because news of a new topic takes time to reach every broker.
const CREATION_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// An offset for each partition number.
pub(super) type OffsetMap = BTreeMap<u32, i64>;

/// The id of the broker that leads each partition, indexed by partition number. `None` if there is no leader.
pub(super) type Leaders = Vec<Option<i32>>;

/// Says whether the run has been stopped, and so whether to give up waiting.
pub(super) type IsStopped<'a> = &'a mut dyn FnMut() -> bool;

/// A client for metadata and offset requests. It is separate from the fetching consumer, on whose connection
/// a request would wait behind a fetch.
pub(super) struct Lookup {
    pub(super) topic: Topic,
    client: Consumer,
}

impl Lookup {
    /// Creates a lookup whose end offsets are those that a consumer with this `config` can read up to. By
    /// default, that is the start of the oldest open transaction.
    pub(super) fn new(topic: &Topic, config: Config<'_>) -> Result<Self, Error> {
        Ok(Self { topic: topic.clone(), client: config.for_lookups().consumer()? })
    }

    /// Creates a lookup whose end offsets are the high watermarks, which include open transactions.
    pub(super) fn uncommitted(topic: &Topic, config: Config<'_>) -> Result<Self, Error> {
        Self::new(topic, config.with(&[("isolation.level", "read_uncommitted")]))
    }

    /// Serves the client's callbacks, which log its errors and renew its token.
    pub(super) fn poll(&self) {
        serve_callbacks(&self.client);
    }

    /// The id of the Kafka cluster. Call this after [`Lookup::connect`] has succeeded.
    pub(super) fn cluster_id(&self) -> Option<String> {
        self.client.client().fetch_cluster_id(REQUEST_TIMEOUT)
    }

    /// Fetches the topic's leaders. The outer error means that no broker answered. The inner error is a
    /// broker's answer about the topic.
    pub(super) fn leaders(&self, timeout: Duration) -> KafkaResult<Result<Leaders, Code>> {
        let metadata = self.client.fetch_metadata(Some(&self.topic.name), timeout)?;
        let found = metadata.topics().iter().find(|found| found.name() == self.topic.name);
        Ok(match found.map(|found| (found.error(), found.partitions())) {
            Some((Some(error), _)) => Err(error.into()),
            Some((None, partitions @ [_, ..])) => {
                let mut leaders = vec![None; partitions.len()];
                for partition in partitions.iter().filter(|partition| partition.leader() >= 0) {
                    if let Some(leader) = leaders.get_mut(partition.id() as usize) {
                        *leader = Some(partition.leader());
                    }
                }
                Ok(leaders)
            }
            _ => Err(Code::UnknownTopicOrPartition),
        })
    }

    /// Fetches the leaders at start-up, retrying while the brokers or the topic may yet appear. A refused
    /// login or a missing right fails at once.
    pub(super) fn connect(&self) -> Result<Leaders, Error> {
        let topic = &self.topic;
        let started = Instant::now();
        let mut missing_since = None;
        loop {
            self.poll();
            // A login also fails if its connection breaks, so the error counts only if the next request fails
            // too.
            let login_error = self.client.context().state().login_error.take();
            // The timeout grows: a short one reveals a refused login soon, and a long one suits a distant
            // broker.
            match self.leaders((started.elapsed() / 2).max(2 * RETRY_INTERVAL)) {
                Ok(Ok(leaders)) => return Ok(leaders),
                Ok(Err(Code::TopicAuthorizationFailed)) => return Err(not_authorized("Describe", topic)),
                Ok(Err(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable)) => {
                    let since = missing_since.get_or_insert_with(|| {
                        tracing::info!(
                            "{topic}: waiting for the topic, in case it has only just been created"
                        );
                        Instant::now()
                    });
                    if since.elapsed() > CREATION_TIMEOUT {
                        return Err(Error::at(
                            topic,
                            format_args!("the topic `{}` does not exist", topic.name),
                        ));
                    }
                    std::thread::sleep(RETRY_INTERVAL);
                }
                Ok(Err(code)) => return Err(Error::at(topic, format_args!("cannot use the topic: {code}"))),
                Err(_) if login_error.is_some() => {
                    return Err(Error::at(topic, login_error.unwrap_or_default()));
                }
                Err(_) if started.elapsed() < STARTUP_TIMEOUT => std::thread::sleep(RETRY_INTERVAL / 10),
                Err(error) => {
                    let detail = self.client.context().state().connection_error.take();
                    let detail = detail.unwrap_or(error.to_string());
                    let seconds = STARTUP_TIMEOUT.as_secs();
                    return Err(Error::at(
                        topic,
                        format_args!("no broker answered within {seconds} s: {detail}"),
                    ));
                }
            }
        }
    }

    /// The offset of each of `partitions` at `target`: the beginning, the end, or a time in milliseconds. One
    /// request goes to each leader, and the call fails if any of them does.
    ///
    /// rdkafka's `fetch_watermarks` is no substitute: it asks about one partition at a time, and reports the
    /// partition as empty if only the first of its two requests fails.
    pub(super) fn offsets(&self, partitions: &[u32], target: Offset) -> KafkaResult<OffsetMap> {
        if partitions.is_empty() {
            return Ok(OffsetMap::new());
        }
        let asked = partition_list(&self.topic, partitions.iter().map(|&partition| (partition, target)));
        let offsets =
            self.client.offsets_for_times(asked, REQUEST_TIMEOUT).and_then(|reply| offsets_in(&reply));
        if offsets.is_err() {
            // Refresh the metadata. Otherwise librdkafka would keep asking a former leader, or keep treating
            // the topic as missing.
            let _ = self.leaders(REQUEST_TIMEOUT / 4);
        }
        offsets
    }

    /// The end offsets of `partitions`, leaving out the partitions whose leaders do not answer.
    pub(super) fn available_ends(&self, partitions: &[u32], leaders: &Leaders) -> OffsetMap {
        let leader_of = |partition: &u32| leaders.get(*partition as usize).copied().flatten();
        let mut led: Vec<_> = partitions.iter().copied().filter(|each| leader_of(each).is_some()).collect();
        self.offsets(&led, Offset::End).unwrap_or_else(|_| {
            led.sort_by_key(leader_of);
            let by_leader = led.chunk_by(|a, b| leader_of(a) == leader_of(b));
            by_leader.flat_map(|partitions| self.offsets(partitions, Offset::End)).flatten().collect()
        })
    }

    /// Like [`Lookup::offsets`] for the beginning or the end, but retries until every partition has an
    /// offset.
    pub(super) fn await_offsets(
        &self,
        partitions: &[u32],
        target: Offset,
        is_stopped: IsStopped<'_>,
    ) -> Result<OffsetMap, Error> {
        retry(&self.topic, "the offsets of its partitions", is_stopped, || {
            self.poll();
            let offsets = self.offsets(partitions, target)?;
            if offsets.len() != partitions.len() {
                return Err(KafkaError::MetadataFetch(Code::OffsetNotAvailable));
            }
            Ok(offsets)
        })
    }
}

/// Runs a consumer's pending callbacks. The consumer must have no partitions, as any message is discarded.
pub(super) fn serve_callbacks(consumer: &Consumer) {
    loop {
        let callback_count = consumer.context().callback_count();
        if consumer.poll(Duration::ZERO).is_none() && consumer.context().callback_count() == callback_count {
            return;
        }
    }
}

/// Builds librdkafka's list of partitions and offsets.
pub(super) fn partition_list(
    topic: &Topic,
    offsets: impl IntoIterator<Item = (u32, Offset)>,
) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for (partition, offset) in offsets {
        // This fails only for a negative offset, which leaves the partition without one.
        let _ = list.add_partition(&topic.name, partition as i32).set_offset(offset);
    }
    list
}

/// The offsets in a reply, for the partitions that have one.
pub(super) fn offsets_in(reply: &TopicPartitionList) -> KafkaResult<OffsetMap> {
    let mut offsets = OffsetMap::new();
    for element in reply.elements() {
        // Without this check, a partition with an error would look like one that has no offset.
        element.error()?;
        if let Offset::Offset(offset) = element.offset() {
            offsets.insert(element.partition() as u32, offset);
        }
    }
    Ok(offsets)
}

/// Repeats a `request` until it succeeds, and names `what` it waits for in the log. librdkafka does not retry
/// lookups, though most errors last only until a leader is elected. If the run is stopped first, this fails
/// with [`Error::Closed`].
pub(super) fn retry<T>(
    topic: &Topic,
    what: &str,
    is_stopped: IsStopped<'_>,
    mut request: impl FnMut() -> KafkaResult<T>,
) -> Result<T, Error> {
    let mut warned = Instant::now();
    loop {
        let error = match request() {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        let is_overdue = warned.elapsed() >= WARNING_INTERVAL;
        match error.rdkafka_error_code() {
            Some(Code::TopicAuthorizationFailed) => return Err(not_authorized("Describe", topic)),
            Some(Code::GroupAuthorizationFailed) => {
                return Err(Error::at(
                    topic,
                    "not authorized: this user lacks the right Read on the group of group.id",
                ));
            }
            Some(Code::UnknownTopicOrPartition) if is_overdue => {
                return Err(Error::at(topic, "the topic no longer exists"));
            }
            _ if is_stopped() => return Err(Error::Closed),
            _ if is_overdue => {
                tracing::warn!("{topic}: still waiting for {what}: {error}");
                warned = Instant::now();
            }
            _ => std::thread::sleep(RETRY_INTERVAL),
        }
    }
}
