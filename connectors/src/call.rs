//! Records that come in a request, from someone who waits for the reply.
//!
//! Every call gets one last reply, even if its caller has gone. So whoever admits calls knows how many
//! are under way, and the queues between need no bounds of their own.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use streamlsh_core::record::{Action, Id};
use streamlsh_core::{Invalid, invalid};

use crate::entry::{Entry, Role, wall_clock};
use crate::fields::Decoder;
use crate::format::{self, Frame, Input};
use crate::source::ReadOptions;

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
    pub patience: Duration,
}

/// What a call asks for.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// A [`Reply::Receipt`], once the records have their turns and are safe.
    Write(Write),
    /// A [`Reply::Answer`], or for a standing query a series of them.
    Search(Box<Entry>),
    /// The end of the caller's standing query.
    Hangup,
    /// A [`Reply::Done`], by the way that an answer would take.
    Ping,
}

/// Items, deletes or interests.
#[derive(Debug, Serialize, Deserialize)]
pub struct Write {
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
    Receipt(Receipt),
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
pub struct Receipt {
    /// Of those that took effect, in order.
    pub ids: Vec<Id>,
    /// Those that were at fault.
    pub refused: Vec<Refused>,
    /// Under [`Write::unless_similar`], the verdict on each item, as JSON.
    pub verdicts: Vec<String>,
}

/// A record that was at fault.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refused {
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

/// Decodes the bodies of requests, for one role.
pub struct Bodies(Decoder);

impl Bodies {
    /// Fields are found as in any other source.
    pub fn new(role: Role, options: &ReadOptions) -> Self {
        let options = ReadOptions { encoding: None, ..options.clone() };
        let mut decoder = Decoder::named(source_name(role).into(), role, &options);
        decoder.numbers_by_position = false;
        Self(decoder)
    }

    /// The records of one JSON object, an array of them, or JSON Lines. It stops after `limit` of them.
    pub fn decode(&mut self, mut body: Vec<u8>, limit: usize) -> Result<Vec<Entry>, Invalid> {
        if body.starts_with(b"\xef\xbb\xbf") {
            body.drain(..3);
        }
        let is_whole = match body.trim_ascii_start().first() {
            None => {
                return Err(invalid!(
                    "the body is empty; send a JSON object, an array of them, or JSON Lines"
                ));
            }
            Some(b'[') => true,
            // An object that is spread over lines shows that line ends mean nothing.
            Some(_) => serde_json::Deserializer::from_slice(&body)
                .into_iter::<&RawValue>()
                .next()
                .is_some_and(|first| first.is_ok_and(|first| first.get().contains(['\n', '\r']))),
        };
        // What one client's dates have shown says nothing of another's.
        self.0.forget_dates();
        let mut splitter = format::of_json(Input::of(body), is_whole);
        let (mut entries, now) = (Vec::new(), wall_clock());
        let mut has_more = true;
        while has_more && entries.len() < limit {
            let mut add = |frame: Frame<'_>| {
                entries.extend((entries.len() < limit).then(|| self.0.decode(&frame, None)))
            };
            has_more = splitter.read_some(&mut add).map_err(|error| invalid!("{error}"))?;
        }
        for entry in &mut entries {
            entry.settle_time(now, (!matches!(entry.action, Ok(Action::Delete))).then_some(now));
        }
        Ok(entries)
    }
}
