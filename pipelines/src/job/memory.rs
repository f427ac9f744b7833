//! Keeps the process within `--memory`.
//!
//! What does not grow with the index is set aside, and the rest is an allowance that shards count
//! their bytes against. The count cannot see what the allocator wastes, so resident memory is
//! watched too, and cuts the allowance if it nears the budget all the same.

use bytesize::ByteSize;

use crate::{Endpoint, Error, Job, Span};

const MIB: u64 = 1 << 20;

/// Code, stacks, and the buffers of sinks and of the look ahead.
const PROCESS_BYTES: u64 = 19 * MIB;
/// Its batches under way, and its caches.
const WORKER_BYTES: u64 = 5 * MIB;
const SOURCE_BYTES: u64 = MIB;
/// timely's buffers for another process: for each worker that sends to it, and once for receiving.
const NETWORK_BYTES: u64 = 2 * MIB;
/// The threads and connections of a topic's clients, besides their queues.
const KAFKA_CLIENT_BYTES: u64 = 4 * MIB;

/// A server's connections, and in bodies of the largest size, all the requests and replies that it holds.
const SERVER_BYTES: u64 = 4 * MIB;
const SERVER_BODIES: u64 = 8;

/// The least index that is worth running.
const MIN_INDEX_BYTES: u64 = 8 * MIB;

/// The least memory of a synchronous index, besides its term weights.
const MIN_LIBRARY_BYTES: u64 = MIB;

/// Of what is left for the index, the count may reach this share.
const COUNTED_SHARE: f64 = 0.85;

/// With a state, this share of that. A snapshot shares items with the index, but copies the windows of `follow`.
const BESIDE_SHARED_SNAPSHOT: f64 = 0.8;
const BESIDE_COPIED_SNAPSHOT: f64 = 0.55;

/// The allocator keeps what is freed for a while, and `follow` frees large blocks fast. It leaves this
/// much for that, or two thirds of what there is.
const CHURN_BYTES: u64 = 24 * MIB;

/// What a process takes before it holds any item, but for term weights.
pub(crate) fn overhead(job: &Job) -> u64 {
    let count = |is_counted: fn(&&Endpoint) -> bool| job.inputs().filter(is_counted).count() as u64;
    let sinks = job.output.iter().chain(&job.rejects).filter(|sink| sink.is_topic()).count() as u64;
    let (topics, files) = (count(|source| source.is_topic()), count(|source| !source.is_topic()));
    // With a state, each topic has a second client to commit offsets.
    let clients = topics * (1 + u64::from(job.state.is_some())) + sinks;
    let buffers = topics + sinks + files * u64::from(job.read.sort) + u64::from(job.lateness > Span::ZERO);
    PROCESS_BYTES
        + WORKER_BYTES * job.workers.get() as u64
        + NETWORK_BYTES * ((job.workers.get() + 1) * (job.share().processes - 1)) as u64
        + SOURCE_BYTES * (topics + files)
        + KAFKA_CLIENT_BYTES * clients
        + buffers * buffer_bytes(job) as u64
        + u64::from(job.is_served()) * (SERVER_BYTES + SERVER_BODIES * body_bytes(job) as u64)
}

/// That of this process.
pub fn resident_bytes() -> u64 {
    memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem as u64)
}

/// The largest body of a request.
pub fn body_bytes(job: &Job) -> usize {
    ((job.memory / 128 / MIB).clamp(1, 16) * MIB) as usize
}

/// The resident memory that a process is likely to reach, with term weights and an index of these sizes.
pub(crate) fn expected(job: &Job, weight_bytes: u64, index_bytes: u64) -> u64 {
    /// The overhead is a bound, which batches and buffers seldom reach all at once.
    const USUAL_SLACK: u64 = 3 * MIB;
    /// What is freed after counting terms and asking the sample is mostly still resident at the peak.
    const FITTING_BYTES: u64 = 12 * MIB;
    /// The allocator's pages are not all full.
    const COUNTED_PER_WASTED: u64 = 16;
    overhead(job) - USUAL_SLACK
        + if weight_bytes > 0 { FITTING_BYTES } else { 0 }
        + weight_bytes
        + index_bytes
        + index_bytes / COUNTED_PER_WASTED
}

/// The size of each buffer that may as well be small: for a topic, for sorting, or for `--lateness`.
pub(crate) fn buffer_bytes(job: &Job) -> usize {
    (job.memory / 32).min(64 * MIB) as usize
}

/// The most for the Kafka keys that are not ids. It is taken from the index only as it is used.
pub(crate) fn key_bytes(job: &Job) -> usize {
    (job.memory / 16) as usize
}

/// Refuses a budget that leaves no room for an index, beside `fixed` bytes that are not yet in [`overhead`].
pub(crate) fn check(job: &Job, fixed: u64) -> Result<(), Error> {
    // A little of it is no reason to name another minimum than before it was known.
    let fixed = fixed.saturating_sub(MIN_INDEX_BYTES / 2);
    let has_room = |memory| memory >= overhead(&Job { memory, ..job.clone() }) + fixed + MIN_INDEX_BYTES;
    if has_room(job.memory) {
        return Ok(());
    }
    let least = (job.memory / MIB..).find(|mebibytes| has_room(mebibytes * MIB)).unwrap_or_default();
    Err(Error::Usage(format!(
        "--memory {} is too small: this run needs at least {least}MiB",
        size(job.memory)
    )))
}

/// The bytes that an index may count, beside `fixed` ones.
pub(crate) fn allowance(job: &Job, fixed: u64) -> usize {
    let beside_snapshot = match (&job.state, job.events.is_empty()) {
        (None, _) => 1.0,
        (Some(_), true) => BESIDE_SHARED_SNAPSHOT,
        (Some(_), false) => BESIDE_COPIED_SNAPSHOT,
    };
    let rest = job.memory.saturating_sub(overhead(job) + fixed);
    let churn = if job.events.is_empty() { 0 } else { CHURN_BYTES.min(rest / 3 * 2) };
    ((rest - churn) as f64 * COUNTED_SHARE * beside_snapshot) as usize
}

/// The bytes that a synchronous index may count, beside term weights of that size. Its `memory` is for it alone, so
/// nothing is set aside for the process.
pub(crate) fn allowance_in_library(job: &Job, weight_bytes: u64) -> Result<usize, Error> {
    let rest = job.memory.saturating_sub(weight_bytes);
    if rest < MIN_LIBRARY_BYTES {
        let least = (weight_bytes + MIN_LIBRARY_BYTES).div_ceil(MIB);
        return Err(Error::Usage(format!(
            "a memory of {} is too small: this index needs at least {least}MiB",
            size(job.memory)
        )));
    }
    Ok((rest as f64 * COUNTED_SHARE) as usize)
}

/// The most for counting terms, and so for their weights.
pub(crate) fn vocabulary_bytes(job: &Job) -> usize {
    (job.memory / 8) as usize
}

/// As `--memory` takes it.
pub(crate) fn size(bytes: u64) -> String {
    if bytes.is_multiple_of(MIB) {
        format!("{}MiB", bytes / MIB)
    } else {
        ByteSize(bytes).to_string().replace(' ', "")
    }
}
