//! Accounts for the memory of chunks that are larger than planned.
//!
//! The buffer is divided for chunks of a planned size, but a chunk always holds at least one whole record,
//! and merging by time holds a chunk of every partition. So large records can take more than the buffer. A
//! chunk's *oversize* is its bytes beyond twice the planned size. The reader reserves the total out of the
//! index's memory, and fails the run if the total gets too large.

/// Large records in up to this many partitions never fail the run, just as a large record in a file does not.
const FEW_PARTITIONS: usize = 8;

/// The oversize, in bytes, of one partition's last two chunks.
///
/// After an oversized chunk, a partition may have only one chunk in flight. So the source merger holds at
/// most two of them: one that it is using, and one that waits.
#[derive(Clone, Copy, Default)]
pub(super) struct Oversize {
    previous: usize,
    latest: usize,
}

impl Oversize {
    /// Whether the partition's latest chunk was oversized.
    pub(super) fn is_in_latest_chunk(self) -> bool {
        self.latest > 0
    }
}

/// The total of the [`Oversize`] of a topic's partitions, which change only through this type.
#[derive(Default)]
pub(super) struct OversizeAccount {
    total: usize,
    /// The oversize of each partition that has ended.
    ended: Vec<Oversize>,
}

impl OversizeAccount {
    pub(super) fn total(&self) -> usize {
        self.total
    }

    /// Counts a partition's new chunk of that many `bytes`, in place of the older of its last two.
    pub(super) fn add_chunk(&mut self, partition: &mut Oversize, bytes: usize, planned_bytes: usize) {
        let latest = bytes.saturating_sub(2 * planned_bytes);
        self.total = self.total + latest - partition.previous;
        *partition = Oversize { previous: partition.latest, latest };
    }

    /// Stops counting a partition's chunks, because the source merger has used them up.
    pub(super) fn release(&mut self, partition: &mut Oversize) {
        self.total -= partition.previous + partition.latest;
        *partition = Oversize::default();
    }

    /// Goes on counting a partition that has ended, since the source merger may still hold its chunks.
    pub(super) fn keep_ended(&mut self, partition: Oversize) {
        self.ended.push(partition);
    }

    /// Fails if the total is over half of `memory_bytes` and more than a few partitions contribute to it. The
    /// error is a message that names a sufficient budget. `open` lists the partitions that have not ended.
    pub(super) fn check(
        &self,
        open: impl Iterator<Item = Oversize>,
        memory_bytes: usize,
    ) -> Result<(), String> {
        if self.total <= memory_bytes / 2 {
            return Ok(());
        }
        let (mut count, mut oversized, mut largest) = (0, 0, 0);
        for Oversize { previous, latest } in open.chain(self.ended.iter().copied()) {
            let bytes = previous.max(latest);
            count += 1;
            oversized += usize::from(bytes > 0);
            largest = largest.max(bytes);
        }
        if oversized <= FEW_PARTITIONS {
            return Ok(());
        }
        // Two such chunks from every partition must fit in half of the budget.
        let enough = (4 * count * largest).div_ceil(1 << 20);
        Err(format!(
            "--memory is too small to merge {count} partitions with records this large: {enough}MiB would do"
        ))
    }
}
