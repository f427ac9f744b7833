//! What the leader and a follower say to each other over their link.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use streamlsh_connectors::handoff::call::Reply;
use streamlsh_connectors::handoff::feed::ReaderEvent;
use streamlsh_connectors::record::head::BodySlot;
use streamlsh_connectors::record::needs::RecordNeeds;
use streamlsh_connectors::record::offset::ResumePoint;
use streamlsh_connectors::sink::division::TopicShare;

use crate::Report;

/// How to read a topic. The fields are those of a [`Source`](streamlsh_connectors::source::Source).
#[derive(Serialize, Deserialize)]
pub(super) struct SourceStart {
    pub(super) number: usize,
    pub(super) is_first: bool,
    pub(super) resume_points: BTreeMap<u32, ResumePoint>,
    pub(super) needs: RecordNeeds,
}

/// What the leader tells a follower.
#[derive(Serialize, Deserialize)]
pub(super) enum LeaderMessage<Spec> {
    /// Start reading your share of the sources. There is an entry for each topic of the job.
    Read(Vec<SourceStart>),
    /// Give the reader of the source with this number one more credit for each of these partitions.
    Grant(usize, Vec<u32>),
    /// Start your workers, with this spec of the dataflow.
    Start(Spec),
    /// Deliver this reply to your server's caller with this number.
    Reply(u64, Reply),
    /// Do this, and report under this number. It comes only after `Start`.
    Ask(u64, Errand),
    /// The run has ended, with this report or this error.
    Finish(Result<Box<Report>, String>),
}

/// What the leader asks of a follower, and waits for. Each variant names what is reported.
#[derive(Serialize, Deserialize)]
pub(super) enum Errand {
    /// Take this body out of your store: `Option<Entry>`.
    FetchBody(BodySlot),
    /// Open this share of the topic with this name: `()`.
    OpenSink(String, TopicShare),
    /// Your position in that topic at the last save: `Option<SinkPosition>`.
    SinkPosition,
    /// Wait until all your output has arrived: `u64`, the count of differing answers.
    FinishSink,
    /// Write your snapshots to the part with this name: `bool`, at once, for whether you can.
    BeginPart(String),
    /// Wait until that part is durable: `()`.
    EndPart,
    /// The next entries of your snapshots: `Vec<StateEntry>`, which is empty after the last.
    NextPage,
}

/// What a follower tells the leader.
#[derive(Serialize, Deserialize)]
pub(super) enum FollowerMessage {
    /// An event of one of its readers, or a call of its server.
    Event(ReaderEvent),
    /// The outcome of the errand with this number, in bincode.
    Done(u64, Result<ByteBuf, String>),
}
