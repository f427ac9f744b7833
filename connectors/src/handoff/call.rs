//! Records that come in a request, from someone who waits for the reply.
//!
//! Every call gets one last reply, even if its caller has gone. So whoever admits calls knows how many
//! are under way, and the queues between need no bounds of their own.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use streamlsh_core::record::{Action, Id};

use crate::entry::{Entry, Role};

/// Where the replies to a call go.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Caller {
    /// The process that took the call.
    pub process: usize,
    /// Its number there.
    pub number: u64,
}

/// A request on its way to the stream.
#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    /// Who waits for it.
    pub caller: Caller,
    /// What for.
    pub request: Request,
    /// If its turn has not come by then, it is dropped.
    pub timeout: Duration,
}

/// What a call asks for.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// A [`Reply::Receipt`], once the records have their turns and are safe.
    Write(WriteRequest),
    /// A [`Reply::Answer`], or for a standing query a series of them.
    Search(Box<Entry>),
    /// The end of the caller's standing query.
    Hangup,
    /// A [`Reply::Done`], by the way that an answer would take.
    Ping,
}

/// Items, deletes or interests.
#[derive(Debug, Serialize, Deserialize)]
pub struct WriteRequest {
    /// Which.
    pub role: Role,
    /// An item among them may have no id yet.
    pub entries: Vec<Entry>,
    /// If set, an item is left out if a live one is at least this similar to it.
    pub unless_similar: Option<f64>,
}

/// What comes back.
#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    /// What became of a write.
    Receipt(WriteReceipt),
    /// As JSON. It is the last, unless the query is a standing one.
    Answer(Vec<u8>),
    /// The query is at fault.
    Refused(String),
    /// The query is sound, but can have no answer.
    Unanswerable(String),
    /// The call's patience ran out, and it has had no effect.
    Expired,
    /// There is no more to say.
    Done,
}

/// What became of each record of a write.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct WriteReceipt {
    /// Of those that took effect, in order.
    pub ids: Vec<Id>,
    /// Those that were at fault.
    pub refused: Vec<RefusedRecord>,
    /// Under [`WriteRequest::unless_similar`], the verdict on each item, as JSON.
    pub verdicts: Vec<String>,
}

/// A record that was at fault.
#[derive(Debug, Serialize, Deserialize)]
pub struct RefusedRecord {
    /// Its position in the request, from 0.
    pub index: usize,
    /// The line that it starts on, from 1.
    pub line: u64,
    /// Its id, if that could be read.
    pub id: Option<Id>,
    /// The fault.
    pub reason: String,
}

/// What the log and `--rejects` call the source of such records.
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
