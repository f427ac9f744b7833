//! Queues a server's calls until the dispatcher takes them.
//!
//! Reads are taken before writes. That is safe because a queued write has not been acknowledged, so no caller
//! can expect to see it yet.

use std::collections::VecDeque;
use std::time::Instant;

use streamlsh_connectors::handoff::call::{Call, Caller, Reply, Request, WriteRequest};
use streamlsh_connectors::record::entry::Entry;

use streamlsh_core::record::Id;

use crate::cluster::Replies;
use crate::deadlines::Ticket;

/// A [`Request`] that is not a write.
pub(crate) enum ReadRequest {
    Search(Box<Entry>),
    Lookup(Id),
    Hangup,
    Ping,
}

/// A call that the dispatcher has not taken yet.
struct QueuedCall<T> {
    caller: Caller,
    request: T,
    /// When the call is dropped if it is still queued: at a search's deadline, or else at the call's timeout.
    expiry: Instant,
}

/// The queued calls of the servers of all processes, oldest first.
pub(crate) struct CallQueue {
    pub(crate) replies: Replies,
    reads: VecDeque<QueuedCall<ReadRequest>>,
    writes: VecDeque<QueuedCall<WriteRequest>>,
    /// No queued call expires before this moment.
    next_expiry: Option<Instant>,
    /// Whether the dispatcher takes calls yet. It first takes the sources' backlogs and the write log.
    pub(crate) is_open: bool,
    /// The number of searches that were dropped from the queue because their deadlines had answered them.
    pub(crate) shed: u64,
}

impl CallQueue {
    pub(crate) fn new(replies: Replies) -> Self {
        Self {
            replies,
            reads: VecDeque::new(),
            writes: VecDeque::new(),
            next_expiry: None,
            is_open: false,
            shed: 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.writes.is_empty()
    }

    /// Queues a call that arrived at `now`.
    pub(crate) fn push(&mut self, Call { caller, request, timeout }: Call, now: Instant) {
        let deadline = match &request {
            Request::Search(entry) => entry.action.as_ref().ok().and_then(Ticket::time_limit_of),
            _ => None,
        };
        let expiry = now + deadline.unwrap_or(timeout);
        self.next_expiry = Some(self.next_expiry.map_or(expiry, |next| next.min(expiry)));
        let request = match request {
            Request::Write(request) => return self.writes.push_back(QueuedCall { caller, request, expiry }),
            Request::Search(entry) => ReadRequest::Search(entry),
            // The caller's search is still queued, so the search and the hangup cancel out. Hangups never
            // expire, and could otherwise pile up behind searches that have.
            Request::Hangup if self.reads.iter().any(|waiting| waiting.caller == caller) => {
                self.reads.retain(|waiting| waiting.caller != caller);
                return self.replies.send(caller, Reply::Done);
            }
            Request::Lookup(id) => ReadRequest::Lookup(id),
            Request::Hangup => ReadRequest::Hangup,
            Request::Ping => ReadRequest::Ping,
        };
        self.reads.push_back(QueuedCall { caller, request, expiry });
    }

    /// Answers the queued pings at once. The look ahead does this, because a queued call would end it, and a
    /// health check should not.
    pub(crate) fn answer_pings(&mut self) {
        for waiting in std::mem::take(&mut self.reads) {
            match waiting.request {
                ReadRequest::Ping => self.replies.send(waiting.caller, Reply::Done),
                _ => self.reads.push_back(waiting),
            }
        }
    }

    pub(crate) fn take_reads(&mut self) -> impl ExactSizeIterator<Item = (Caller, ReadRequest)> + use<> {
        std::mem::take(&mut self.reads).into_iter().map(|waiting| (waiting.caller, waiting.request))
    }

    /// Takes the oldest write.
    pub(crate) fn take_write(&mut self) -> Option<(Caller, WriteRequest)> {
        self.writes.pop_front().map(|waiting| (waiting.caller, waiting.request))
    }

    /// When [`CallQueue::expire`] must next be called.
    pub(crate) fn next_expiry(&self) -> Option<Instant> {
        if self.is_empty() { None } else { self.next_expiry }
    }

    /// Drops the calls that have expired by `now`, and tells their callers.
    pub(crate) fn expire(&mut self, now: Instant) {
        if self.next_expiry.is_none_or(|next| now < next) {
            return;
        }
        let Self { replies, reads, writes, shed, .. } = self;
        let keep_or_expire = |caller, expiry| {
            if expiry <= now {
                replies.send(caller, Reply::Expired);
            }
            expiry > now
        };
        writes.retain(|waiting| keep_or_expire(waiting.caller, waiting.expiry));
        reads.retain(|waiting| match &waiting.request {
            // A hangup must be taken however late, or its standing query would stay for ever.
            ReadRequest::Hangup => true,
            // A search with a ticket gets its reply from the writer, at its deadline.
            ReadRequest::Search(entry) if entry.ticket.is_some() => {
                *shed += u64::from(waiting.expiry <= now);
                waiting.expiry > now
            }
            _ => keep_or_expire(waiting.caller, waiting.expiry),
        });
        let expiries = reads.iter().map(|each| each.expiry).chain(writes.iter().map(|each| each.expiry));
        self.next_expiry = expiries.filter(|&expiry| expiry > now).min();
    }
}
