//! Tells the consumer group how far a topic has been read, for tools that show lag.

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

/// An idle client must still renew its token.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Commits the latest of `offsets` for `group` until there are no more. A run resumes from its
/// checkpoint and never from these, so a failure is only worth a warning.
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
        // A commit waits long for a coordinator, and without the right none is ever found.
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
