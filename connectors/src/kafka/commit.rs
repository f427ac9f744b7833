//! Commits a topic's offsets for a consumer group, so that monitoring tools can show the job's lag.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use rdkafka::Offset;
use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::client::Config;
use super::lookup::{partition_list, serve_callbacks};
use crate::Error;
use crate::endpoint::Topic;
use crate::kafka_settings::ClientSettings;
use crate::source::GroupOffsets;

/// How often an idle client is polled, so that it renews its token.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Commits the latest offsets from the channel for `group`, until the channel closes. A run resumes from its
/// checkpoint and not from these commits, so a failed commit only logs a warning.
pub(crate) fn commit_all(
    topic: &Topic,
    settings: &ClientSettings,
    group: &str,
    offsets: &Receiver<GroupOffsets>,
) -> Result<(), Error> {
    let consumer = Config::new(topic, settings).with(&[("group.id", group)]).for_fetching(0, 1).consumer()?;
    let (mut has_coordinator, mut has_warned) = (false, false);
    loop {
        serve_callbacks(&consumer);
        let latest = match offsets.recv_timeout(POLL_INTERVAL) {
            Ok(earliest) => offsets.try_iter().last().unwrap_or(earliest),
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        };
        let latest = latest.into_iter().map(|(partition, offset)| (partition, Offset::Offset(offset as i64)));
        let latest = partition_list(topic, latest);
        // A commit waits a long time for the group's coordinator, and a user without the right on the group
        // never finds one. So first probe with a request that has a short timeout.
        has_coordinator =
            has_coordinator || consumer.committed_offsets(latest.clone(), POLL_INTERVAL).is_ok();
        serve_callbacks(&consumer);
        let committed = if !has_coordinator && consumer.context().state().is_group_denied {
            Err(KafkaError::ConsumerCommit(Code::GroupAuthorizationFailed))
        } else {
            consumer.commit(&latest, CommitMode::Sync)
        };
        if let Err(error) = &committed
            && !has_warned
        {
            let cause = match error.rdkafka_error_code() {
                Some(Code::GroupAuthorizationFailed) => "this user lacks the right Read on the group".into(),
                _ => error.to_string(),
            };
            tracing::warn!("{topic}: lag tools will not see the offsets of the group `{group}`: {cause}");
        }
        has_warned = committed.is_err();
    }
}
