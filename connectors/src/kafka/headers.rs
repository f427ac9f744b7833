//! Reads a message's headers without letting rdkafka panic.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rdkafka::message::{BorrowedMessage, Header, Headers, Message};

/// Yields each header of `message`, or `None` for a header whose name is not UTF-8, on which rdkafka panics.
pub(super) fn of<'a>(message: &'a BorrowedMessage<'_>) -> impl Iterator<Item = Option<Header<'a, &'a [u8]>>> {
    message.headers().into_iter().flat_map(|headers| {
        (0..headers.count()).map(|index| catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).ok()?)
    })
}
