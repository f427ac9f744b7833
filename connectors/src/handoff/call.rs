//! Records that come in an HTTP request, from a caller who waits for the reply.
//!
//! Every call gets one final reply, even if its caller has gone. So the server always knows how many calls
//! are under way and can limit them, and the queues behind it need no bounds of their own.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use streamlsh_core::record::filter::Filter;
use streamlsh_core::record::{Action, Id};

use crate::record::entry::{Entry, Role};

/// Where the replies to a call go.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Caller {
    /// The process that took the call.
    pub process: usize,
    /// The call's number in that process.
    pub number: u64,
}

/// A request on its way to the stream.
#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    /// Who waits for the reply.
    pub caller: Caller,
    /// What the caller asks for.
    pub request: Request,
    /// The call is dropped if it has not had its turn within this time.
    pub timeout: Duration,
}

/// What a call asks for.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Write records. The reply is a [`Reply::Receipt`], once they have their places in the stream and are
    /// safe.
    Write(WriteRequest),
    /// Answer a query. The reply is a [`Reply::Answer`], or a series of them for a standing query.
    Search(Box<Entry>),
    /// Describe the live item with this id. The reply is a [`Reply::Answer`], or if there is none, a [`Reply::Done`].
    Lookup(Id),
    /// End the caller's standing query.
    Hangup,
    /// Check that the run is alive. The reply is a [`Reply::Done`], which takes the same route as an answer.
    Ping,
}

/// Items, deletes or interests to write.
#[derive(Debug, Serialize, Deserialize)]
pub struct WriteRequest {
    /// [`Role::Items`] for items and deletes, or [`Role::Interests`].
    pub role: Role,
    /// The records. An item among them may have no id yet.
    pub entries: Vec<Entry>,
    /// If set, an item is left out if a live item is at least this similar to it.
    pub unless_similar: Option<f64>,
    /// Under `unless_similar`, the filter of each of `entries`, which that live item must pass.
    pub filters: Vec<Filter>,
}

/// What a caller gets back.
#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    /// The outcome of a write.
    Receipt(WriteReceipt),
    /// An answer, as JSON. It is the final reply, unless the query is a standing one.
    Answer(Vec<u8>),
    /// The query is invalid, for this reason.
    Refused(String),
    /// The query is valid, but cannot be answered, for this reason.
    Unanswerable(String),
    /// The call has timed out, and has had no effect.
    Expired,
    /// The final reply to a call that has nothing more to report.
    Done,
}

/// What became of each record of a write.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct WriteReceipt {
    /// The ids of the records that took effect, in order.
    pub ids: Vec<Id>,
    /// How many of those were dated too far ahead, and took effect at the clock instead.
    pub early: u64,
    /// The records that were refused.
    pub refused: Vec<RefusedRecord>,
    /// Under [`WriteRequest::unless_similar`], the verdict on each item, as JSON.
    pub verdicts: Vec<String>,
}

/// A record of a write that was refused.
#[derive(Debug, Serialize, Deserialize)]
pub struct RefusedRecord {
    /// Its position in the request, from 0.
    pub index: usize,
    /// The line that it starts on, from 1.
    pub line: u64,
    /// Its id, if that could be read.
    pub id: Option<Id>,
    /// Why it was refused.
    pub reason: String,
}

/// The name that the log and `--rejects` give as the source of a call's records.
pub fn source_name(role: Role) -> &'static str {
    match role {
        Role::Interests => "an HTTP request for interests",
        Role::Queries => "an HTTP search",
        _ => "an HTTP request for items",
    }
}

/// A delete with no time, so that it moves no clock.
pub fn deletion(id: &str) -> Entry {
    Entry { place: 1, ..Entry::made(id.into(), None, Action::Delete) }
}
