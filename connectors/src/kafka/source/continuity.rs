//! Checks that a topic continues what has been read of it: it is the same topic, and lost no unread record.

use std::ops::Range;

use crate::Error;
use crate::endpoint::Topic;
use crate::source::Source;

/// Fails if the topic's cluster or partition count shows that it is not the topic that the state has read.
/// Its records are checked later, as they are fetched.
pub(super) fn check_identity(
    source: &Source,
    topic: &Topic,
    cluster: Option<&str>,
    partitions: usize,
) -> Result<(), Error> {
    if let (Some(saved), Some(found)) = (&source.cluster, cluster)
        && saved != found
    {
        let cause = format!(
            "the state has read a topic of this name on another cluster ({saved}, and this is {found})"
        );
        return Err(Error::at(
            topic,
            format_args!("{cause}. Its offsets mean nothing here; begin a new state"),
        ));
    }
    match source.resume_points.last_key_value() {
        Some((&last, _)) if last as usize >= partitions => {
            Err(topic_changed(topic, &format!("partition {last} was read, but is no longer there")))
        }
        _ => Ok(()),
    }
}

/// Returns the offset to read from, given the `wanted` next offset and the partition's `available` offsets.
/// Fails if `wanted` is past the end, or if it has been deleted and gaps are not accepted.
pub(super) fn check_position(
    topic: &Topic,
    partition: u32,
    wanted: i64,
    available: Range<i64>,
    accept_gaps: bool,
) -> Result<i64, Error> {
    if wanted > available.end {
        let evidence = format!(
            "partition {partition} was read up to offset {wanted}, but now ends at {}",
            available.end
        );
        return Err(topic_changed(topic, &evidence));
    }
    if wanted < available.start {
        let gap = format!(
            "offsets {wanted} to {} of partition {partition} were deleted before they were read",
            available.start - 1
        );
        if !accept_gaps {
            return Err(Error::at(topic, format_args!("{gap}; --accept-gaps goes on without them")));
        }
        tracing::warn!("{topic}: {gap}");
    }
    Ok(wanted.max(available.start))
}

/// The error for a topic that has been replaced or truncated, as `evidence` shows.
pub(super) fn topic_changed(topic: &Topic, evidence: &str) -> Error {
    let cause = "it is not the same topic, or its log was cut back after a change of leader";
    Error::at(topic, format_args!("{evidence}: {cause}. A state cannot follow that; begin a new one"))
}
