//! The calls that wait for their turn. Those that only ask go ahead of writes, which nobody has been promised yet.

use std::collections::VecDeque;
use std::time::Instant;

use streamlsh_connectors::call::{Call, Caller, Reply, Request, WriteRequest};
use streamlsh_connectors::entry::Entry;

use crate::cluster::Replies;
use crate::deadlines::Ticket;

pub(crate) enum ReadRequest {
    Search(Box<Entry>),
    Hangup,
    Ping,
}

struct QueuedCall<T> {
    caller: Caller,
    request: T,
    expiry: Instant,
}

pub(crate) struct CallQueue {
    pub(crate) replies: Replies,
    reads: VecDeque<QueuedCall<ReadRequest>>,
    writes: VecDeque<QueuedCall<WriteRequest>>,
    /// None expires before this.
    next_expiry: Option<Instant>,
    /// Whether they are being taken, all earlier writes having been.
    pub(crate) is_open: bool,
    /// Searches that their deadlines answered first.
    pub(crate) shed: u64,
}

impl CallQueue {
    pub(crate) fn new(replies: Replies) -> Self {
        let (reads, writes) = Default::default();
        Self { replies, reads, writes, next_expiry: None, is_open: false, shed: 0 }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.writes.is_empty()
    }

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
            // Or hangups could pile up, after the searches that they are for have expired.
            Request::Hangup if self.reads.iter().any(|waiting| waiting.caller == caller) => {
                self.reads.retain(|waiting| waiting.caller != caller);
                return self.replies.send(caller, Reply::Done);
            }
            Request::Hangup => ReadRequest::Hangup,
            Request::Ping => ReadRequest::Ping,
        };
        self.reads.push_back(QueuedCall { caller, request, expiry });
    }

    /// For a stream that would begin as soon as any other call came.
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

    pub(crate) fn take_write(&mut self) -> Option<(Caller, WriteRequest)> {
        self.writes.pop_front().map(|waiting| (waiting.caller, waiting.request))
    }

    pub(crate) fn next_expiry(&self) -> Option<Instant> {
        self.next_expiry.filter(|_| !self.is_empty())
    }

    /// Drops those whose callers have given up.
    pub(crate) fn expire(&mut self, now: Instant) {
        if self.next_expiry.is_none_or(|next| now < next) {
            return;
        }
        let Self { replies, reads, writes, shed, .. } = self;
        let is_wanted = |caller, expiry| {
            if expiry <= now {
                replies.send(caller, Reply::Expired);
            }
            expiry > now
        };
        writes.retain(|waiting| is_wanted(waiting.caller, waiting.expiry));
        reads.retain(|waiting| match &waiting.request {
            ReadRequest::Hangup => true,
            ReadRequest::Search(entry) if entry.ticket.is_some() => {
                *shed += u64::from(waiting.expiry <= now);
                waiting.expiry > now
            }
            _ => is_wanted(waiting.caller, waiting.expiry),
        });
        let expiries = reads.iter().map(|each| each.expiry).chain(writes.iter().map(|each| each.expiry));
        self.next_expiry = expiries.filter(|&expiry| expiry > now).min();
    }
}
