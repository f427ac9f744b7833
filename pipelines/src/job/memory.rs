//! Divides `--memory` between the process's overhead and the index.
//!
//! What does not grow with the index is set aside, and the rest is an allowance that shards count their bytes
//! against. The [governor](super::governor) corrects that allowance while the job runs.

use std::num::NonZeroUsize;

use bytesize::ByteSize;
use streamlsh_connectors::memory::readers::READER_BYTES;
use streamlsh_core::base::stats::Stats;

use crate::{Endpoint, Error, Job, OutputFormat, Span};

const MIB: u64 = 1 << 20;

/// Set aside once, for code, stacks, and the buffers of the sinks and of the look-ahead.
const PROCESS_BYTES: u64 = 19 * MIB;
/// Set aside for each worker, for its batches under way and its caches.
const WORKER_BYTES: u64 = 5 * MIB;
/// Set aside for each source.
const SOURCE_BYTES: u64 = READER_BYTES as u64;
/// What the run knows of each file, even of one that is not open.
const FILE_BYTES: u64 = 2 << 10;
/// The size of one of timely's network buffers. For each other process, there is one for each local worker
/// that sends, and one for receiving.
const NETWORK_BYTES: u64 = 2 * MIB;
/// Set aside for each Kafka client's threads and connections. Its queues are counted separately.
const KAFKA_CLIENT_BYTES: u64 = 4 * MIB;

/// Set aside for the buffers of the catalogue's operators, if there are interests.
const CATALOGUE_BYTES: u64 = 8 * MIB;

/// Set aside for a server's connections.
const SERVER_BYTES: u64 = 4 * MIB;
/// The room for all the requests and replies that a server holds, as a multiple of [`body_bytes`].
const SERVER_BODIES: u64 = 8;

/// A job is refused if it has less than this left for its index.
const MIN_INDEX_BYTES: u64 = 8 * MIB;

/// The least memory that a synchronous index needs, besides its term weights.
const MIN_LIBRARY_BYTES: u64 = MIB;

/// The share of the index's memory that shards may count as used. The rest is for the allocator's waste.
const COUNTED_SHARE: f64 = 0.85;

/// With a state, the allowance is multiplied by this, to leave room for a snapshot that shares its items with
/// the index.
const BESIDE_SHARED_SNAPSHOT: f64 = 0.8;
/// The factor for `follow` with a state, which is lower because its snapshot copies the windows.
const BESIDE_COPIED_SNAPSHOT: f64 = 0.55;

/// `follow` frees large blocks quickly, and the allocator keeps them for a while. This much is set aside for
/// that, but at most two thirds of the memory that is left.
const CHURN_BYTES: u64 = 24 * MIB;

/// The most memory that a process takes before it holds any item, not counting term weights.
pub(crate) fn overhead(job: &Job) -> u64 {
    let count = |is_counted: fn(&&Endpoint) -> bool| job.inputs().filter(is_counted).count() as u64;
    let sinks = job.sinks().filter(|sink| sink.is_topic()).count() as u64;
    let (topics, files) = (count(|source| source.is_topic()), count(|source| !source.is_topic()));
    // With a state, each topic has a second client to commit offsets.
    let clients = topics * (1 + u64::from(job.is_saved())) + sinks;
    let is_packed = |sink: &&Endpoint| sink.is_folder() || OutputFormat::of(sink) == OutputFormat::Parquet;
    let packed = job.sinks().filter(is_packed).count() as u64;
    let buffers = topics + sinks + packed + u64::from(job.lateness > Span::ZERO);
    let of_file = SOURCE_BYTES + u64::from(job.read.sort) * buffer_bytes(job) as u64;
    // The files that there is no room to read at once are read one at a time, and share a buffer.
    let of_files = (files * of_file).min((open_file_bytes(job) + buffer_bytes(job)) as u64 + of_file);
    PROCESS_BYTES
        + WORKER_BYTES * job.workers.get() as u64
        + NETWORK_BYTES * ((job.workers.get() + 1) * (job.share().processes - 1)) as u64
        + CATALOGUE_BYTES * u64::from(!job.interests.is_empty())
        + SOURCE_BYTES * topics
        + of_files
        + files * FILE_BYTES / MIB * MIB
        + KAFKA_CLIENT_BYTES * clients
        + buffers * buffer_bytes(job) as u64
        + u64::from(job.is_served()) * (SERVER_BYTES + SERVER_BODIES * body_bytes(job) as u64)
}

/// Two levels of resident memory. Above the first, the index may not grow, and below it an allowance that the
/// governor has cut is given back. Above the second, the allowance is cut.
pub(super) fn water_marks(memory: u64, has_catalogue: bool) -> [u64; 2] {
    // Once items leave a catalogue, it grows by those that await a merge, and by the blocks that merges have just freed.
    let [low, high] = if has_catalogue { [memory / 5, memory / 10] } else { [memory / 9, memory / 25] };
    // An eviction, and the batches under way, take some megabytes in any budget.
    [low.max(12 * MIB), high.max(5 * MIB)].map(|room| memory.saturating_sub(room))
}

/// Whether batches may take some more than is set aside for them. That is then little beside the index, whose
/// allowance the governor cuts if it must. Process 0 has batches under way for the workers of all processes.
pub(crate) fn has_room_for_long_batches(job: &Job) -> bool {
    job.memory >= 20 * WORKER_BYTES * job.layout().workers() as u64
}

/// The resident memory of this process, or 0 if the system does not tell.
pub fn resident_bytes() -> u64 {
    memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem as u64)
}

/// The size of the largest request body that the job's server accepts.
pub fn body_bytes(job: &Job) -> usize {
    ((job.memory / 128 / MIB).clamp(1, 16) * MIB) as usize
}

/// The resident memory that a process is likely to reach, with term weights and an index of these sizes.
pub(crate) fn expected(job: &Job, weight_bytes: u64, index_bytes: u64) -> u64 {
    /// The overhead is a bound, which batches and buffers seldom reach all at once.
    const USUAL_SLACK: u64 = 3 * MIB;
    /// Memory that is freed after counting terms and querying the sample, but is mostly still resident at the
    /// peak.
    const FITTING_BYTES: u64 = 12 * MIB;
    /// The allocator wastes about one byte for this many that are counted, because its pages are not all
    /// full.
    const COUNTED_PER_WASTED: u64 = 16;
    overhead(job) - USUAL_SLACK
        + if weight_bytes > 0 { FITTING_BYTES } else { 0 }
        + weight_bytes
        + index_bytes
        + index_bytes / COUNTED_PER_WASTED
}

/// The size of each buffer that scales with `--memory`: for a topic, a folder or Parquet as a sink, `--sort`, or for `--lateness`.
pub(crate) fn buffer_bytes(job: &Job) -> usize {
    (job.memory / 32).min(64 * MIB) as usize
}

/// The most memory for the readers of the files that are open at once.
pub(crate) fn open_file_bytes(job: &Job) -> usize {
    (job.memory / 8) as usize
}

/// The size of the largest answer that a search gives.
pub(crate) fn answer_bytes(job: &Job) -> usize {
    (job.memory / 32).max(4 * MIB) as usize
}

/// Why a query with a larger answer gets none.
pub(crate) const ANSWER_TOO_LARGE: &str =
    "its answer is too large for --memory; give a smaller top or a higher min_similarity, or more memory";

/// The default of `--memory`, in a container with this `limit` if there is one.
pub(super) fn default_memory(limit: Option<u64>) -> u64 {
    // The limit also counts the kernel's buffers, and any other process in the container.
    limit.map_or(u64::MAX, |limit| limit / MIB * 4 / 5 * MIB).min(2 << 30)
}

/// The default of `--workers`: one for each core, as long as they take no more than an eighth of `memory`.
pub(super) fn default_workers(memory: u64) -> NonZeroUsize {
    let carried = NonZeroUsize::new((memory / 8 / WORKER_BYTES) as usize);
    std::thread::available_parallelism().ok().min(carried).unwrap_or(NonZeroUsize::MIN)
}

/// The most memory for remembering the Kafka keys that are not ids. It is taken from the index only as it is
/// used.
pub(crate) fn key_bytes(job: &Job) -> usize {
    (job.memory / 16) as usize
}

/// Refuses a budget that leaves no room for an index, beside `fixed` bytes that are not yet in [`overhead`].
pub(crate) fn check(job: &Job, fixed: u64) -> Result<(), Error> {
    // This check runs before `fixed` is known, and again after. A small amount is ignored, so that the second
    // check does not refuse the minimum that the first one named.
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

/// The bytes that the index may count as used, after the [`overhead`] and `fixed` further bytes are set
/// aside.
pub(crate) fn allowance(job: &Job, fixed: u64) -> usize {
    let beside_snapshot = match (job.is_saved(), job.events.is_empty()) {
        (false, _) => 1.0,
        (true, true) => BESIDE_SHARED_SNAPSHOT,
        (true, false) => BESIDE_COPIED_SNAPSHOT,
    };
    let rest = job.memory.saturating_sub(overhead(job) + fixed);
    let churn = if job.events.is_empty() { 0 } else { CHURN_BYTES.min(rest / 3 * 2) };
    ((rest - churn) as f64 * COUNTED_SHARE * beside_snapshot) as usize
}

/// A `--memory` under which each process could hold its share of `index_bytes`, beside `fixed` bytes. It errs
/// on the high side.
pub(crate) fn needed(job: &Job, fixed: u64, index_bytes: f64) -> u64 {
    /// Hash tables grow in steps, and dead copies wait to be swept.
    const MARGIN: f64 = 1.3;
    let wanted = (MARGIN * index_bytes / job.share().processes as f64) as u64;
    let mut larger = job.clone();
    loop {
        larger.memory = (larger.memory + larger.memory / 32 + 1).next_multiple_of(MIB);
        // A larger budget counts more terms, and what fitting has freed stays resident, which the governor
        // sees.
        let fitting = if fixed > 0 && job.events.is_empty() { vocabulary_bytes(&larger) as u64 } else { 0 };
        let [low_mark, _] = water_marks(larger.memory, !job.interests.is_empty());
        let stays_clear = expected(&larger, fixed + fitting, wanted) <= low_mark;
        if (stays_clear && allowance(&larger, fixed + fitting) as u64 >= wanted)
            || larger.memory > u64::MAX / 4
        {
            return larger.memory;
        }
    }
}

/// Fails if the workers' `stats` show that the job has run out of memory under `--when-full fail`.
pub(crate) fn check_not_exceeded(job: &Job, stats: Option<&Stats>, held: &str) -> Result<(), Error> {
    if !stats.is_some_and(|stats| stats.is_over_budget) {
        return Ok(());
    }
    let next = if job.is_saved() { "run again with more to go on from the state" } else { "give more" };
    Err(Error::Failed(format!(
        "--memory {} is full with {held}, and --when-full is fail. Nothing was forgotten; {next}",
        size(job.memory)
    )))
}

/// The bytes that a synchronous index may count as used, beside term weights of that size. The job's `memory`
/// is for the index alone, so nothing is set aside for the process.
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

/// The most memory for counting terms, which also bounds the size of their weights.
pub(crate) fn vocabulary_bytes(job: &Job) -> usize {
    (job.memory / 8) as usize
}

/// Formats `bytes` in the syntax of `--memory`.
pub(crate) fn size(bytes: u64) -> String {
    if bytes.is_multiple_of(MIB) {
        format!("{}MiB", bytes / MIB)
    } else {
        ByteSize(bytes).to_string().replace(' ', "")
    }
}
