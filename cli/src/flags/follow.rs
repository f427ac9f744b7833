//! The flags of `follow`.

use clap::{Args, ValueHint};
use streamlsh_pipelines::{Endpoint, FollowEmit, FollowMethod, FollowMetric, Job, Tick, Top};

use super::common::{CommonFlags, OutputFlags, RunningFlags, TimeFlags};
use super::help::choice;
use super::records::RecordFlags;

#[derive(Debug, Args)]
pub(crate) struct FollowFlags {
    /// Objects, each a set or multiset; repeatable
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath, num_args = 1..)]
    objects: Vec<Endpoint>,
    /// Events, each a token of a key; repeatable
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath, num_args = 1..)]
    events: Vec<Endpoint>,
    /// How many of each key's latest tokens count
    #[arg(long, value_name = "N", default_value_t = Job::default().follow.window)]
    window: u16,
    /// The most matches, or `all` [default: 10]
    #[arg(long, value_name = "K", allow_negative_numbers = true)]
    top: Option<Top>,
    /// How objects are scored
    #[arg(long, default_value_t, value_parser = choice::<FollowMetric>())]
    metric: FollowMetric,
    /// How the best objects are found. The two MinHash methods estimate; the others are exact
    #[arg(long, default_value_t, value_parser = choice::<FollowMethod>())]
    method: FollowMethod,
    /// The number of MinHashes, for the methods that estimate [default: 100]
    #[arg(long, value_name = "H")]
    hashes: Option<u16>,
    /// The seed of the MinHashes
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    /// Which answers to write; changes are those that differ from their key's previous answer
    #[arg(long, value_name = "KIND", default_value_t, value_parser = choice::<FollowEmit>())]
    emit: FollowEmit,
    /// Forget a key after this long without an event: a duration, or a count of all keys' events
    #[arg(long, value_name = "D", default_value_t = Job::default().follow.key_idle)]
    key_idle: Tick,
    #[command(flatten)]
    pub(super) common: CommonFlags,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    records: RecordFlags,
    /// The key to use in place of an event's `key`
    #[arg(long, value_name = "KEY")]
    key_field: Option<String>,
    /// The key to use in place of an event's `token`
    #[arg(long, value_name = "KEY")]
    token_field: Option<String>,
    #[command(flatten)]
    time: TimeFlags,
    #[command(flatten)]
    running: RunningFlags,
}

impl FollowFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        job.objects = self.objects.clone();
        job.events = self.events.clone();
        job.read.fields.key = self.key_field.clone();
        job.read.fields.token = self.token_field.clone();
        job.output_format = self.output.output_format;
        let follow = &mut job.follow;
        follow.top = self.top.unwrap_or(follow.top);
        follow.window = self.window;
        follow.metric = self.metric;
        follow.method = self.method;
        follow.hashes = self.hashes;
        follow.seed = self.seed;
        follow.emit = self.emit;
        follow.key_idle = self.key_idle;
        self.records.apply(job);
        self.time.apply(job);
        self.running.apply(job);
    }
}
